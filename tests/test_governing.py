import json
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrel as rel
from helpers import KEY, quietly
from jaxrel.inputs.copulas import Coupling
from jaxrel.results.governing.coordinates import Coordinates
from jaxrel.results.governing.regions import Failures, design_point_of, regions_in

SAMPLES = Path(__file__).parent / "samples"
INPUTS = {"R": rel.Normal(8.0, 0.6), "unit": 1.0, "S": rel.Normal(4.0, 0.8)}
BEAM = rel.Problem(lambda R, S, unit: unit * (R - S), INPUTS)
thorough = pytest.mark.thorough


def exact_sobol(alpha, beta):
    z = np.linspace(-12, 12, 20001)
    chances = special.ndtr((abs(alpha) * z - beta) / np.sqrt(1 - alpha**2))
    pf = special.ndtr(-beta)
    return (np.trapezoid(stats.norm.pdf(z) * chances**2, z) - pf**2) / (pf * (1 - pf))


def half_space(random, alpha, beta, n_points):
    depths = stats.norm.isf(random.uniform(size=n_points) * stats.norm.sf(beta))
    noise = random.standard_normal((n_points, len(alpha)))
    return noise - np.outer(noise @ alpha + depths, alpha)


@pytest.mark.parametrize(
    "run",
    [
        pytest.param(lambda: rel.form(BEAM), id="form"),
        pytest.param(lambda: rel.estimate(KEY, BEAM), id="estimate"),
        pytest.param(lambda: rel.subset_simulation(KEY, BEAM), id="subset"),
        pytest.param(lambda: rel.susi(KEY, BEAM, variable="S"), id="susi"),
        *(
            pytest.param(run, id=name, marks=thorough)
            for name, run in {
                "monte carlo": lambda: rel.monte_carlo(KEY, BEAM, n_samples=3e7),
                "lines": lambda: rel.line_sampling(KEY, BEAM, n_samples=1000),
                "directions": lambda: rel.directional_sampling(KEY, BEAM, n_samples=5000),
                "susi, bounded": lambda: rel.susi(KEY, BEAM, variable="R", bounds=(3.0, 10.0)),
                "surrogate": lambda: rel.estimate(KEY, BEAM, max_calls=40),
                "pooled": lambda: rel.replicate(KEY, rel.sis, BEAM, n_runs=8, n_samples=2000),
            }.items()
        ),
    ],
)
def test_every_method_says_what_governs(run, tmp_path):
    result = run()
    assert dict(result.alphas) == pytest.approx({"R": 0.6, "S": -0.8}, abs=0.05)
    assert dict(result.design_point) == pytest.approx({"R": 6.56, "S": 6.56}, abs=0.15)
    assert len(result.regions) == 1
    for name, alpha in {"R": 0.6, "S": 0.8}.items():
        assert result.sobol_indices[name] == pytest.approx(exact_sobol(alpha, 4.0), abs=0.03)
    assert "alphas         S -0." in str(result)
    result.save(tmp_path / "result")
    assert rel.load(tmp_path / "result").to_dict() == result.to_dict()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["status"] == "OK"


def test_the_design_point_is_the_image_of_its_normal_point():
    inputs = [rel.LogNormal(mean=5.0, cov=0.2), 2.0, rel.Gumbel(mean=0.8, cov=0.2)]
    problem = rel.Problem(lambda x: x[0] - x[1] * x[2], inputs, correlation={(0, 2): 0.4})
    sampled, exact = rel.estimate(KEY, problem), rel.form(problem)
    (region,) = sampled.regions
    np.testing.assert_allclose(region.design_point, problem.from_normal(region.normal_point), 1e-3)
    np.testing.assert_allclose(sampled.alphas, exact.alphas, atol=0.05)
    np.testing.assert_allclose(exact.alphas**2, exact.importance, atol=1e-4)
    assert exact.alphas[0] > 0 == exact.alphas[1] > exact.alphas[2]


