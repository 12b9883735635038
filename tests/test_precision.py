"""A model in SI units is not wrong because JAX defaults to float32."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, U, compilations, quietly, recording, tail, thorough
from jaxrel.model.precision import examined
from jaxrel.model.problem import has_black_box


def fatigue(stress=80e6, cycles=1e7):
    """pf = 8.399e-2. The curve's constant, 1e39, is beyond float32."""
    inputs = {
        "D": rel.Normal(1.0, 0.2),
        "S": rel.LogNormal(mean=stress, cov=0.1),
        "k": rel.Normal(39.0, 0.2),
    }
    return rel.Problem(lambda x: x["D"] - cycles * (x["S"] ** 4 / 10 ** x["k"]), inputs)


def large_constant():
    inputs = {
        "D": rel.LogNormal(mean=1.0, cov=0.3),
        "S": rel.LogNormal(mean=30e6, cov=0.15),
        "K": rel.LogNormal(mean=1e46, cov=0.5),
    }
    return rel.Problem(lambda x: x["D"] - 1e7 * x["S"] ** 5 / x["K"], inputs)


# Each has pf = Φ(−3).
BEYOND_FLOAT32 = {
    "difference": rel.Problem(lambda x: 1e8 + 3 - x, rel.Normal(1e8, 1.0)),
    "underflow": rel.Problem(lambda u: (3 - u) * 1e-30 * 1e-30, U),
    "overflow in the tail": rel.Problem(lambda u: 105 - jnp.log(jnp.exp(35 * u) + 1), U),
    "array": rel.Problem(lambda u: 3 - (np.full(2, 5e-51) * u).sum() * 1e25 * 1e25, U),
    "integer": rel.Problem(lambda u: 3 * 210_000_000_000 - 210_000_000_000 * u, U),
    "constant": rel.Problem(lambda x: 3 - x["u"] * x["c"] / 1e40, {"u": U, "c": 10**40}),
}


def covers(result, truth):
    low, high = result.interval(0.999)
    return low <= truth <= high < 3 * low


@pytest.mark.parametrize(
    "method",
    [
        rel.subset_simulation,
        lambda key, problem: rel.replicate(key, rel.monte_carlo, problem, n_runs=2, n_samples=9999),
        thorough(rel.estimate),
        thorough(rel.sis),
        thorough(lambda key, problem: rel.susi(key, problem, variable="D")),
    ],
)
def test_a_model_that_overflows_is_run_in_float64_and_says_so(method):
    with pytest.warns(rel.PrecisionWarning, match="this run is in float64"):
        result = method(KEY, fatigue())
    assert result.ok
    assert covers(result, 8.399e-2)
    assert "float64" in str(result)
    assert not jax.config.jax_enable_x64


def test_a_legal_number_beyond_float32_gives_the_right_answer():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = rel.subset_simulation(KEY, large_constant(), n_samples=50_000)
    assert [(each.category, each.filename) for each in caught] == [(rel.PrecisionWarning, __file__)]
    assert covers(result, 5.03e-5)
    assert np.median(result.failure_samples["K"]) > 1e44


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxrel.PrecisionWarning")
def test_a_result_in_float64_serves_other_methods():
    first = rel.form(large_constant())
    assert float(first.pf) == pytest.approx(5.03e-5, rel=0.01)  # g = 0 is a plane.
    assert covers(rel.importance_sampling(KEY, large_constant(), start=first), 5.03e-5)


@pytest.mark.thorough
def test_a_surrogate_calls_g_in_float64():
    assert covers(rel.active_kriging(KEY, fatigue()), 8.399e-2)


@pytest.mark.parametrize("name", BEYOND_FLOAT32)
def test_any_loss_that_moves_the_limit_state_is_seen(name):
    with pytest.warns(rel.PrecisionWarning):
        assert covers(rel.monte_carlo(KEY, BEYOND_FLOAT32[name]), tail(3))


def test_a_model_that_reports_its_calls_is_checked_without_them():
    seen = []
    problem = rel.Problem(recording(lambda x: 1e8 + 1 - x, seen), rel.Normal(1e8, 1.0))
    assert examined(problem).is_widened
    jax.effects_barrier()
    assert seen == []


