import jax
import numpy as np
import pytest

import jaxrel as rel
from helpers import assert_mean_is, many_runs, thorough

# Parameters share a problem's compiled program, so each name's settings go in one test.
SETTINGS = {
    "exponential_concave": [{"pf": 1e-8}],
    "exponential_convex": [{"pf": 1e-8}],
    "four_branch": [{"k": 7}],
    "frame": [{"max_drift": 0.07}, {"max_drift": 0.05}],
    "oscillator": [{"mean_capacity": 21.5}, {"mean_capacity": 15}],
    "slab": [{"t": t} for t in (10, 20, 30, 40, 50)],
    "slab_period": [{"period": period} for period in (10, 20, 30, 40, 50)],
    "transmission_line": [{"t": t} for t in (5, 10, 20)],
    "truss": [{"max_deflection": 0.18}],
}
# Subset simulation is known to miss the main failure region of these.
DECEPTIVE = ["hidden_branch", "piecewise_linear"]


RUNS = {"hypersphere": 100, "bouc_wen": 12, "frame": 12}
# Each takes a compilation. Most others have check values below, or are sampled by other tests.
IN_CI = "cantilever", "four_branch_rare", "four_branch_uniform", "hypersphere"
SAMPLED = sorted(set(rel.problems.names()) - {*DECEPTIVE, "plate"})


@pytest.mark.parametrize("name", [x if x in IN_CI else thorough(x) for x in SAMPLED])
def test_subset_simulation_finds_the_reference(name):
    for parameters in [{}, *SETTINGS.get(name, [])]:
        benchmark = rel.problems.get(name, **parameters)
        estimates = many_runs(benchmark.problem, RUNS.get(name, 40), n_samples=10_000).runs.pf
        error = benchmark.reference_error
        assert_mean_is(estimates, benchmark.reference_pf, error=error, resolution=0.06)


@pytest.mark.parametrize("name", DECEPTIVE)
def test_importance_sampling_finds_the_reference_of_the_deceptive_problems(name):
    benchmark, widening = rel.problems.get(name), 3.0
    points = widening * np.random.default_rng(0).standard_normal((1_000_000, 2))
    weights = widening**2 * np.exp(-0.5 * (1 - widening**-2) * np.sum(points**2, axis=1))
    fails = np.asarray(jax.vmap(benchmark.problem.g)(points.astype(np.float32))) <= 0
    assert_mean_is(weights * fails, benchmark.reference_pf, resolution=0.02)


@pytest.mark.parametrize(
    ("name", "parameters", "pf"),
    [
        ("hat", {}, 1.070679e-4),
        ("cantilever", {}, 3.937220e-6),
        ("four_branch", {}, 4.457331e-3),
        ("four_branch", {"k": 7}, 2.222795e-3),
        ("four_branch_rare", {}, 5.596521e-9),
        ("four_branch_uniform", {}, 7.406561e-2),
        ("linear", {"d": 1}, 3.167124e-5),
        ("quadratic", {"d": 100}, 6.620614e-6),
        ("quadratic_concave", {}, 6.406521e-5),
        ("hypersphere", {}, 9.818768e-7),
        ("piecewise_linear", {}, 3.195788e-5),
        ("hidden_branch", {}, 3.398660e-6),
    ],
)
def test_computed_references_match_independent_values(name, parameters, pf):
    assert rel.problems.get(name, **parameters).reference_pf == pytest.approx(pf, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("name", "d", "pf", "threshold"),
    [("exponential_convex", 2, 1e-6, 16.688421), ("exponential_concave", 10, 1e-8, 0.76960865)],
)
def test_thresholds_of_the_exponential_sums(name, d, pf, threshold):
    inputs = rel.problems.get(name, d=d, pf=pf).problem.inputs
    assert inputs["threshold"] == pytest.approx(threshold, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "at", "limit", "response"),
    [
        ("borehole", "median", 276.7, 70.947519),
        ("truss", "mean", 0.12, 0.0778361162),
        ("wing_weight", "median", 467.5, 267.624693),
        ("oscillator", "median", 0, -22.865114),
        ("transmission_line", "mean", 1.5e-4, 4.8766381e-5),
    ],
)
def test_check_values(name, at, limit, response, float64):
    problem = rel.problems.get(name).problem
    x = problem.from_normal(np.zeros(problem.dimension))
    if at == "mean":
        x.update({k: v.mean for k, v in problem.inputs.items() if isinstance(v, rel.Distribution)})
    assert limit - problem.g(x) == pytest.approx(response, rel=1e-7)


def test_the_frames_check_value(precision):
    problem = rel.problems.get("frame").problem
    inputs = problem.inputs
    x = {name: inputs[name].parameters["dist"].mean for name in "EIA"}
    drift = -problem.g({**x, "P": inputs["P"].mean, "max_drift": 0.0})
    assert drift == pytest.approx(0.02009329, rel=1e-6 if precision == "float64" else 1e-3)


def test_the_bouc_wen_check_values(float64):
    g = jax.jit(rel.problems.get("bouc_wen").problem.g)
    for theta, displacement in [(np.ones(300), -0.0141193), (np.eye(300)[10], -0.0301189)]:
        assert g({"theta": theta, "max_displacement": 0.0}) == pytest.approx(displacement, abs=5e-6)


def test_an_untabulated_setting_has_no_reference():
    assert rel.problems.get("truss", max_deflection=0.15).reference_pf is None


def test_unknown_names_are_explained():
    with pytest.raises(ValueError, match="Did you mean 'oscillator'"):
        rel.problems.get("oscilator")
    with pytest.raises(TypeError, match="takes d, beta"):
        rel.problems.get("linear", n=3)