@thorough
def test_fields_and_conditional_inputs_have_design_values():
    inputs = {
        "a": rel.Normal(0.0, 1.0),
        "b": rel.Conditional(lambda a: rel.Normal(0.5 * a, 1.0)),
        "field": rel.RandomField(
            rel.Normal(0.0, 1.0), np.arange(9), correlation_length=9, n_terms=3
        ),
    }
    problem = rel.Problem(lambda b, field: 6 - b - field.mean(), inputs)
    sampled, exact = rel.estimate(KEY, problem), rel.form(problem)
    assert [np.shape(x) for x in sampled.alphas.values()] == [(), (), (3,)]
    for name in inputs:
        np.testing.assert_allclose(sampled.design_point[name], exact.design_point[name], atol=0.2)
    assert "field[:] 0.6" in str(exact)


def test_the_printout_lists_the_elements_of_an_array_that_is_the_only_input():
    problem = rel.Problem(lambda x: 5 - 0.6 * x[0] + 0.8 * x[1], rel.Normal(0, 1, shape=2))
    assert "x[1] +0.80, x[0] -0.60" in str(rel.form(problem))


def test_each_failure_region_has_its_own():
    problem = rel.Problem(lambda u: jnp.minimum(3.6 - u[0], 3.9 + u[1]), [rel.Normal(0.0, 1.0)] * 3)
    first, second = rel.estimate(KEY, problem).regions
    assert first.share == pytest.approx(0.768, abs=0.05)
    np.testing.assert_allclose(first.design_point, [3.6, 0, 0], atol=0.2)
    np.testing.assert_allclose(second.alphas, [0, 1, 0], atol=0.06)


@given(st.integers(2, 40), st.floats(1.5, 7), st.integers(0, 100))
def test_a_half_space_is_one_region_with_its_own_design_point(dimension, beta, seed):
    random = np.random.default_rng(seed)
    alpha = stats.uniform_direction(dimension).rvs(random_state=random)
    failures = Failures(half_space(random, alpha, beta, 1000), np.full(1000, 1e-3), 1)
    assert len(regions_in(failures, stats.norm.logsf(beta))) == 1
    found, distance = design_point_of(failures, stats.norm.logsf(beta))
    np.testing.assert_allclose(found, alpha, atol=4.5 / (beta * 1000**0.5))
    assert distance == pytest.approx(beta, abs=0.5 / beta)


def test_failures_all_around_the_origin_have_no_direction():
    points = 4 * stats.uniform_direction(3).rvs(1000, random_state=0)
    failures = Failures(points, np.full(1000, 1e-3), 1)
    assert len(regions_in(failures, -7.0)) == 1
    assert np.isnan(design_point_of(failures, -7.0)[0]).all()


@pytest.mark.parametrize("freedom", [None, 3.0])
def test_the_host_couples_scores_as_the_problem_does(freedom, float64):
    coupling = Coupling(np.linalg.cholesky([[1, 0.6], [0.6, 1]]), freedom, (0, 2))
    kept = Coordinates(is_named=False, sizes=(3,), are_marginal=(True,), **vars(coupling))
    points = 2 * np.random.default_rng(0).standard_normal((5, 3))
    np.testing.assert_allclose(kept.scores(points), jax.vmap(coupling.couple)(points), atol=1e-6)


@thorough
def test_under_jit_vmap_and_grad(precision):
    def run(mean):
        problem = rel.Problem(lambda R, S: R - S, INPUTS | {"R": rel.Normal(mean, 0.6)})
        result = rel.form(problem, n_starts=1)
        return (
            result.alphas["R"],
            result.design_point["S"],
            rel.partial_factors(result, problem)["S"],
        )

    alphas, values, factors = jax.jit(jax.vmap(run))(jnp.array([8.0, 9.0]))
    np.testing.assert_allclose(alphas, 0.6, atol=1e-3)
    np.testing.assert_allclose(values, [6.56, 7.2], atol=1e-2)
    np.testing.assert_allclose(factors, values / stats.norm.ppf(0.95, 4, 0.8), rtol=1e-4)
    assert np.isnan(jax.grad(lambda mean: run(mean)[1])(8.0))


