import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from helpers import thorough

mp.mp.dps = 120
SCORES = np.array([-12, -9, -6, -3.5, -1, -0.1, 0, 0.3, 2, 4, 6, 9, 12])


def gamma_cdf(concentration, scale):
    return lambda x: mp.gammainc(concentration, 0, x / scale, regularized=True)


def beta_cdf(alpha, beta, low, high):
    return lambda x: mp.betainc(
        alpha, beta, 0, min(max((x - low) / (high - low), 0), 1), regularized=True
    )


def cut(cdf, low=None, high=None):
    below, within = 0 if low is None else cdf(mp.mpf(low)), 1 if high is None else cdf(mp.mpf(high))
    return lambda x: (cdf(x) - below) / (within - below)


def gumbel_cdf(x):
    return mp.exp(-mp.exp(-(x - 10) / 2))


def student_cdf(freedom):
    def cdf(t):
        tail = mp.betainc(freedom / 2, 0.5, 0, freedom / (freedom + t * t), regularized=True) / 2
        return tail if t < 0 else 1 - tail

    return cdf


def extreme_value_cdf(xi):
    return lambda x: mp.exp(-((1 + xi * x) ** (-1 / mp.mpf(xi)))) if xi * x > -1 else int(xi < 0)


def pareto_cdf(xi):
    return lambda x: 1 - (1 + xi * x) ** (-1 / mp.mpf(xi)) if xi * x > -1 else 1


def triangular_cdf(low, mode, high):
    def cdf(x):
        if x <= mode and mode > low:
            return max(x - low, 0) ** 2 / ((high - low) * (mode - low))
        return 1 - max(high - x, 0) ** 2 / ((high - low) * (high - mode)) if x < high else 1

    return cdf


# Each distribution beside its distribution function in 120 digits.
LAWS = {
    "normal": (lambda: rel.Normal(3, 2), lambda x: mp.ncdf(x, 3, 2)),
    "lognormal": (
        lambda: rel.LogNormal(log_mean=1, log_std=0.5),
        lambda x: mp.ncdf(mp.log(x), 1, 0.5),
    ),
    "uniform from 0": (lambda: rel.Uniform(0, 4), lambda x: x / 4),
    "uniform to 0": (lambda: rel.Uniform(-4, 0), lambda x: 1 + x / 4),
    "exponential": (lambda: rel.Exponential(rate=2), lambda x: -mp.expm1(-2 * x)),
    "gumbel": (lambda: rel.Gumbel(loc=10, scale=2), gumbel_cdf),
    "gumbel min": (lambda: rel.GumbelMin(loc=-10, scale=2), lambda x: 1 - gumbel_cdf(-x)),
    "weibull": (
        lambda: rel.Weibull(concentration=2.5, scale=3),
        lambda x: -mp.expm1(-((x / 3) ** 2.5)),
    ),
    "frechet": (lambda: rel.Frechet(concentration=4, scale=3), lambda x: mp.exp(-((x / 3) ** -4))),
    "gamma": (lambda: rel.Gamma(concentration=3, scale=2), gamma_cdf(3, 2)),
    "spiked gamma": (lambda: rel.Gamma(concentration=0.0625, scale=1), gamma_cdf(0.0625, 1)),
    "narrow gamma": (lambda: rel.Gamma(concentration=4096, scale=1), gamma_cdf(4096, 1)),
    "beta from 0": (lambda: rel.Beta(alpha=2, beta=5), beta_cdf(2, 5, 0, 1)),
    "beta to 0": (lambda: rel.Beta(alpha=2, beta=5, low=-2, high=0), beta_cdf(2, 5, -2, 0)),
    "u-shaped beta": (lambda: rel.Beta(alpha=0.25, beta=0.5), beta_cdf(0.25, 0.5, 0, 1)),
    "narrow beta": (lambda: rel.Beta(alpha=300, beta=900), beta_cdf(300, 900, 0, 1)),
    "positive normal": (
        lambda: rel.Truncated(rel.Normal(2, 1), low=0),
        cut(lambda x: mp.ncdf(x - 2), 0),
    ),
    "negative normal": (lambda: rel.Truncated(rel.Normal(0, 1), high=0), cut(mp.ncdf, high=0)),
    "far normal": (lambda: rel.Truncated(rel.Normal(0, 1), low=10, high=11), cut(mp.ncdf, 10, 11)),
    "cut gumbel": (lambda: rel.Truncated(rel.Gumbel(loc=10, scale=2), low=12), cut(gumbel_cdf, 12)),
    "cut gamma": (
        lambda: rel.Truncated(rel.Gamma(concentration=3, scale=2), low=-1, high=8),
        cut(gamma_cdf(3, 2), high=8),
    ),
    "triangular from 0": (lambda: rel.Triangular(0, 1, 4), triangular_cdf(0, 1, 4)),
    "ramp to 0": (lambda: rel.Triangular(-4, 0, 0), triangular_cdf(-4, 0, 0)),
    "student": (lambda: rel.StudentT(4.5, scale=2), lambda x: student_cdf(4.5)(x / 2)),
    "heavy extremes": (
        lambda: rel.GeneralisedExtremeValue(xi=0.25, loc=0, scale=1),
        extreme_value_cdf(0.25),
    ),
    "bounded extremes": (
        lambda: rel.GeneralisedExtremeValue(xi=-0.125, loc=-8, scale=1),
        lambda x: extreme_value_cdf(-0.125)(x + 8),
    ),
    "gumbel extremes": (lambda: rel.GeneralisedExtremeValue(xi=0, loc=10, scale=2), gumbel_cdf),
    "heavy pareto": (lambda: rel.GeneralisedPareto(xi=0.25, loc=0, scale=1), pareto_cdf(0.25)),
    "bounded pareto": (
        lambda: rel.GeneralisedPareto(xi=-0.0625, loc=0, scale=1),
        pareto_cdf(-0.0625),
    ),
    "shifted weibull": (
        lambda: rel.Weibull(concentration=8, scale=3, loc=-1),
        lambda x: -mp.expm1(-((max(x + 1, 0) / 3) ** 8)),
    ),
    "maximum": (lambda: rel.Maximum(rel.Normal(3, 2), 1e4), lambda x: mp.ncdf(x, 3, 2) ** 10_000),
    "minimum": (
        lambda: rel.Minimum(rel.Normal(3, 2), 7.5),
        lambda x: 1 - mp.ncdf(-x, -3, 2) ** 7.5,
    ),
    "mixture": (
        lambda: rel.Mixture([rel.Normal(3, 2), rel.Gumbel(loc=10, scale=2)], [0.875, 0.125]),
        lambda x: 0.875 * mp.ncdf(x, 3, 2) + 0.125 * gumbel_cdf(x),
    ),
}


