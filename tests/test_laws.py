"""The ways to give a law, the laws that are built on others, and rank correlations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from helpers import KEY, U, assert_finds, quietly, tail, thorough
from jaxrel.inputs.batch_map import BatchMap
from jaxrel.model.problem import inputs_of

LOAD = rel.LogNormal(log_mean=1.0, log_std=0.5)
SCIPY_LOAD = stats.lognorm(0.5, scale=np.e)


def occasional(share):
    return rel.Mixture([0.0, LOAD], [1 - share, share])


BY_QUANTILES = {
    "normal": rel.Normal,
    "uniform": rel.Uniform,
    "gumbel min": rel.GumbelMin,
    "lognormal": rel.LogNormal,
    "weibull": rel.Weibull,
    "shifted frechet": lambda **given: rel.Frechet(loc=4.0, **given),
    "shifted gamma": lambda **given: rel.Gamma(loc=-2.0, **given),
    "student": lambda **given: rel.StudentT(5, **given),
    "extreme value": lambda **given: rel.GeneralisedExtremeValue(xi=0.1, **given),
    "pareto": lambda **given: rel.GeneralisedPareto(xi=-0.3, **given),
}


@pytest.mark.parametrize("name", [x if x == "lognormal" else thorough(x) for x in BY_QUANTILES])
def test_any_two_statistics_of_a_law_give_that_law(name):
    family = BY_QUANTILES[name]
    law = family(mean=10.0, std=1.5)
    assert (law.mean, law.std) == pytest.approx((10, 1.5), rel=1e-4)
    low, median, high = map(float, law.ppf([0.05, 0.5, 0.98]))
    for statistics in (
        {"quantiles": {0.98: high, 0.05: low}},
        {"quantiles": {0.05: low}, "cov": 0.15},
        {"quantiles": {0.98: high}, "mean": 10.0},
        {"median": median, "std": 1.5},
    ):
        same = family(**statistics)
        assert (same.mean, same.std) == pytest.approx((10, 1.5), rel=1e-3)


@given(low=st.floats(1e-3, 1e9), ratio=st.floats(1.01, 50), probability=st.floats(1e-6, 0.3))
def test_two_quantiles_are_met(float64, low, ratio, probability):
    law = rel.Weibull(quantiles={0.01: low, 0.9: low * ratio})
    np.testing.assert_allclose(law.ppf([0.01, 0.9]), [low, low * ratio], rtol=1e-9)
    assert law.cdf(law.ppf(probability)) == pytest.approx(probability, rel=1e-7)


def test_a_characteristic_value_is_a_leaf_with_a_derivative(float64):
    def mean(characteristic):
        return rel.LogNormal(quantiles={0.05: characteristic}, cov=0.07).mean

    assert jax.grad(mean)(355.0) == pytest.approx(mean(355.0) / 355)
    law = rel.Gumbel(quantiles={0.98: 30.0}, cov=0.2)
    assert law.parameters == {"cov": 0.2, "quantile(0.98)": 30.0}


def test_negative_means_shifts_and_one_parameter_laws():
    suction = rel.Normal(quantiles={0.05: -12.0}, cov=0.1)
    assert suction.ppf(0.05) == pytest.approx(-12)
    assert suction.std == pytest.approx(-0.1 * suction.mean)
    assert rel.Exponential(median=3.0, loc=1.0).mean == pytest.approx(1 + 2 / np.log(2))
    assert rel.LogNormal(median=3.0, log_std=0.5).ppf(0.9) == pytest.approx(3 * 1.89795, rel=1e-5)
    shifted = rel.LogNormal(mean=300.0, cov=0.1, loc=200.0)
    assert (shifted.mean, shifted.std, shifted.cdf(200.0)) == pytest.approx((300, 30, 0), rel=1e-5)


def test_a_cov_that_may_be_a_percentage_warns_at_the_users_line():
    with pytest.warns(UserWarning, match="give cov=0.07") as caught:
        rel.LogNormal(mean=355.0, cov=7)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: rel.Normal(quantiles={5: 1.0}, cov=0.1), ValueError, "0.05 for 5%"),
        (lambda: rel.Normal(quantiles=[0.1, 2.0]), TypeError, "must be a dict"),
        (lambda: rel.Normal(quantiles={0.1: 2.0}), TypeError, "can replace a moment"),
        (lambda: rel.Normal(quantiles={0.1: 2.0, 0.9: 1.0}), ValueError, "must be below"),
        (lambda: rel.Normal(5.0, quantiles={0.05: 6.0}), ValueError, "No Normal law fits"),
        (lambda: rel.Normal(5.0, median=5.0), ValueError, "No Normal law fits"),
        (lambda: rel.LogNormal(mean=5.0, median=6.0), ValueError, "No LogNormal law fits"),
        (lambda: rel.Weibull(mean=5.0, cov=0.1, loc=6.0), ValueError, "above loc"),
        (lambda: rel.Triangular(0, 5, 4), ValueError, "mode must lie"),
        (lambda: rel.StudentT(2, mean=0, std=1), ValueError, "variance"),
        (lambda: rel.GeneralisedPareto(xi=0.6, mean=1, std=1), ValueError, "variance"),
        (lambda: rel.Mixture([0.0, LOAD], [90, 10]), ValueError, "sum to 1"),
        (lambda: rel.Mixture([0.0, LOAD], [1.0]), ValueError, "one weight for each"),
        (lambda: rel.Mixture([stats.poisson(2), LOAD], [0.5, 0.5]), TypeError, "continuous"),
        (lambda: rel.Truncated(occasional(0.1), high=3), TypeError, "truncate the parts"),
        (lambda: rel.Maximum(LOAD, 0), ValueError, "n must be positive"),
        (lambda: rel.StudentTCopula({}, 4, rank="spearman"), ValueError, "kendall"),
    ],
)
def test_bad_arguments_are_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


@pytest.mark.parametrize(
    ("build", "law"),
    [
        (lambda: rel.Uniform(1, 3), stats.uniform(1, 2)),
        (lambda: rel.Exponential(rate=2, loc=1), stats.expon(1, 0.5)),
        (lambda: rel.Triangular(1, 1, 3), stats.triang(0, 1, 2)),
        thorough(lambda: rel.GeneralisedPareto(xi=0.2, loc=1, scale=2), stats.genpareto(0.2, 1, 2)),
        thorough(
            lambda: rel.GeneralisedExtremeValue(xi=-0.3, loc=1, scale=0.5),
            stats.genextreme(0.3, 1, 0.5),
        ),
        thorough(
            lambda: rel.GeneralisedExtremeValue(xi=0.1, loc=1, scale=1), stats.genextreme(-0.1, 1)
        ),
        thorough(lambda: rel.from_scipy(stats.rayleigh()), stats.rayleigh()),
    ],
)
def test_at_and_beyond_the_bounds_values_are_scipys_and_derivatives_are_finite(build, law):
    dist = build()
    x = np.array([-5.0, 0.0, 1.0, 2.0, 3.0, 4.0])
    for name in ("pdf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(dist, name)(x), getattr(law, name)(x), 2e-3, 1e-37)
    slopes = jax.vmap(jax.grad(dist.cdf))(x[[0, 3, 5]])
    np.testing.assert_allclose(slopes, law.pdf(x[[0, 3, 5]]), 2e-3, 1e-37)
    assert np.isnan([dist.pdf(np.nan), dist.cdf(np.nan), dist.ppf(1.5)]).all()
    assert (dist.mean, dist.std) == pytest.approx((law.mean(), law.std()), rel=1e-4)


def test_samples_have_the_laws_shape_and_distribution():
    draws = rel.Gumbel(loc=[0.0, 10.0], scale=2.0).sample(KEY, 4000)
    assert draws.shape == (4000, 2)
    assert stats.kstest(draws[:, 1], stats.gumbel_r(10, 2).cdf).pvalue > 0.01


def test_a_log_likelihood_has_derivatives_by_the_parameters(float64):
    data = np.array([1.5, 2.0, 4.0])
    gradient = jax.grad(lambda law: law.logpdf(data).sum())(LOAD).parameters
    z = (np.log(data) - 1) / 0.5
    assert gradient["log_mean"] == pytest.approx(z.sum() / 0.5)
    assert gradient["log_std"] == pytest.approx((z**2 - 1).sum() / 0.5)


def test_a_discrete_law_has_its_masses_and_steps():
    dist, law = rel.from_scipy(stats.poisson(2.5)), stats.poisson(2.5)
    x = np.array([-1, 0, 0.5, 3, 14])
    np.testing.assert_allclose(dist.pdf(x), law.pmf(x), rtol=1e-4)
    np.testing.assert_allclose(dist.cdf(x), law.cdf(x), rtol=1e-4)
    np.testing.assert_allclose(dist.sf(x), law.sf(x), rtol=1e-4)


@pytest.mark.parametrize("share", [0.6, 1e-5])
def test_a_load_that_may_be_absent(share):
    load = occasional(share)
    x = np.array([2.0, 3.0, 40.0])
    np.testing.assert_allclose(load.sf(x), share * SCIPY_LOAD.sf(x), rtol=1e-4)
    np.testing.assert_allclose(load.from_normal(load.to_normal(x)), x, rtol=1e-4)
    np.testing.assert_allclose(load.pdf(x), share * SCIPY_LOAD.pdf(x), rtol=1e-4)
    assert (load.cdf(-1e-9), load.cdf(0.0), load.pdf(0.0)) == pytest.approx(
        (0, 1 - share, 1 - share)
    )
    assert load.from_normal([-np.inf, -8.0, load.to_normal(0.0)]).tolist() == [0, 0, 0]
    assert load.mean == pytest.approx(share * SCIPY_LOAD.mean(), rel=1e-5)


@pytest.mark.thorough
def test_the_largest_of_an_occasional_load():
    largest = rel.Maximum(occasional(0.01), 50)
    assert largest.pdf(0.0) == pytest.approx(0.99**50, rel=1e-4)
    assert largest.cdf(4.0) == pytest.approx((1 - 0.01 * SCIPY_LOAD.sf(4)) ** 50, rel=1e-5)
    x = np.linspace(0, 60, 60_001)
    assert largest.mean == pytest.approx(
        np.trapezoid(1 - (1 - 0.01 * SCIPY_LOAD.sf(x)) ** 50, x), rel=1e-3
    )
    assert np.isinf(rel.Maximum(rel.Frechet(concentration=1.5, scale=1), 5).std)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "build",
    [
        lambda: rel.Mixture([U, rel.Normal(40.0, 0.1), 2.0, LOAD], [0.7, 1e-4, 0.1, 0.1999]),
        lambda: rel.Mixture([rel.Uniform(0, 1), rel.Uniform(5, 6)], [0.9, 0.1], shape=2),
        lambda: rel.Mixture([1.0, -2.0, 3.0], [0.2, 0.3, 0.5]),
        lambda: rel.Mixture([0.0, rel.Gamma(mean=3, cov=0.5)], [0.9, 0.1], shape=2),
        lambda: rel.Mixture([0.0, stats.rayleigh()], [0.9, 0.1]),
        lambda: rel.Maximum(occasional(0.01), 50, shape=2),
        lambda: rel.Minimum(rel.Weibull(mean=3, cov=0.2), [2, 300]),
        lambda: rel.Truncated(rel.Mixture([U, LOAD], [0.5, 0.5]), low=-1),
        lambda: rel.StudentT([3, 30], mean=1, std=2),
        lambda: rel.Gamma(mean=3, cov=0.2, loc=1),
    ],
)
def test_a_samplers_map_is_the_exact_one(build):
    inputs = inputs_of(rel.Problem(sum, {"a": build(), "b": build()}))
    points = 2 * jax.random.normal(KEY, (2000, inputs.dimension))
    fast = jax.jit(lambda inputs: BatchMap.of(inputs.prepared())(points))(inputs)["b"]
    scores = points[:, inputs.dimension // 2 :].reshape(fast.shape)
    low, high = (build().from_normal(scores + step) for step in (-1e-3, 1e-3))
    assert ((low - 1e-5 * abs(low) <= fast) & (fast <= high + 1e-5 * abs(high))).all()


@pytest.mark.thorough
def test_a_mixtures_quantile_has_derivatives(float64):
    def quantile(numbers):
        weight, mean, u = numbers
        return rel.Mixture([U, rel.Normal(mean, 2.0)], jnp.stack([weight, 1 - weight])).from_normal(
            u
        )

    at = np.array([0.7, 3.0, 1.0])
    expected = [(quantile(at + step) - quantile(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(quantile)(at), expected, rtol=1e-6)


def under_occasional_load(share, capacity):
    problem = rel.Problem(lambda x: capacity - x["S"] - x["U"], {"S": occasional(share), "U": U})
    u = np.linspace(-9, 9, 4001)
    present = np.trapezoid(SCIPY_LOAD.sf(capacity - u) * stats.norm.pdf(u), u)
    return problem, (1 - share) * tail(capacity) + share * present


@pytest.mark.thorough
@pytest.mark.parametrize("share", [0.3, 0.01, 1e-5])
@pytest.mark.parametrize(
    "method",
    [
        lambda key, problem: rel.subset_simulation(key, problem, n_samples=2000),
        lambda key, problem: rel.estimate(key, problem, max_calls=100),
        lambda key, problem: rel.form(problem),
        lambda key, problem: rel.form(rel.Problem(rel.BlackBox(problem.g), problem.inputs)),
    ],
    ids=["subset simulation", "small budget", "form", "form on a black box"],
)
def test_no_method_overlooks_an_occasional_load_and_says_ok(method, share):
    problem, truth = under_occasional_load(share, 5.5)
    with quietly():
        result = method(KEY, problem)
    assert not result.ok or 0.5 < result.pf / truth < 2


@pytest.mark.thorough
def test_estimate_finds_a_rare_load():
    problem, truth = under_occasional_load(1e-5, 5.5)
    assert_finds(rel.estimate(KEY, problem), truth, 0.1)


@pytest.mark.thorough
def test_the_sensitivity_to_a_weight_comes_from_the_score():
    problem, truth = under_occasional_load(0.3, 9.0)
    found = rel.sensitivities(KEY, problem, n_runs=8, n_samples=2000)
    # All failures have the load, so pf is its weight over the sum of both.
    assert found["S.weights[1]"]["elasticity"] == pytest.approx(0.7, rel=1e-3)
    assert_finds(found.result, truth)
    assert found["S.parts[1].log_mean"]["elasticity"] > 3


def sea_state(slope=0.5):
    period = rel.Conditional(lambda H, k: rel.Normal(k + slope * H, 1.0))
    return {"H": rel.Normal(2.0, 2.0), "k": 1.0, "T": period}


def test_a_conditional_input_follows_its_parents_there_and_back():
    problem = rel.Problem(lambda x: 8 - x["T"], sea_state())
    x = problem.from_normal([1.0, -0.5])
    assert (x["H"], x["T"]) == pytest.approx((4, 2.5))
    np.testing.assert_allclose(problem.to_normal({"H": 4.0, "T": 2.5}), [1, -0.5], atol=1e-6)
    assert isinstance(problem.inputs["T"], rel.Conditional)
    assert rel.form(problem).beta == pytest.approx(6 / 2**0.5, rel=1e-4)
    assert rel.form(rel.Problem(problem.g, sea_state(1.0))).beta == pytest.approx(
        5 / 5**0.5, rel=1e-4
    )


@pytest.mark.thorough
def test_a_conditional_input_serves_samplers_black_boxes_surrogates_and_gradients(tmp_path):
    def margin(x):
        return 7 - x["T"]

    truth = tail(5 / 2**0.5)
    assert_finds(rel.estimate(KEY, rel.Problem(margin, sea_state())), truth)
    box = rel.BlackBox(margin, journal=tmp_path / "calls.sqlite")
    result = rel.estimate(KEY, rel.Problem(box, sea_state()), max_calls=60)
    assert_finds(result, truth)
    assert abs(result.surrogate({"H": 2.0, "T": 7.0})) < 0.05
    with pytest.raises(ValueError, match="'T' has another distribution"):
        rel.estimate(KEY, rel.Problem(box, sea_state(0.6)), max_calls=60)

    def beta(slope):
        return rel.form(rel.Problem(margin, sea_state(slope))).beta

    exact = jax.grad(lambda slope: (6 - 2 * slope) / jnp.hypot(1, 2 * slope))(0.5)
    assert jax.jit(jax.grad(beta))(0.5) == pytest.approx(float(exact), rel=1e-3)


def test_a_conditional_input_that_cannot_be_used_says_why():
    with pytest.raises(ValueError, match="conditional on 'H', which is not among"):
        rel.Problem(sum, dict(reversed(sea_state().items())))
    with pytest.raises(TypeError, match="cannot be compiled"):
        rel.Problem(sum, {"H": U, "T": rel.Conditional(lambda H: rel.Normal(np.exp(H), 1.0))})
    with pytest.raises(TypeError, match="returns must be a jaxrel"):
        rel.Problem(sum, {"H": U, "T": rel.Conditional(lambda H: 2 * H)})
    problem = rel.Problem(sum, {"H": U, "T": rel.Conditional(lambda H: rel.Normal(0.0, H))})
    assert np.isnan(problem.from_normal([-1.0, 0.5])["T"])


@pytest.mark.parametrize(
    ("copula", "measure"),
    [
        (lambda pairs: rel.GaussianCopula(pairs, rank="spearman"), stats.spearmanr),
        (lambda pairs: rel.GaussianCopula(pairs, rank="kendall"), stats.kendalltau),
        thorough(lambda pairs: rel.StudentTCopula(pairs, 3, rank="kendall"), stats.kendalltau),
    ],
)
def test_samples_have_the_rank_correlation_that_was_given(copula, measure):
    problem = rel.Problem(sum, {"a": LOAD, "b": U}, copula=copula({("a", "b"): 0.6}))
    x = jax.jit(jax.vmap(problem.from_normal))(jax.random.normal(KEY, (100_000, 2)))
    # Three standard errors. Taken for the scores' correlation, 0.6 would give 0.582 or 0.410.
    assert measure(x["a"], x["b"]).statistic == pytest.approx(0.6, abs=0.007)


@pytest.mark.thorough
def test_a_mixture_has_the_pearson_correlation_that_was_given_and_no_rank_correlation():
    inputs = {"a": occasional(0.2), "b": U}
    problem = rel.Problem(sum, inputs, correlation={("a", "b"): 0.5})
    x = jax.jit(jax.vmap(problem.from_normal))(jax.random.normal(KEY, (400_000, 2)))
    assert np.corrcoef(x["a"], x["b"])[0, 1] == pytest.approx(0.5, abs=0.005)
    with pytest.raises(ValueError, match="ties"):
        rel.Problem(sum, inputs, copula=rel.GaussianCopula({("a", "b"): 0.5}, rank="kendall"))


def kernel_estimate():
    data = stats.gumbel_r.rvs(size=40, random_state=1)
    estimate = stats.gaussian_kde(data)
    width = estimate.covariance[0, 0] ** 0.5
    parts = [stats.Normal(mu=value, sigma=width) for value in data]
    return estimate, stats.Mixture(parts)


NEWER_LAWS = {
    "normal": lambda: 2 * [stats.Normal(mu=3, sigma=2)],
    "made": lambda: 2 * [3 * stats.make_distribution(stats.gamma)(a=2.5) + 1],
    "truncated": lambda: 2 * [stats.truncate(stats.Normal(), lb=0)],
    "mixture": lambda: (
        2 * [stats.Mixture([stats.Normal(), stats.Normal(mu=3, sigma=2)], weights=[0.8, 0.2])]
    ),
    "kernel estimate": kernel_estimate,
}


@pytest.mark.parametrize("name", [x if x == "normal" else thorough(x) for x in NEWER_LAWS])
def test_scipys_newer_objects_are_inputs(name, float64):
    given, law = NEWER_LAWS[name]()
    dist = rel.Problem(sum, {"x": given}).inputs["x"]
    scores = np.array([-8, -5, -2, -0.5, 0.5, 1.9, 2.3, 5, 8])
    x = np.asarray(dist.from_normal(scores))
    true_scores = np.where(scores < 0, stats.norm.ppf(law.cdf(x)), stats.norm.isf(law.ccdf(x)))
    first = 1 if name in ("made", "truncated") else 0  # Next to the bound, SciPy lacks the digits.
    np.testing.assert_allclose(true_scores[first:], scores[first:], atol=3e-4)
    assert dist.mean == pytest.approx(law.mean())


def test_scipys_newer_discrete_objects_are_inputs():
    dist = rel.from_scipy(stats.Binomial(n=10, p=0.3))
    np.testing.assert_allclose(
        dist.pdf([0, 3, 10]), stats.binom.pmf([0, 3, 10], 10, 0.3), rtol=1e-4
    )


def test_a_shifted_law_keeps_its_shift_over_another_period():
    law = rel.Weibull(concentration=3, scale=2, loc=1)
    longer = rel.change_period(law, old=1, new=10)
    assert longer.sf(2.0) == pytest.approx(np.exp(-10 * 0.5**3), rel=1e-5)