def test_without_an_estimate_all_is_nan():
    with quietly():
        result = rel.monte_carlo(KEY, BEAM, n_samples=100)
    assert np.isnan([*result.alphas.values(), *result.design_point.values()]).all()
    assert result.regions == []
    assert result.to_dict()["alphas"] == {"R": None, "S": None}


@pytest.mark.parametrize("name", ["subset-v1", "pooled-v1", "sorm-v1", "system-v3"])
def test_an_earlier_result_says_what_it_lacks(name):
    result = rel.load(SAMPLES / f"{name}.jaxrel")
    assert "not kept with this result" in str(result)
    assert result.to_dict()["alphas"] is result.to_dict()["run"] is None
    with pytest.raises(ValueError, match=r"no design_point: .* earlier release"):
        _ = result.design_point


def test_a_result_remembers_its_call():
    run = rel.subset_simulation(jax.random.key(12), BEAM).to_dict()["run"]
    assert (run["method"], run["seed"], run["options"]["p0"]) == ("subset_simulation", 12, 0.1)
    assert run["versions"]["jax"] == jax.__version__


def test_partial_factors():
    result = rel.form(BEAM)
    found = rel.partial_factors(result, BEAM, quantiles={"S": 0.98})
    assert found["R"] == pytest.approx(stats.norm.ppf(0.05, 8, 0.6) / 6.56, rel=1e-4)
    assert found["S"] == pytest.approx(6.56 / stats.norm.ppf(0.98, 4, 0.8), rel=1e-4)
    found = rel.partial_factors(result, BEAM, characteristic={"R": 7.0}, target_beta=3.0)
    assert found["R"] == pytest.approx(7 / (8 - 0.6 * 3 * 0.6), rel=1e-4)
    assert "partial factor" in str(found)
    with pytest.raises(ValueError, match="'unit', which is not a random input"):
        rel.partial_factors(result, BEAM, characteristic={"unit": 1.0})
    with pytest.raises(ValueError, match="their random inputs differ"):
        rel.partial_factors(result, rel.Problem(lambda x: x["R"], {"R": INPUTS["R"]}))


def test_the_inverse_of_the_exceedance_curve():
    result = rel.subset_simulation(KEY, BEAM)
    wanted = np.array([1e-1, 1e-3, 1e-5])
    found = result.quantile(wanted)
    low, high = result.quantile_interval(wanted, 0.999)
    exact = 4 + stats.norm.ppf(wanted)
    assert np.all((low < exact) & (exact < high) & (high - low < 0.4))
    np.testing.assert_allclose(result.cdf(found), wanted, rtol=0.01)
    assert np.isnan(result.quantile(1e-12))
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.quantile(3.8)


@thorough
def test_a_fragility_its_fit_and_its_hazard_integral():
    inputs = {"capacity": rel.LogNormal(median=0.8, log_std=0.4), "pga": 0.3}
    problem = rel.Problem(lambda capacity, pga: capacity - pga, inputs)
    result = rel.susi(KEY, problem, variable="pga", bounds=(0.05, 4.0))
    assert result.fragility(0.8) == pytest.approx(0.5, rel=0.1)
    fitted = result.lognormal_fragility().parameters
    assert (fitted["median"], fitted["log_std"]) == pytest.approx((0.8, 0.4), rel=0.03)
    # Under a power law the integral has a closed form.
    pga = np.geomspace(0.06, 3.9, 7)
    exact = 1e-4 * 0.8**-2.5 * np.exp((2.5 * 0.4) ** 2 / 2)
    assert result.rate_for_hazard(pga, 1e-4 * pga**-2.5) == pytest.approx(exact, rel=0.1)
    low, high = result.interval_for_hazard(pga[::-1], 1e6 * pga[::-1] ** -2.5, 0.999)
    assert 0.8e10 * exact < low < 1e10 * exact < high
    for rows, word in ((slice(4), "higher"), (slice(4, None), "lower")):
        with pytest.warns(rel.ReliabilityWarning, match=word):
            result.rate_for_hazard(pga[rows], 1e-4 * pga[rows] ** -2.5)
    with pytest.raises(ValueError, match="fall as the intensity grows"):
        result.rate_for_hazard(pga, pga)


