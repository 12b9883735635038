import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxrel as rel
from helpers import assert_mean_is, many_runs, tail, thorough
from jaxrel.model.batched import values_at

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
OF_THE_BEAM = "concrete_beam_bending", "concrete_beam_crushing"  # sampled as its components
SAMPLED = sorted(set(rel.problems.names()) - {*DECEPTIVE, *OF_THE_BEAM, "plate"})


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


def margins(problem, points):
    return np.asarray(values_at(problem, points.astype(np.float32)))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [
        "cut_sets",
        "flood",
        "outcrossing",
        "pulse_oscillator",
        "retaining_wall",
        "short_column",
        "steel_column",
        "stiffened_panel",
    ],
)
def test_the_cross_entropy_method_finds_the_reference(name):
    benchmark = rel.problems.get(name)
    rng = np.random.default_rng(0)
    shape = 200_000, benchmark.problem.dimension
    mean = np.zeros(shape[1])
    spread = np.ones(shape[1])
    for _ in range(6):
        noise = rng.standard_normal(shape)
        points = mean + spread * noise
        values = margins(benchmark.problem, points)
        weights = spread.prod() * np.exp(np.sum(noise**2 - points**2, axis=1) / 2)
        elite = weights * (values <= max(np.quantile(values, 0.02), 0))
        mean = np.average(points, axis=0, weights=elite)
        variance = np.average((points - mean) ** 2, axis=0, weights=elite)
        spread = np.sqrt(np.maximum(variance, 1))  # A narrower one would give heavy weights.
    pf, error = benchmark.reference_pf, benchmark.reference_error
    assert_mean_is(weights * (values <= 0), pf, error=error, resolution=0.03)


def test_first_passage_as_a_union_of_half_spaces():
    benchmark = rel.problems.get("first_passage")
    rng = np.random.default_rng(0)
    # The displacement by the oscillator's exact recurrence, after a unit of noise in one step.
    transition = linalg.expm(0.02 * np.array([[0, 1], [-(7.85**2), -2 * 0.02 * 7.85]]))
    impulse = [np.linalg.matrix_power(transition, k)[0, 1] for k in range(1, 301)]
    responses = np.sqrt(2 * np.pi * 0.02) * np.triu(linalg.toeplitz(impulse))
    stds = np.linalg.norm(responses, axis=0)
    chances = 2 * tail(2.4 / stds)
    # Draw a time of crossing, and then the noise given that crossing.
    times = rng.choice(300, 20_000, p=chances / chances.sum())
    normals = (responses / stds).T[times]
    depths = stats.norm.isf(chances[times] / 2 * rng.uniform(size=len(times)))
    noise = rng.standard_normal(normals.shape)
    noise += normals * (depths - np.sum(noise * normals, axis=1))[:, None]
    displacements = np.abs(noise @ responses)
    np.testing.assert_allclose(
        margins(benchmark.problem, noise), 2.4 - displacements.max(axis=1), atol=1e-4
    )
    estimates = chances.sum() / np.sum(displacements >= 2.4, axis=1)
    pf, error = benchmark.reference_pf, benchmark.reference_error
    assert_mean_is(estimates, pf, error=error, resolution=0.01)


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


@pytest.mark.parametrize(("mean", "cov"), [(40, 0.15), thorough(50, 0.1)])
def test_importance_sampling_of_its_own_finds_the_concrete_beams_references(mean, cov, monkeypatch):
    benchmarks = Path(__file__).parent.parent / "benchmarks"
    monkeypatch.syspath_prepend(benchmarks)
    sampled = runpy.run_path(str(benchmarks / "beam_references.py"))["sampled"]
    for name, terms in sampled(mean, cov, 100_000).items():
        benchmark = rel.problems.get(name, mean_strength=mean, cov_strength=cov)
        assert_mean_is(terms, benchmark.reference_pf, resolution=0.015)


def test_the_concrete_beams_check_values(float64):
    problem = rel.problems.get("concrete_beam").problem
    x = {name: distribution.mean for name, distribution in problem.inputs.items()}
    bending, crushing = (
        rel.problems.get(f"concrete_beam_{name}").problem.g for name in ("bending", "crushing")
    )
    assert crushing(x) == pytest.approx(5.16375 - 2.232692, rel=1e-6)
    # Without the even load, the largest moment is under the test load.
    for load, moment in [(0.1, 0.8707286), (0.0, 2 * 0.3 * 6.2 / 6.5)]:
        assert bending(x | {"load": load}) == pytest.approx(2.0179839 - moment, rel=1e-6)
    with pytest.raises(ValueError, match="cov_strength"):
        rel.problems.get("concrete_beam", cov_strength=15)


def test_an_untabulated_setting_has_no_reference():
    assert rel.problems.get("truss", max_deflection=0.15).reference_pf is None


def test_unknown_names_are_explained():
    with pytest.raises(ValueError, match="Did you mean 'oscillator'"):
        rel.problems.get("oscilator")
    with pytest.raises(TypeError, match="takes d, beta"):
        rel.problems.get("linear", n=3)
