"""A SciPy law takes no value at which it has no density."""

import functools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrel as rel

SCORES = np.concatenate([np.linspace(-20, 20, 4001), np.linspace(-3, 3, 200_001)])


class TwoBlocks(stats.rv_continuous):
    """Uniform on (0, 1) and (3, 4), though it declares the whole line."""

    def _pdf(self, x):
        return 0.5 * (((x > 0) & (x < 1)) | ((x > 3) & (x < 4)))

    def _cdf(self, x):
        return (np.clip(x, 0, 1) + np.clip(x - 3, 0, 1)) / 2


def histogram(counts, **parameters):
    return stats.rv_histogram((counts, 0.1 + 0.3 * np.arange(len(counts) + 1)))(**parameters)


LAWS = {
    "empty ends": histogram([0, 0, 3, 5, 1, 0]),
    "empty inner bins": histogram([2, 0, 0, 5, 0, 1], loc=-0.4, scale=7),
    "a lone far count": histogram([0, 1e7, 3e6, 0, 0, 1, 0]),
    "of a sample": stats.rv_histogram(
        np.histogram(np.random.default_rng(0).gumbel(size=10**6), 300, (-5, 20))
    )(),
    "two blocks": TwoBlocks()(),
    "pearson3": stats.pearson3(1.5, 10, 2),
}


@functools.cache
def converted(name):
    return rel.from_scipy(LAWS[name])


@pytest.mark.parametrize("name", LAWS)
def test_every_value_has_a_density_and_its_probability(name, precision):
    x = np.asarray(converted(name).from_normal(SCORES), np.float64)
    assert np.all(LAWS[name].pdf(x) > 0)
    # A table's cell is 0.002 wide, and holds a kink wherever the density jumps.
    is_resolved = np.abs(SCORES) < 4
    found = special.ndtri(LAWS[name].cdf(x[is_resolved]))
    np.testing.assert_allclose(found, SCORES[is_resolved], atol=3e-3)


def test_a_bin_beyond_the_trusted_quantiles_keeps_its_probability(float64):
    score = converted("a lone far count").to_normal(1.3)
    assert special.ndtr(-score) == pytest.approx(1 / 1.3e7, rel=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("kappa", [0.5, 4, 100])
def test_von_mises_stays_within_one_turn(kappa, precision):
    x = np.asarray(rel.from_scipy(stats.vonmises(kappa, loc=1)).from_normal(SCORES), np.float64)
    assert np.all(np.abs(x - 1) <= np.pi)
    expected = stats.vonmises_line(kappa, loc=1).ppf(special.ndtr(SCORES[1700:2300:50]))
    np.testing.assert_allclose(x[1700:2300:50], expected, atol=2e-4)


@given(st.floats(-1, 0.9), st.floats(3.1, 5), st.booleans())
def test_truncation_keeps_to_the_support(precision, low, high, is_from_gap):
    low = low + 2 if is_from_gap else low
    law = LAWS["two blocks"]
    truncated = rel.Truncated(converted("two blocks"), low, high)
    x = np.asarray(truncated.from_normal(SCORES[:4001]), np.float64)
    assert np.all(law.pdf(x) > 0)
    shares = (law.cdf(x) - law.cdf(low)) / (law.cdf(high) - law.cdf(low))
    np.testing.assert_allclose(shares, special.ndtr(SCORES[:4001]), atol=2e-3)


@given(st.floats(-4, 4))
def test_round_trip(float64, u):
    law = converted("empty inner bins")
    assert law.to_normal(law.from_normal(u)) == pytest.approx(u, abs=1e-6)


def test_a_gap_holds_no_probability():
    assert converted("two blocks").to_normal(np.array([1.5, 2.5])) == pytest.approx(0, abs=1e-3)
    with pytest.raises(ValueError, match="no probability"):
        rel.Truncated(converted("two blocks"), 1.5, 2.5)


def test_a_density_that_only_underflows_has_no_bound():
    class CdfOnly(stats.rv_continuous):
        def _cdf(self, x):
            return special.ndtr(x)

    for frozen in (CdfOnly()(), stats.rice(8), stats.exponpow(2.7), histogram([1, 5, 2])):
        law = pickle.loads(pickle.dumps(rel.from_scipy(frozen)))
        assert "starts" not in law.parameters
