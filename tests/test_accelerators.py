"""An accelerator's code and sizes, run on the CPU. See also test_devices.py and test_h100.py."""

import json
import subprocess
import sys
from functools import partial, reduce
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import jaxrel as rel
from helpers import KEY, U, assert_covers, assert_mean_is, quietly, tail, tail_problem, thorough
from jaxrel import cli
from jaxrel.mcmc.plan import level_plan
from jaxrel.methods.importance.plan import batch_plan
from jaxrel.model.batched import BatchedModel
from jaxrel.model.workload import largest_array
from jaxrel.runtime.registry import METHODS
from jaxrel.studies import runners
from jaxrel_kernels import moves, noise, selection
from jaxrel_kernels.batching import points_at_once
from jaxrel_kernels.counting import sums_by_label
from known_answers import CASES, are_identical

QUICK = ("the README's example", "a black box that uses JAX", "a dear g", "sis", "susi")
STREAM = np.array([3, 4], np.uint32)


def test_every_registered_method_has_a_known_answer():
    assert {name for name, x in METHODS.items() if x.__module__.startswith("jaxrel.")} < set(CASES)


@pytest.mark.parametrize("name", [x if x in QUICK else thorough(x) for x in CASES])
def test_a_plain_call_is_right_and_repeats_itself(name, on_accelerator):
    case = CASES[name]
    result = case.call(KEY)
    assert case.is_right(result)
    assert are_identical(result, case.call(KEY))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [
        *("estimate", "susi", "parameter_state", "line_sampling", "directional_sampling"),
        *("sorm", "update", "time_variant"),
    ],
)
def test_a_small_job_is_right_in_the_accelerators_own_code_too(name, on_accelerator):
    assert CASES[name].is_right(jax.jit(CASES[name].call)(KEY))


def test_the_readmes_command_gives_the_reference(on_accelerator, capsys):
    cli.main(["run", "oscillator", "--json"])
    assert json.loads(capsys.readouterr().out)["pf"] == pytest.approx(3.781e-7, rel=4 * 0.05)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (rel.subset_simulation, "four_branch"),
        thorough(rel.subset_simulation, "truss"),
        thorough(rel.sis, "four_branch"),
        thorough(rel.robust_susi, "hidden_branch"),
    ],
)
def test_the_accelerators_code_gives_the_references(method, name, on_accelerator):
    benchmark = rel.problems.get(name)
    with quietly():
        runs = rel.replicate(KEY, method, benchmark.problem, n_runs=400, n_samples=1000).runs
    assert_mean_is(runs.pf, benchmark.reference_pf, error=benchmark.reference_error, bias=0.02)
    assert_covers(runs, benchmark.reference_pf)


@pytest.mark.thorough
def test_large_batches_leave_the_error_bar_honest(on_accelerator):
    benchmark = rel.problems.get("four_branch")
    method = partial(rel.importance_sampling, target_cov=0.008)
    runs = rel.replicate(KEY, method, benchmark.problem, n_runs=100, runs_per_batch=1).runs
    assert_mean_is(runs.pf, benchmark.reference_pf, error=benchmark.reference_error)
    assert_covers(runs, benchmark.reference_pf)


@pytest.mark.parametrize("shape", [(1_000_000, 2), (20_001, 99)])
def test_normals_are_normal_and_uncorrelated(shape, on_accelerator):
    draws = np.asarray(noise.standard_normal(STREAM, shape, jnp.float32), np.float64).ravel()
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    assert stats.binomtest(int(np.sum(abs(draws) > 4)), draws.size, 2 * tail(4)).pvalue > 1e-3
    first, second = draws[:-1:2], draws[1::2]  # They share a block.
    for power in (1, 2):
        assert abs(np.corrcoef(first**power, second**power)[0, 1]) < 4 / np.sqrt(first.size)


def chains_on(g, backward):
    def evaluate(points):
        values = jax.vmap(g)(points)
        no = jnp.zeros(len(points), bool)
        return moves.Evaluation(values, no, no, values[:, None] < -1)

    starts = moves.Points(jnp.zeros((20, 3)), jnp.zeros(20), jnp.zeros((20, 1), bool))
    return moves.fill_by_chains(
        moves.beginning_with(starts, jnp.zeros((125, 3))),
        jnp.asarray(STREAM),
        evaluate,
        moves.conditional_sampling,
        lambda stream, states, candidates: candidates.values <= 0.1,
        when=True,
        spread=jnp.float32(0.6),
        starts=starts,
        first_row=20,
        n_steps=5,
        block_size=20,
        backward=backward,
    )


@pytest.mark.parametrize("backward", [False, True])
def test_chains_are_unrolled_for_a_cheap_g_alone_and_take_the_same_steps(backward, on_accelerator):
    models = {
        "cheap": lambda u: u[0],
        "with a loop": lambda u: jax.lax.fori_loop(0, 2, lambda _, x: -x, u[0]),
        "long": lambda u: reduce(lambda x, _: -x, range(2000), u[0]),
    }
    programs = {name: jax.jit(partial(chains_on, g, backward)) for name, g in models.items()}
    unrolled = [name for name, x in programs.items() if "scan" not in str(x.trace().jaxpr)]
    assert unrolled == ["cheap"]
    first, second = programs["cheap"](), programs["with a loop"]()
    assert 0 < first.is_new.sum() < 100
    for own, other in zip(first, second, strict=True):
        np.testing.assert_allclose(own, other, atol=1e-6)