def exact_score(cdf, x):
    p = cdf(mp.mpf(float(x)))
    return float(mp.sqrt(2) * mp.erfinv(2 * min(max(mp.re(p), 0), 1) - 1))


SLOW = ("cut gamma", "cut gumbel", "student", "mixture", "bounded extremes", "bounded pareto")


@pytest.mark.parametrize("name", [thorough(x) if x in SLOW else x for x in LAWS])
def test_both_maps_match_high_precision_values_in_both_tails(name, precision):
    build, cdf = LAWS[name]
    dist, info = build(), np.finfo(precision)
    points = np.asarray(dist.from_normal(SCORES))
    assert points.dtype == precision
    assert np.isfinite(points).all()
    tolerance = 2e-3 if precision == "float32" else 1e-7
    n_checked = 0
    for u, x, back in zip(SCORES, points, np.asarray(dist.to_normal(points)), strict=True):
        # The true quantile lies within a few roundings of x, and x's true score is `back`.
        rounding = 4 * info.eps * abs(float(x)) + 1e3 * info.tiny
        ends = [
            exact_score(cdf, float(x) + side * rounding) if abs(x) > rounding else side * 99
            for side in (-1, 1)
        ]
        assert ends[0] - tolerance <= u <= ends[1] + tolerance
        if ends[1] - ends[0] < tolerance:
            assert back == pytest.approx(exact_score(cdf, x), abs=tolerance)
            n_checked += 1
    assert n_checked >= 4


@pytest.mark.parametrize(
    "name",
    [
        *("gumbel", "triangular from 0", "ramp to 0", "heavy pareto"),
        *map(thorough, ("beta from 0", "cut gumbel", "student", "heavy extremes", "minimum")),
        *map(thorough, ("shifted weibull", "mixture")),
    ],
)
def test_densities_and_tails_match_high_precision_values(name, float64):
    build, cdf = LAWS[name]
    dist = build()
    scores = np.array([-8, -5, -1, 0.3, 2, 5, 8])
    points = np.asarray(dist.from_normal(scores))
    found = np.array([dist.cdf(points), dist.sf(points), dist.pdf(points)]).T
    n_checked = 0
    for x, own in zip(map(mp.mpf, points), found, strict=True):
        exact = np.array([cdf(x), 1 - cdf(x), mp.diff(cdf, x, h=abs(x) * 1e-30)], float)
        # Next to a bound other than 0, the rounding of x itself decides.
        if 1e-15 * abs(x) * exact[2] < 1e-7 * min(exact[:2]):
            np.testing.assert_allclose(own, exact, rtol=2e-6)
            n_checked += 1
    assert n_checked >= 4
    np.testing.assert_allclose(dist.ppf(stats.norm.cdf(scores))[:5], points[:5], rtol=1e-9)