def test_a_run_in_steps_keeps_the_precision_that_it_began_in():
    sampler = rel.MonteCarloSampler(fatigue(), n_samples=20_000, batch_size=10_000)
    with pytest.warns(rel.PrecisionWarning):
        state, _ = sampler.init(KEY)
    state, samples = sampler.step(jax.random.key(1), state)
    assert samples.values.dtype == np.float64
    assert covers(sampler.result(state), 8.399e-2)


HARMLESS = {
    "logistic": lambda u: 0.5 - 1 / (1 + jnp.exp(-200 * (u - 3))),
    "unused branch": lambda u: jnp.where(u < 50, 3 - u, jnp.exp(100 + u)),
    "steps": lambda u: jnp.ceil(3 - u),
    "large units": lambda u: 1e30 * (3 - u),
    "small units": lambda u: 1e-30 * (3 - u),
    "infinite": lambda u: jnp.where(u > 3, -jnp.inf, 2 * jnp.inf * (1 + u**2)),
    "own noise": lambda u: 3 - u + jax.random.normal(jax.random.key(1)),
    "own key": lambda u: 3 - u + 0 * jax.random.normal(KEY),
    "float32 loop": lambda u: jax.lax.fori_loop(0, 3, lambda _, x: x + 1 - u / 3, jnp.float32(0)),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_there_is_no_false_alarm_outside_a_trace_or_inside(name):
    model = examined(rel.Problem(HARMLESS[name], U))
    assert not model.is_widened
    assert not model.is_imprecise

    def is_imprecise(mean):
        return examined(rel.Problem(HARMLESS[name], rel.Normal(mean, 1.0))).is_imprecise

    assert not jax.jit(is_imprecise)(0.0)


@pytest.mark.thorough
@pytest.mark.parametrize("name", rel.problems.names())
def test_the_catalogue_needs_no_float64(name):
    problem = rel.problems.get(name).problem
    assert examined(problem).is_widened == has_black_box(problem)


def test_inside_a_trace_a_status_says_so():
    def status(key, problem):
        return rel.monte_carlo(key, problem, n_samples=100).status

    low = rel.Status.LOW_PRECISION
    with quietly():
        for problem in (fatigue(), BEYOND_FLOAT32["difference"]):
            assert jax.jit(lambda key, own=problem: status(key, own))(KEY) == low
        assert jax.jit(lambda cycles: status(KEY, fatigue(cycles=cycles)))(1e7) == low
        assert jax.jit(status)(KEY, fatigue()) == low
    with jax.enable_x64(True):
        assert jax.jit(status)(KEY, fatigue()) == rel.Status.OK


def test_new_values_are_checked_anew_without_compiling():
    def is_widened(mean):
        problem = rel.Problem(lambda x: x["c"] - x["X"], {"c": mean + 3, "X": rel.Normal(mean, 1)})
        return examined(problem).is_widened

    assert not is_widened(1.0)
    with compilations() as compiled:
        assert is_widened(1e8)
        assert not is_widened(2.0)
    assert compiled == []


@pytest.mark.thorough
def test_each_point_of_a_sweep_gets_the_precision_that_it_needs():
    def problem_for(mean):
        return rel.Problem(lambda x: mean + 2 - x, rel.Normal(mean, 1.0))

    options = {"n_runs": 2, "n_samples": 20_000}
    with pytest.warns(rel.PrecisionWarning):
        found = rel.sweep(KEY, rel.monte_carlo, problem_for, {"mean": [1.0, 1e8]}, **options)
    assert [study.log_pf.dtype for study in found.studies] == [np.float32, np.float64]
    assert all(covers(study, tail(2)) for study in found.studies)


@pytest.mark.thorough
def test_a_design_is_searched_in_float64_if_its_model_needs_it():
    def problem_for(margin):
        return rel.Problem(lambda load: 1e8 + margin - load, rel.Normal(1e8, 1.0))

    options = {"target_beta": 3, "bounds": (1, 6), "check": rel.subset_simulation, "n_steps": 60}
    with pytest.warns(rel.PrecisionWarning):
        design = rel.optimise_design(KEY, problem_for, lambda margin: margin, 4.0, **options)
    assert design.ok
    assert float(design.parameters) == pytest.approx(3, abs=0.05)