@given(
    values=arrays(np.float32, 37, elements=st.floats(width=32, allow_nan=False)),
    rank=st.integers(1, 37),
)
def test_both_platforms_find_the_same_order_statistic(values, rank):
    ways = selection._by_sort, selection._by_secants
    found = [np.asarray(jax.jit(way)(values, np.int32(rank))) for way in ways]
    assert found[0].tobytes() == found[1].tobytes()
    assert found[0] == np.sort(values)[rank - 1]


@given(
    masses=arrays(np.float32, 50, elements=st.floats(2.0**-60, 2.0**60, width=32) | st.just(0)),
    labels=arrays(np.int32, 50, elements=st.integers(0, 6)),
)
def test_sums_by_label_are_accurate_and_the_same_in_any_order(masses, labels):
    add = partial(jax.jit(sums_by_label, static_argnums=2), n_labels=8)
    found = np.asarray(add(labels, masses))
    np.testing.assert_allclose(found, np.bincount(labels, masses, 8), rtol=50 * 50 / 2**30 + 1e-6)
    assert found.tobytes() == np.asarray(add(labels[::-1], masses[::-1])).tobytes()


def test_both_platforms_give_a_curve_the_same_error_bar(monkeypatch):
    problem = rel.Problem(
        lambda R, S: R - S, {"R": rel.Normal(7.0, 0.8), "S": rel.Normal(3.0, 0.6)}
    )
    result = rel.susi(KEY, problem, variable="R")
    with_cpu = result.interval_for(rel.Normal(6.0, 0.7))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    with_accelerator = jax.jit(lambda own: own.interval_for(rel.Normal(6.0, 0.7)))(result)
    jax.clear_caches()
    np.testing.assert_allclose(with_accelerator, with_cpu, rtol=1e-4)


def test_batches_of_runs_are_wide_and_fit_in_memory(on_accelerator, monkeypatch):
    def batch_size(memory, runs_per_batch=None):
        monkeypatch.setattr(runners, "device_memory", lambda: memory)
        runner = runners.Compiled(rel.subset_simulation, KEY, tail_problem(4), 1000, runs_per_batch)
        return runner.shared[0].size

    assert 1 < batch_size(2e7) < 2e7 / 40_000 / 3 < batch_size(16e9)
    assert batch_size(16e9, 250) == 250


def test_all_chains_of_a_large_run_move_together(on_accelerator):
    plan = level_plan(100, False, n_samples=2 * 10**6)
    assert plan.chains_at_once == plan.n_chains > points_at_once(100)


@pytest.mark.parametrize(
    ("method", "scatter"),
    [
        (partial(rel.monte_carlo, n_samples=300_000, batch_size=100_000), 0.02),
        thorough(rel.importance_sampling, 0.06),
    ],
)
def test_samples_that_are_kept_all_at_once_give_the_derivative(method, scatter, on_accelerator):
    def log_pf(beta):
        result = method(KEY, tail_problem(beta))
        return result.log_pf, result.failure_samples["u"]

    slope, failures = jax.grad(log_pf, has_aux=True)(2.5)
    assert slope == pytest.approx(-stats.norm.pdf(2.5) / tail(2.5), rel=4 * scatter)
    assert failures.min() >= 2.5
    assert len(np.unique(failures)) > 500


def test_importance_sampling_takes_larger_batches_for_more_samples(on_accelerator):
    def size(problem, target_cov, **options):
        return batch_plan(problem, target_cov=target_cov, max_calls=None, **options).batch_size

    problem = rel.problems.get("oscillator").problem
    assert [size(problem, cov) for cov in (None, 0.05, 0.01)] == [2000, 2000, 10_000]
    assert size(problem, None, n_samples=10**6) == size(problem, 1e-3, n_samples=10**6) == 200_000
    assert 200_000 < size(problem, 1e-3) == size(problem, 1e-4) < 2**24 / 64
    assert size(rel.Problem(rel.BlackBox(abs), U), 1e-3) == 2000  # Each call may be dear.
    with jax.default_device("cpu"):
        assert size(problem, 1e-3) == 2000


@pytest.mark.parametrize(
    "method", [rel.monte_carlo, partial(rel.subset_simulation, n_samples=2 * 10**6)]
)
def test_blocks_are_sized_by_the_arrays_that_g_makes(method, on_accelerator):
    program = jax.make_jaxpr(method)(KEY, rel.problems.get("frame").problem).jaxpr
    assert 2**27 < largest_array(program) <= 2**29


def test_an_array_that_all_points_share_does_not_shrink_the_blocks(on_accelerator):
    weights = np.ones((1000, 1000), np.float32)
    problem = rel.Problem(lambda u: 3 - u * jnp.sin(weights).mean(), U)
    assert BatchedModel(problem).most_points > 10**6


def test_g_in_parts_gives_the_same_result(monkeypatch):
    problem = rel.Problem(
        lambda u: 2 - jnp.outer(u, u).sum() ** 0.5 / 3, rel.Normal(0.0, 1.0, shape=9)
    )
    whole = jax.jit(lambda: rel.monte_carlo(KEY, problem, n_samples=3001))()
    monkeypatch.setattr("jaxrel.model.batched._MOST_NUMBERS_IN_ARRAY", 81 * 100)
    jax.clear_caches()
    in_parts = jax.jit(lambda: rel.monte_carlo(KEY, problem, n_samples=3001)).trace()
    assert "f32[3001,9,9]" not in str(in_parts.jaxpr)
    assert in_parts.lower().compile()().pf == whole.pf


@pytest.mark.thorough
def test_the_benchmark_for_a_gpu_runs_at_small_sizes(tmp_path):
    script = Path(__file__).parent.parent / "benchmarks" / "device.py"
    printed = subprocess.check_output([sys.executable, script, "--small"], cwd=tmp_path, text=True)
    assert "12 of 12 rows passed" in printed
