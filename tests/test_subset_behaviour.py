"""Subset simulation's results, statuses, options and life under JAX's transformations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from helpers import (
    KEY,
    U,
    compilations,
    many_runs,
    memory_of,
    quietly,
    recording,
    tail,
    tail_problem,
)
from jaxrel.methods.subset_simulation import SubsetSimulation


def run(problem, key=KEY, **options):
    return rel.subset_simulation(key, problem, **{"n_samples": 1000, **options})


def is_plausible(result, truth):
    return np.all(np.abs(np.log(result.pf / truth)) < 4 * np.asarray(result.cov))


def test_the_history_of_levels():
    result = run(tail_problem(4))
    n_levels = int(result.n_levels)
    assert (n_levels, result.n_calls, result.status) == (5, 1000 + 4 * 900, rel.Status.OK)
    assert result.beta == pytest.approx(4, abs=0.3)
    for name in (
        "thresholds",
        "level_probabilities",
        "acceptance_rates",
        "correlation_factors",
        "spreads",
    ):
        assert np.array_equal(np.isnan(getattr(result, name)), np.arange(30) >= n_levels)
    thresholds = result.thresholds[:n_levels]
    assert np.all(np.diff(thresholds) < 0)
    assert thresholds[-1] == 0
    np.testing.assert_allclose(
        result.cdf(thresholds), result.level_probabilities[:n_levels], rtol=1e-5
    )
    assert result.cdf(0.0) == pytest.approx(float(result.pf), rel=1e-5)
    assert np.all(np.diff(result.cdf(np.linspace(0, 12, 500))) >= 0)
    np.testing.assert_array_equal(result.cdf([-9, 99, np.inf]), [np.nan, 1, 1])
    assert np.all(np.abs(result.acceptance_rates[2:n_levels] - 0.34) < 0.1)


def test_a_level_checked_by_hand_through_init_and_step():
    stepper = rel.SubsetSampler(tail_problem(4), n_samples=1000)
    first, samples = stepper.init(KEY)
    assert set(first.seed_values.tolist()) == set(np.sort(samples.values)[:99].tolist())
    second, samples = stepper.step(jax.random.key(1), first)
    np.testing.assert_allclose(samples.values, 4 - samples.points[:, 0], atol=1e-6)
    assert samples.values.max() <= first.threshold

    chains = np.asarray(samples.values).reshape(10, 100)
    inside = chains <= float(second.threshold)
    share = inside.mean()
    assert np.exp(second.log_probability) == pytest.approx(0.099 * share, rel=1e-5)
    # Au and Beck's formula, lag by lag.
    rho = [
        (np.mean(inside[k:] & inside[:-k]) - share**2) / (share - share**2) for k in range(1, 10)
    ]
    result = stepper.result(second)
    assert result.correlation_factors[1] == pytest.approx(
        2 * (1 - np.arange(1, 10) / 10) @ rho, rel=1e-3
    )
    assert result.acceptance_rates[1] == pytest.approx(np.mean(chains[1:] != chains[:-1]))
    assert not result.ok

    state = second
    while not state.done:
        state, _ = stepper.step(jax.random.key(int(state.n_steps)), state)
    assert is_plausible(stepper.result(state), tail(4))


def test_the_posterior_is_the_thesis_formula():
    result = run(tail_problem(2))
    size, last = 1000 / (1 + float(result.correlation_factors[1])), float(result.pf) / 0.099
    first_moment = 100 / 1001 * last
    second_moment = first_moment * 101 / 1002 * (last * size + 1) / (size + 1)
    alpha = first_moment * (first_moment - second_moment) / (second_moment - first_moment**2)
    expected = {"alpha": alpha, "beta": alpha * (1 / first_moment - 1), "low": 0, "high": 1}
    assert result.posterior().parameters == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "first", "later"),
    [
        ({"n_samples": 205}, 205, 180),
        ({"n_samples": 200, "reuse_seeds": False, "adaptive": False}, 200, 200),
    ],
)
def test_g_sees_physical_points_and_every_call_is_counted(options, first, later):
    seen = []
    result = run(rel.Problem(recording(lambda x: 2.999 - x, seen), rel.Uniform(2, 3)), **options)
    jax.effects_barrier()
    assert len(seen) == result.n_calls == first + later * (int(result.n_levels) - 1)
    assert 2 <= min(seen) < max(seen) <= 3
    assert np.all(result.failure_samples >= 2.999)
    assert is_plausible(result, 1e-3)
    assert (result.spreads[1] == result.spreads[2]) == ("adaptive" in options)


@pytest.mark.thorough
def test_failure_samples_are_physical_and_in_the_order_written():
    inputs = {"x": rel.Normal(10, 2), "c": 16, "ignored": rel.Gamma(mean=1, cov=1, shape=2)}
    result = run(rel.Problem(lambda x: x["c"] - x["x"], inputs))
    samples = result.failure_samples
    assert [(name, x.shape) for name, x in samples.items()] == [
        ("x", (100,)),
        ("ignored", (100, 2)),
    ]
    assert samples["x"].min() >= 16
    assert is_plausible(result, 1.3499e-3)


def test_common_failure_takes_one_level():
    certain, common = run(tail_problem(-100)), run(tail_problem(1))
    assert (certain.pf, certain.cov, certain.ok, certain.n_calls) == (1, 0, True, 1000)
    assert certain.interval() == pytest.approx((0.025**0.001, 1))
    assert (common.n_levels, common.n_calls) == (1, 1000)
    assert is_plausible(common, 0.15866)


@pytest.mark.parametrize(
    ("g", "dist", "bound"),
    [
        (lambda u: 1 + u**2, U, 1e-3),
        (lambda x: 2 - x, rel.Uniform(0, 1), 1e-6),
        (lambda u: 1, U, 4e-3),
    ],
    ids=["parabola", "bounded", "constant"],
)
def test_impossible_failure_ends_with_a_bound(g, dist, bound):
    with pytest.warns(rel.ReliabilityWarning, match="impossible") as caught:
        result = run(rel.Problem(g, dist))
    assert caught[0].filename == __file__
    assert result.status == rel.Status.STALLED
    assert np.isnan([result.pf, result.beta, result.failure_samples[0]]).all()
    low, high = result.interval()
    assert low == 0 < high < bound
    assert "STALLED" in str(result)


@pytest.mark.parametrize(
    ("options", "status"),
    [({"max_levels": 3}, rel.Status.MAX_LEVELS), ({"max_calls": 3699}, rel.Status.MAX_CALLS)],
)
def test_a_spent_budget_is_not_convergence(options, status):
    with pytest.warns(rel.ReliabilityWarning, match=next(iter(options))):
        result = run(tail_problem(5), **options)
    assert (result.status, result.n_calls) == (status, 2800)
    assert np.isnan(result.pf)
    assert tail(5) < result.interval()[1] < 3e-3


def test_nan_is_never_silent():
    problem = rel.Problem(lambda u: jnp.where(u[1] > 3, jnp.nan, 3 - u[0]), [U, U])
    with pytest.warns(rel.ReliabilityWarning, match="on_nan"):
        result = run(problem, n_samples=20_000)
    assert result.status == rel.Status.MODEL_NAN
    assert result.n_nan > 0
    assert is_plausible(result, 2 * tail(3))


@pytest.mark.parametrize("n_samples", [10, 20])
@pytest.mark.thorough
def test_tiny_runs_give_a_number_or_a_status(n_samples):
    with quietly():
        runs = many_runs(tail_problem(3), 2000, n_samples).runs
    assert np.all(runs.cov > 0)
    assert np.all(np.isfinite(runs.pf) | ~runs.ok)
    assert np.mean(runs.ok) < 0.5
    low, high = runs.interval()
    assert np.all((low >= 0) & (low < high) & (high <= 1))


def test_the_same_key_gives_the_same_result_and_nothing_recompiles():
    first, keys = run(tail_problem(4)), [jax.random.key(0), jax.random.key(1)]
    with compilations() as compiled:
        again, other = (run(tail_problem(4), key) for key in keys)
        run(tail_problem(3))
    assert compiled == []
    assert again.log_pf == first.log_pf != other.log_pf


def test_raw_and_other_keys_work():
    raw = rel.monte_carlo(jax.random.PRNGKey(0), tail_problem(1), n_samples=1000)
    assert raw.pf == rel.monte_carlo(KEY, tail_problem(1), n_samples=1000).pf
    other = rel.monte_carlo(jax.random.key(0, impl="rbg"), tail_problem(1), n_samples=1000)
    assert is_plausible(other, tail(1))


def test_jit_and_vmap_over_keys_and_parameters():
    def one(key, beta):
        result = run(tail_problem(beta), key)
        return result, result.interval()

    keys, betas = jax.random.split(KEY, 3), jnp.array([1.0, 3.0, 5.0])
    results, (low, high) = jax.jit(jax.vmap(one))(keys, betas)
    for i in range(3):
        alone = run(tail_problem(betas[i]), keys[i])
        assert (results.n_calls[i], results.status[i]) == (alone.n_calls, alone.status)
        together = results.pf[i], results.cov[i], low[i], high[i]
        np.testing.assert_allclose(together, (alone.pf, alone.cov, *alone.interval()), rtol=1e-3)
    assert "3 of 3" in str(results)


@pytest.mark.thorough
def test_vmap_over_a_value_that_g_closes_over():
    betas = np.array([2.0, 4.0])
    results = jax.vmap(lambda beta: run(rel.Problem(lambda u: beta - u, U)))(betas)
    assert is_plausible(results, tail(betas))


@pytest.mark.parametrize("method", [rel.monte_carlo, rel.subset_simulation])
def test_an_illegal_traced_parameter_sets_a_status(method):
    def one(std):
        return method(KEY, rel.Problem(lambda x: 1 - x, rel.Normal(0.0, std)), n_samples=1000)

    results = jax.vmap(one)(jnp.array([1.0, -1.0]))
    assert results.status.tolist() == [rel.Status.OK, rel.Status.INVALID_PARAMETER]
    assert np.isnan(results.pf[1])
    assert [end[1] for end in results.interval()] == [0, 1]


def test_memory_is_under_three_numbers_an_input_and_sample():
    problem = rel.problems.get("linear").problem
    memory = memory_of(SubsetSimulation.of(problem, n_samples=1_000_000), problem)
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < 2 * 1e6 * 100 * 4


def test_results_are_immutable_and_print_as_tables():
    result = run(tail_problem(4))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.cov = 0
    assert f"{result.pf:.3e}" in str(result)
    assert f"{result.pf:.3e}</td>" in result._repr_html_()
    with pytest.raises(ValueError, match="level"):
        result.interval(95)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"p0": 1.5}, "p0"),
        ({"p0": float("nan")}, "p0"),
        ({"n_samples": 0}, "n_samples"),
        ({"n_samples": 100.5}, "n_samples"),
        ({"n_samples": "100"}, "n_samples"),
        ({"n_samples": 10**13}, "n_samples.*GB.*replicate"),
        ({"chain_length": 1}, "chain_length"),
        ({"max_levels": 0}, "max_levels"),
        ({"max_calls": 10}, "max_calls"),
        ({"spread": 0}, "spread"),
        ({"kernel": "metropolos"}, "Did you mean 'metropolis'"),
        ({"kernel": lambda key, point: point}, "kernel"),
        ({"kernel": lambda key, point, spread: spread}, "kernel"),
        ({"adaptive": "yes"}, "adaptive"),
        ({"progress": "yes"}, "progress"),
        ({"bias_correction": "effective", "drop_threshold_seeds": False}, "drop_threshold_seeds"),
        ({"n_sample": 100}, "n_sample"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"key": jax.random.split(KEY)}, "single key"),
    ],
)
def test_bad_options_are_named_before_any_call(options, words):
    calls = []
    with pytest.raises((TypeError, ValueError, MemoryError), match=words):
        run(rel.Problem(calls.append, U), **options)
    assert calls == []