@pytest.mark.parametrize(("x64", "u", "x"), [(False, 6.0, 20.7368), (True, 9.0, 43.6281)])
def test_gumbel_tail_does_not_overflow(x64, u, x):
    with jax.enable_x64(x64):
        dist = rel.Gumbel(loc=0, scale=1)
        assert dist.from_normal(u) == pytest.approx(x, abs=1e-4)
        assert dist.to_normal(dist.from_normal(u)) == pytest.approx(u, abs=1e-5)


FAMILIES = [rel.LogNormal, rel.Gumbel, rel.GumbelMin, rel.Weibull, rel.Frechet, rel.Gamma, rel.Beta]


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
@given(mean=st.floats(0.05, 0.6), cov=st.floats(0.002, 0.5))
def test_mean_and_cov_are_what_was_asked_for(family, precision, mean, cov):
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    dist, weights = family(mean=mean, cov=cov), weights / weights.sum()
    x = np.asarray(dist.from_normal(np.clip(nodes, -12, 12)), np.float64)
    assert weights @ x == pytest.approx(mean, rel=1e-4)
    assert np.sqrt(weights @ (x - mean) ** 2) == pytest.approx(mean * cov, rel=2e-3)
    assert (dist.mean, dist.std) == pytest.approx((mean, mean * cov), rel=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@given(cov=st.floats(0.05, 0.5), u=st.floats(-5, 3))
def test_round_trip(family, float64, cov, u):
    dist = family(mean=0.2, std=0.2 * cov)
    assert dist.to_normal(dist.from_normal(u)) == pytest.approx(u, abs=1e-9)


def cut_normal(mean, std):
    return rel.Truncated(rel.Normal(mean, std), low=mean / 2)


@pytest.mark.parametrize(
    "family", [thorough(x) if x is rel.Beta else x for x in (*FAMILIES, cut_normal)]
)
def test_gradients_reach_parameters_and_scores(family, float64):
    def quantile(arguments):
        return family(mean=arguments[0], std=arguments[1]).from_normal(arguments[2])

    value, gradient = jax.jit(quantile), jax.jit(jax.grad(quantile))
    for u in (-7.0, 0.0, 1.5, 7.0):
        at = np.array([0.4, 0.1, u])
        expected = [(value(at + step) - value(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(gradient(at), expected, rtol=1e-5, atol=1e-8)


def test_truncated_moments():
    dist, law = rel.Truncated(rel.Normal(1, 2), low=0, high=4), stats.truncnorm(-0.5, 1.5, 1, 2)
    assert (dist.mean, dist.std) == pytest.approx((law.mean(), law.std()), rel=1e-4)


@pytest.mark.thorough
def test_truncating_twice_is_truncating_once():
    once = rel.Truncated(rel.Normal(0, 1), low=-1, high=2)
    twice = rel.Truncated(rel.Truncated(rel.Normal(0, 1), low=-1), high=2)
    np.testing.assert_allclose(twice.from_normal(SCORES), once.from_normal(SCORES), atol=1e-5)


@pytest.mark.parametrize(
    "dist",
    [
        rel.Uniform(0, 1),
        rel.Beta(alpha=2, beta=3),
        rel.Truncated(rel.Normal(0, 1), low=0, high=1),
    ],
)
def test_scores_are_infinite_outside_the_support(dist):
    assert dist.to_normal([-1.0, 0.0, 1.0, 2.0]).tolist() == [-np.inf, -np.inf, np.inf, np.inf]
    assert dist.from_normal([-np.inf, np.inf]).tolist() == [0, 1]


@pytest.mark.parametrize("family", [rel.LogNormal, rel.Weibull, rel.Frechet, rel.Gamma])
def test_positive_families_put_nothing_at_or_below_zero(family):
    scores = family(mean=1, cov=0.3).to_normal([-1.0, 0.0, np.inf])
    assert scores.tolist() == [-np.inf, -np.inf, np.inf]


@pytest.mark.parametrize("family", [rel.Weibull, rel.Gamma, cut_normal])
def test_array_parameters_broadcast(family):
    means, u = np.array([1.0, 2.0, 3.0]), np.linspace(-2, 2, 6).reshape(2, 3)
    together = family(mean=means, std=0.3)
    assert together.shape == (3,)
    apart = [family(mean=mean, std=0.3).from_normal(u[:, i]) for i, mean in enumerate(means)]
    np.testing.assert_allclose(together.from_normal(u), np.transpose(apart), rtol=1e-5)


def test_parameters_are_the_leaves_as_given():
    dist = rel.LogNormal(mean=5, cov=0.1)
    assert jax.tree.leaves(dist) == [5.0, 0.1]
    assert dist.parameters == {"mean": 5.0, "cov": 0.1}
    assert repr(dist) == "LogNormal(mean=5.0, cov=0.1)"
    with pytest.raises(AttributeError, match="immutable"):
        dist.mean = 3


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: rel.Normal(0, -1), ValueError, "std must be positive"),
        (lambda: rel.Normal(0, jnp.array(-1.0)), ValueError, "std must be positive"),
        (lambda: rel.Normal(np.nan, 1), ValueError, "mean must be finite"),
        (lambda: rel.Normal("0", 1), TypeError, "mean must be a number"),
        (lambda: rel.Normal(0, cov=0.1), ValueError, "give std="),
        (lambda: rel.Normal([0, 1], 1, shape=3), ValueError, "shape"),
        (lambda: rel.Normal(0, 1, shape=0), ValueError, "shape"),
        (lambda: rel.Uniform(3, 2), ValueError, "low must be below high"),
        (lambda: rel.Exponential(rate=0), ValueError, "rate must be positive"),
        (lambda: rel.LogNormal(5, 0.1), TypeError, "positional"),
        (lambda: rel.LogNormal(mean=-5, cov=0.1), ValueError, "mean must be positive"),
        (lambda: rel.LogNormal(mean=5, std=1, cov=0.1), TypeError, "takes"),
        (lambda: rel.Gumbel(mean=5, scale=1), TypeError, "takes"),
        (lambda: rel.Weibull(shape=2.0, scale=1), TypeError, "concentration="),
        (lambda: rel.Weibull(low=1), TypeError, "^Weibull has no option 'low'; it takes mean, std"),
        (lambda: rel.GumbelMin(5, 1), TypeError, r"^GumbelMin: too many.*takes \(mean=, std="),
        (lambda: rel.Normal(mu=0, sigma=1), TypeError, "^Normal has no option 'mu'"),
        (lambda: rel.Uniform(0), TypeError, r"^Uniform takes .*\(low=, high=\).*; got \(low\)"),
        (lambda: rel.Beta(mean=2, std=0.1), ValueError, "between low and high"),
        (lambda: rel.Beta(mean=0.5, std=0.6), ValueError, "std is too large"),
        (lambda: rel.Truncated(rel.Normal(0, 1)), TypeError, "low="),
        (lambda: rel.Truncated(rel.Normal(0, 1), low=2, high=1), ValueError, "low must be below"),
        (lambda: rel.Truncated(rel.Normal(0, 1), low=np.nan), ValueError, "low must be below"),
        (lambda: rel.Truncated(rel.Uniform(0, 1), low=2), ValueError, "no probability"),
    ],
)
def test_bad_parameters_are_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("dist", "low", "high"),
    [
        (rel.LogNormal(mean=1e46, cov=0.5), 10**45, 1e47),
        (rel.Normal(1e9, 1), 1e9, 1e9 + 2),
        (rel.Normal(1e-50, 1e-51), 1e-50, 2e-50),
    ],
    ids=["large", "many digits", "small"],
)
def test_numbers_beyond_float32_are_legal_in_float32(dist, low, high):
    inputs = {"X": rel.Truncated(dist, low, high), "Y": rel.Normal(1e9, 1)}
    problem = rel.Problem(sum, inputs, correlation={("X", "Y"): 0.5})
    with jax.enable_x64(True):
        assert low < float(problem.from_normal(np.zeros(2))["X"]) < high


def test_gamma_quantiles_have_two_accurate_derivatives_in_the_tails():
    law = stats.gamma(4.0, scale=2.0)
    u = np.array([-12.0, -3.0, 0.1, 3.0, 12.0])
    x = np.where(u > 0, law.isf(stats.norm.sf(u)), law.ppf(stats.norm.cdf(u)))
    slope = stats.norm.pdf(u) / law.pdf(x)
    curvature = -slope * (u + (3 / x - 0.5) * slope)
    first = jax.grad(rel.Gamma(concentration=4.0, scale=2.0).from_normal)
    found = jax.jit(jax.vmap(jax.value_and_grad(first)))(u)
    np.testing.assert_allclose(found[0], slope, rtol=1e-5)
    np.testing.assert_allclose(found[1], curvature, rtol=1e-3)