def margin_for(capacity, wrap=lambda g: g):
    return rel.Problem(wrap(lambda R, S: R - S), {"R": capacity, "S": rel.Normal(10.0, 2.0)})


def test_solve_for_meets_the_target_within_three_estimates():
    found = rel.solve_for(KEY, margin_for, target_beta=4.0, bounds=(5, 100))
    low, high = found.interval(0.999)
    assert found.ok
    assert 17.96 < low < 18 < high < 18.04
    assert found.slope == pytest.approx(0.5, rel=0.3)
    assert found.n_calls < 3 * found.check.n_calls
    assert found.to_dict()["check"]["beta"] == pytest.approx(4, abs=0.03)


def test_solve_for_by_form_and_without_a_solution():
    def problem_for(std):
        return rel.Problem(lambda R, S: R - S, {"R": 18.0, "S": rel.Normal(10.0, std)})

    found = rel.solve_for(KEY, problem_for, target_beta=4.0, bounds=(1, 4), method=rel.form)
    assert found.value == pytest.approx(2, abs=0.005)
    assert found.interval() == (1, 4)
    with pytest.warns(rel.ReliabilityWarning, match="NO_SOLUTION"):
        found = rel.solve_for(KEY, problem_for, target_beta=4.0, bounds=(3, 4), method=rel.form)
    assert np.isnan(found.value)
    assert "beta at 3" in str(found)


@thorough
def test_solve_for_on_a_costly_black_box_and_across_a_jump():
    found = rel.solve_for(
        KEY, lambda c: margin_for(c, rel.BlackBox), target_beta=4.0, bounds=(14, 22), max_calls=30
    )
    assert found.value == pytest.approx(18, abs=0.04)
    assert found.n_calls < 150
    with pytest.warns(rel.ReliabilityWarning, match="TARGET_MISSED"):
        rel.solve_for(KEY, lambda c: margin_for(5.0 * (c // 5)), target_beta=4.0, bounds=(11, 24))


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"bounds": (3, 1)}, ValueError, "low below high"),
        ({"bounds": 3}, TypeError, "two finite numbers"),
        ({"target_beta": -1}, ValueError, "target_beta"),
        ({"n_sample": 5}, TypeError, "n_sample"),
        ({"problem_for": float}, TypeError, "must return a rel.Problem"),
    ],
)
def test_solve_for_refuses(changes, error, words):
    given = {"problem_for": margin_for, "target_beta": 4.0, "bounds": (10, 30)}
    with pytest.raises(error, match=words):
        rel.solve_for(KEY, **given | changes)


@thorough
def test_the_calibrated_factors_hold_the_target_over_the_load_ratios():
    found = runpy.run_path(str(SAMPLES.parent.parent / "examples" / "calibration.py"))
    gamma_g, gamma_q = found["factors"]
    # By quadrature: the two lognormal factors are one, and Q is integrated in closed form.
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    spreads = np.sqrt(np.log1p(np.array([0.07, 0.05]) ** 2))
    centre = spreads[0] * stats.norm.isf(0.05) + np.log(1.1) - spreads[1] ** 2 / 2
    scale = 0.9 * 0.22 * np.sqrt(6) / np.pi
    for ratio, beta in zip(found["LOAD_RATIOS"], found["betas"], strict=True):
        capacity = (gamma_g * (1 - ratio) + gamma_q * ratio) * np.exp(
            centre + np.hypot(*spreads) * z
        )
        left = (capacity[:, None] - (1 - ratio) * (1 + 0.1 * z)) / ratio
        pf = weights @ stats.gumbel_r.sf(left, 0.9 - np.euler_gamma * scale, scale) @ weights
        assert beta == pytest.approx(stats.norm.isf(pf / (2 * np.pi)), abs=0.02)
        assert beta == pytest.approx(3.8, abs=0.25)
    assert found["WEIGHTS"] @ found["betas"] == pytest.approx(3.8, abs=0.03)
