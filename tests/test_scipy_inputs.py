import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel
from helpers import KEY, assert_mean_is, many_runs

SCORES = np.linspace(-12, 12, 97) + 0.0007


class DensityOnly(stats.rv_continuous):
    """A logistic law whose `sf` and `isf` go through 1 − cdf, and so are useless far out."""

    def _pdf(self, x):
        return special.expit(x) * special.expit(-x)

    def _cdf(self, x):
        return special.expit(x)


class Mirrored:
    """Exact quantiles for a law whose `isf` in SciPy goes through 1 − q."""

    def __init__(self, frozen, mirror_image):
        self.dist, self.ppf, self.support, self.std = (
            frozen.dist,
            frozen.ppf,
            frozen.support,
            frozen.std,
        )
        self.isf = lambda q: frozen.support()[1] - mirror_image.ppf(q)


@pytest.mark.parametrize(
    ("frozen", "exact"),
    [
        *[
            (frozen, frozen)
            for frozen in (
                stats.norm(2e11, 1e10),
                stats.t(5),
                stats.laplace(),
                stats.gamma(2.5, scale=1e-6),
                stats.beta(2, 3),
                stats.pareto(6),
                stats.genextreme(-0.1),
                stats.uniform(0, 2),
            )
        ],
        (DensityOnly()(), stats.logistic()),
        (stats.weibull_max(3), Mirrored(stats.weibull_max(3), stats.weibull_min(3))),
        (stats.triang(0.3), Mirrored(stats.triang(0.3), stats.triang(0.7))),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_continuous_laws_are_accurate_in_both_tails(frozen, exact, precision):
    dist, tail = rel.from_scipy(frozen), special.ndtr(-np.abs(SCORES))
    x = np.asarray(jax.jit(lambda dist: dist.from_normal(SCORES))(dist), np.float64)
    expected = np.where(SCORES < 0, exact.ppf(tail), exact.isf(tail))
    tolerance = 1e-4 if precision == "float32" else 2e-5
    # Next to a bound, it is the distance from it that must be right.
    low, high = exact.support()
    room = np.minimum(np.minimum(expected - low, high - expected), abs(expected) + exact.std())
    rounding = 4 * np.finfo(precision).eps * abs(expected)
    assert np.all(abs(x - expected) <= tolerance * room + rounding + 1e-36)
    resolved = (rounding < 1e-4 * room) & (room > 1e-30)
    np.testing.assert_allclose(np.asarray(dist.to_normal(x))[resolved], SCORES[resolved], atol=2e-3)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.poisson(4),
        stats.binom(20, 0.3, loc=-5),
        stats.geom(0.01),
        stats.dlaplace(0.5),
        stats.rv_discrete(values=([0.5, 2, 100], [0.3, 0.7 - 1e-12, 1e-12])),
    ],
    ids=["poisson", "binomial", "geometric", "two-sided", "listed"],
)
def test_discrete_laws_are_exact(frozen, precision):
    dist, scores = rel.from_scipy(frozen), SCORES[abs(SCORES) < 7.5]
    x = np.asarray(dist.from_normal(scores), np.float64)
    np.testing.assert_array_equal(x, frozen.ppf(special.ndtr(scores)))
    np.testing.assert_array_equal(dist.from_normal(dist.to_normal(x)), x)


def test_a_discrete_tail_beyond_what_scipy_inverts():
    x = float(rel.from_scipy(stats.poisson(4)).from_normal(11.0))
    assert stats.poisson(4).sf(x) <= special.ndtr(-11) < stats.poisson(4).sf(x - 1)


@pytest.mark.thorough
def test_subset_simulation_with_scipy_inputs():
    counts, sizes = stats.poisson(3), stats.t(5)
    problem = rel.Problem(lambda x: 20 - x[0] - x[1] + 0 * x[2], [counts, sizes, stats.t(7)])
    exact = counts.pmf(np.arange(60)) @ sizes.sf(20 - np.arange(60))
    assert_mean_is(many_runs(problem, 200, 5000).runs.pf, exact, resolution=0.05)


@pytest.mark.thorough
def test_arrays_and_truncation_of_scipy_laws():
    inputs = {"x": rel.from_scipy(stats.expon(), shape=2), "y": rel.Truncated(stats.t(4), low=1)}
    problem = rel.Problem(lambda x: jax.numpy.maximum(2 - x["x"].sum(), 2 - x["y"]), inputs)
    result, exact = (
        rel.monte_carlo(KEY, problem),
        3 * np.exp(-2) * stats.t.sf(2, 4) / stats.t.sf(1, 4),
    )
    assert result.pf == pytest.approx(exact, rel=4 * float(result.cov))


@pytest.mark.parametrize(
    ("candidate", "words"),
    [
        (stats.gamma, "Freeze it"),
        (stats.norm(0, -1), "illegal parameters"),
        (stats.norm([0, 1], 1), "array parameters"),
        (stats.zipf(2), "tail spans"),
        (stats.multivariate_normal([0, 0]), "frozen scipy.stats"),
    ],
)
def test_unfit_scipy_objects_are_explained(candidate, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rel.Problem(sum, {"x": candidate})
