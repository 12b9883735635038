"""Whole runs of local subset simulation, SSIS, ASSIS and SSER, ours and as published.

Most have two inputs and 1000 samples, so that they share their compiled programs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxrel as rel
from helpers import KEY, quietly, tail
from jaxrel.active import levels
from jaxrel.problems.benchmark import normal_average

pytestmark = pytest.mark.thorough
PAIR = rel.Normal(0.0, 1.0, shape=2)
METHODS = {
    "local": rel.local_subset_simulation,
    "ssis": functools.partial(rel.ssis, n_samples=1000, burn_in=2, n_per_level=24),
    "assis": functools.partial(rel.assis, n_samples=1000, burn_in=2, target_cov=0.25),
    "sser": functools.partial(rel.sser, n_samples=1000, tolerance=0.06),
}
every_method = pytest.mark.parametrize("name", METHODS)


def margin(u):
    return 3 - u[..., 0] - 0.1 * u[..., 1] ** 2


def below(bound):
    """P(margin ≤ bound)."""
    return normal_average(lambda v: tail(3 - bound - 0.1 * v * v))


PLAIN = rel.Problem(rel.BlackBox(margin), PAIR)
EXPONENTIAL = rel.Problem(rel.BlackBox(lambda u: np.expm1(margin(u))), PAIR)


@functools.cache
def exponential_run(name):
    return METHODS[name](KEY, EXPONENTIAL)


def assert_finds(result, truth):
    """Within three of its own errors, which must be small enough to rule out a twofold one."""
    assert result.ok
    assert abs(np.log(result.pf / truth)) < min(3 * result.cov, np.log(2))
    assert result.cov < 0.3


@every_method
def test_an_exponential_of_g_costs_about_as_much_as_g(name):
    plain, exponential = METHODS[name](KEY, PLAIN), exponential_run(name)
    assert_finds(plain, below(0))
    assert_finds(exponential, below(0))
    assert 0.5 <= exponential.n_calls / plain.n_calls <= 2
    # Without the warp, no model follows g over three orders of magnitude.
    assert exponential.surrogate(np.array([-2.0, 1.0])) == pytest.approx(np.expm1(4.9), rel=0.1)


@every_method
def test_the_result_shows_failures_the_curve_and_the_levels(name):
    result = exponential_run(name)
    assert result.failure_samples.shape == (1000, 2)
    assert np.quantile(margin(result.failure_samples), 0.98) < 0.05
    low, high = result.cdf_interval(np.expm1(1.0), 0.999)
    assert low < below(1.0) < high < 4 * low
    assert result.thresholds[-1] == 0 < result.acceptance_rates.min()
    # The first threshold is a quantile of 1000 independent samples, with a CoV of 0.1.
    assert below(np.log1p(result.thresholds[0])) == pytest.approx(0.1, rel=0.4)
    assert result.level_probabilities[0] == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize("name", ["local", "ssis", "sser"])
def test_a_loaded_surrogate_works_under_jit_vmap_and_grad(name, tmp_path):
    exponential_run(name).save(tmp_path / "result")
    surrogate = rel.load(tmp_path / "result").surrogate.for_problem(EXPONENTIAL)
    points = np.array([[3.0, 0.5], [2.75, -1.0]])
    expected = np.exp(margin(points))[:, None] * [[-1, -0.1], [-1, 0.2]]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(surrogate)))(jnp.asarray(points))
    np.testing.assert_allclose(values, surrogate(points), atol=1e-4)
    np.testing.assert_allclose(slopes, expected, atol=0.03)


@every_method
def test_earlier_calls_alone_are_enough_or_not_ok(name):
    never = rel.Problem(rel.BlackBox(lambda _: pytest.fail("called")), PAIR)
    points = np.random.default_rng(0).uniform(-5, 5, (120, 2))
    result = METHODS[name](KEY, never, max_calls=0, evaluations=(points, margin(points)))
    assert_finds(result, below(0))
    assert result.n_calls == 0

    safe = points[margin(points) > 1]
    with pytest.warns(rel.ReliabilityWarning, match="MAX_CALLS"):
        METHODS[name](KEY, never, max_calls=0, evaluations=(safe, margin(safe)))


@pytest.mark.parametrize("name", ["local", "assis", "sser"])
def test_earlier_calls_that_leave_doubt_are_not_ok(name):
    points = np.random.default_rng(0).uniform(-5, 5, (60, 2))
    values = margin(points) + np.sin(3 * points).sum(axis=1)
    with pytest.warns(rel.ReliabilityWarning, match="MAX_CALLS"):
        METHODS[name](KEY, PLAIN, max_calls=0, evaluations=(points, values))


@pytest.mark.parametrize("name", ["local", "assis", "sser"])
def test_a_hidden_branch_gives_the_right_answer_or_a_status(name):
    benchmark = rel.problems.get("hidden_branch")
    with quietly():
        result = METHODS[name](KEY, benchmark.problem, max_calls=200 if name == "sser" else 500)
    x, values = result.design
    assert np.any((values <= 0) & (x[:, 0] > -6))
    assert not result.ok or 0.5 < result.pf / benchmark.reference_pf < 2


@pytest.mark.parametrize("name", ["local", "ssis", "sser"])
@pytest.mark.parametrize("is_turning", [True, False])
def test_turns_can_be_switched_off(name, is_turning, monkeypatch):
    turns = []
    monkeypatch.setattr(levels, "are_turns_useful", lambda n_turned, _: turns.append(n_turned))
    turn = levels._turn
    monkeypatch.setattr(levels, "_turn", lambda *arguments: turns.append(1) or turn(*arguments))
    points = np.random.default_rng(0).uniform(-5, 5, (120, 2))
    options = {"max_calls": 0, "evaluations": (points, margin(points))}
    METHODS[name](KEY, PLAIN, random_directions=is_turning, **options)
    assert any(turns) == is_turning


def test_runs_with_different_warps_pool():
    def either(key, problem):
        return exponential_run("sser") if next(is_first) else METHODS["sser"](key, problem)

    is_first = iter([True, False])
    study = rel.replicate(KEY, either, PLAIN, n_runs=2)
    assert study.pf == pytest.approx(below(0), rel=0.15)
    for index, expected in enumerate([np.expm1(1), 1]):
        one = jax.tree.map(lambda leaf, index=index: leaf[index], study.runs)
        assert one.surrogate(np.array([2.0, 0.0])) == pytest.approx(expected, rel=0.02)
        assert rel.plot.partition(one, ax=Figure().subplots()).patches


def test_the_published_local_method_refines_by_its_own_rule():
    result = rel.local_subset_simulation(KEY, PLAIN, preset="paper")
    assert_finds(result, below(0))
    # Its rule asks for 5% of |g| everywhere, and ours only for the side of a threshold.
    assert exponential_run("local").n_calls < result.n_calls < 2800 / 4
    assert np.abs(result.design.x[:100]).max() < 4


def test_beta1_sets_the_rate_of_random_refinement():
    options = {"beta0": 0, "beta1": 0.02, "steps_per_sample": 1, "random_directions": False}
    result = rel.local_subset_simulation(KEY, EXPONENTIAL, **options)
    expected = 0.02 * 900 * (len(result.thresholds) - 1)
    extra = result.n_calls - exponential_run("local").n_calls
    assert abs(extra - expected) < 3 * np.sqrt(expected)


@pytest.mark.parametrize("preset", [None, "paper"])
def test_local_models_work_on_the_principal_components_of_a_load(preset):
    modes = np.linalg.qr(np.random.default_rng(0).standard_normal((60, 6)))[0]
    g = rel.BlackBox(lambda u: 1.5 - (u @ modes).sum() / 6**0.5)
    problem = rel.Problem(g, rel.Normal(0.0, 1.0, shape=60))
    # The paper's 7 neighbours could not tell three local axes.
    options = {"preset": preset, "n_neighbours": 48, "pca": lambda u: u @ modes}
    result = rel.local_subset_simulation(KEY, problem, n_samples=400, tolerance=0.5, **options)
    assert_finds(result, tail(1.5))
    directions = result.surrogate.model.directions
    np.testing.assert_allclose(modes @ modes.T @ directions, directions, atol=1e-6)
    assert preset or result.n_calls < 2 * 60
    points = result.failure_samples[:2]
    traced = jax.jit(result.surrogate)(jnp.asarray(points))
    np.testing.assert_allclose(traced, result.surrogate(points), atol=1e-4)


@pytest.mark.parametrize("method", [rel.ssis, rel.assis])
def test_the_published_subspace_methods_have_no_shift_and_call_in_fives_for_each_input(method):
    sizes = []
    box = rel.BlackBox(lambda u: sizes.append(len(u)) or margin(u), vectorized=True)
    with quietly():
        result = method(KEY, rel.Problem(box, PAIR), preset="paper", n_samples=1000, burn_in=2)
    assert set(sizes) == ({10} if method is rel.ssis else {1, 10})
    assert not result.history.threshold.any()
    low, high = result.interval(0.999)
    assert low < below(0) < high
    assert 0.5 < result.pf / below(0) < 2


def test_the_published_assis_leaves_a_level_though_a_kink_keeps_it_unsure_of_called_points():
    problem = rel.problems.get("four_branch_rare").problem
    options = {"batch_size": 4, "max_calls": 150, "burn_in": 2}
    with quietly():
        result = rel.assis(KEY, problem, preset="paper", **options)
    assert len(result.history.threshold) > 2


def test_the_published_sser_is_not_ok_where_it_leaves_out_many_small_effects():
    weights = np.append([3.0, 2.0], np.full(148, 0.12)).astype(np.float32)
    weights /= np.linalg.norm(weights)
    problem = rel.Problem(lambda x: 3 - x @ weights, rel.Normal(0.0, 1.0, shape=150))
    options = {"n_per_domain": 40, "max_degree": 1, "n_replications": 50, "n_samples": 2000}
    with quietly():
        result = rel.sser(KEY, problem, preset="paper", **options)
    assert result.pf < 0.9 * tail(3) < tail(3) < result.interval()[1]
    assert result.status == rel.Status.POOR_SURROGATE


def test_the_published_sser_is_a_pure_embedding_that_stops_by_its_bootstrap():
    benchmark = rel.problems.get("four_branch")
    options = {"n_samples": 1000, "n_per_domain": 15, "max_degree": 2}
    result = rel.sser(KEY, benchmark.problem, preset="paper", **options)
    assert_finds(result, benchmark.reference_pf)
    boxes = result.partition
    n_boxes = len(boxes.share)
    assert result.n_calls == 30 * n_boxes
    assert len(result.surrogate.model.coefficients) == 2 * n_boxes - 1
    totals = boxes.probability @ boxes.replications
    bounds = result.history.low[-1], result.history.high[-1]
    np.testing.assert_allclose(np.quantile(totals, [0.025, 0.975]), bounds)
    # Equation 12, up to the chance covariance of 500 independent replications.
    assert boxes.probability**2 @ boxes.variance == pytest.approx(totals.var(), rel=0.2)
