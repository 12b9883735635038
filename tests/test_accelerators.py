"""What can be known of a GPU's programs without one."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import export

import jaxrel as rel
from helpers import KEY, assert_covers, assert_mean_is, quietly, tail_problem, thorough
from jaxrel import x64
from jaxrel.compiling.program import forget_programs
from jaxrel.model.problem import traced
from jaxrel.studies import runners
from jaxrel.tracing import jaxprs
from jaxrel_kernels import selection
from jaxrel_kernels.batching import on_cpu

FIELD = rel.RandomField(rel.Normal(0.0, 1.0), np.linspace(0, 1, 20), correlation_length=0.5)


def problem_with_products(weights):
    inputs = {"R": rel.LogNormal(mean=9.0, cov=0.1), "S": rel.Gumbel(mean=2.0, std=0.3)}
    return rel.Problem(
        lambda x: x["R"] - x["S"] - weights @ x["field"] - x["t"],
        inputs | {"field": FIELD, "t": rel.Normal(0.0, 1.0)},
        correlation={("R", "S"): 0.3},
    )


def gradient(key, problem):
    return jax.grad(lambda w: rel.subset_simulation(key, problem_with_products(w)).log_pf)(
        problem.inputs["t"].mean + jnp.full(20, 0.05)
    )


@pytest.fixture
def on_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.parametrize(
    "method",
    [
        rel.subset_simulation,
        lambda key, problem: rel.susi(key, problem, variable="t"),
        lambda key, problem: rel.sis(key, problem, proposal="mixture"),
        gradient,
        lambda key, problem: rel.replicate(key, rel.subset_simulation, problem, n_runs=1000),
        thorough(rel.estimate),
        thorough(lambda _, problem: rel.sorm(problem)),
        thorough(rel.line_sampling),
        thorough(rel.directional_sampling),
    ],
    ids=["subset", "susi", "sis", "gradient", "replicate", "estimate", "sorm", "lines", "rays"],
)
def test_the_loop_lowers_for_cuda_without_callbacks_or_low_precision(method, on_accelerator):
    def leaves(key, problem):
        return jax.tree.leaves(method(key, problem))

    problem = problem_with_products(np.full(20, 0.05, np.float32))
    text = export.export(jax.jit(leaves), platforms=["cuda"])(KEY, problem).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo.(send|recv|outfeed)", text)
    products = re.findall(r"stablehlo.dot_general .*", text)
    assert products
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []


def test_a_precision_that_the_user_chose_stands():
    problem = rel.Problem(lambda u: 3 - u @ jnp.ones(3), rel.Normal(0.0, 1.0, shape=3))
    with jax.default_matmul_precision("tensorfloat32"):
        program = str(jax.make_jaxpr(rel.monte_carlo)(KEY, problem))
    assert "Precision.HIGH," in program
    assert "HIGHEST" not in program


def test_batches_of_runs_are_wide_and_fit_in_memory(on_accelerator, monkeypatch):
    def batch_size(memory, runs_per_batch=None):
        monkeypatch.setattr(runners, "device_memory", lambda: memory)
        runner = runners.Compiled(rel.subset_simulation, KEY, tail_problem(4), 1000, runs_per_batch)
        return runner.shared[0].size

    assert 1 < batch_size(2e7) < 2e7 / 40_000 / 3 < batch_size(16e9)
    assert batch_size(16e9, 250) == 250


def has_fixed_count(loop):
    """Its condition compares a counter with a constant, and does nothing else."""
    names = [each.name for each in loop.regions[0].blocks[0].operations]
    names = [name.removeprefix("stablehlo.") for name in names]
    compared = loop.regions[0].blocks[0].operations[-2].operands
    is_to_constant = any("stablehlo.constant" in str(operand) for operand in compared)
    return set(names) <= {"constant", "compare", "return"} and is_to_constant


def loops_within(operation):
    for region in operation.regions:
        for block in region.blocks:
            for inner in block.operations:
                yield from [inner] * (inner.operation.name == "stablehlo.while")
                yield from loops_within(inner)


@pytest.mark.parametrize(
    "method",
    [
        rel.subset_simulation,
        lambda key, problem: rel.subset_simulation(key, problem, n_samples=100_003, p0=0.2),
        rel.sis,
    ],
    ids=["subset", "in blocks with a remainder", "sis"],
)
def test_only_the_loop_over_levels_waits_for_the_host_on_a_gpu(method):
    problem = problem_with_products(np.full(20, 0.05, np.float32))
    program = jax.jit(lambda key: method(key, problem).log_pf).trace(KEY)
    module = program.lower(lowering_platforms=("cuda",)).compiler_ir()
    loops = list(loops_within(module.operation))
    assert len(loops) > 3
    assert sum(not has_fixed_count(loop) for loop in loops) == 1


@pytest.fixture
def accelerator_code(on_accelerator, monkeypatch):
    """Programs are known by their device, which is still the CPU, so none may be reused."""
    monkeypatch.setenv("JAXREL_CACHE", "off")
    jax.clear_caches()
    forget_programs()
    yield
    jax.clear_caches()
    forget_programs()


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (rel.subset_simulation, "four_branch"),
        thorough(rel.subset_simulation, "truss"),
        thorough(rel.sis, "four_branch"),
        thorough(rel.robust_susi, "hidden_branch"),
    ],
)
def test_the_accelerators_code_gives_the_references(method, name, accelerator_code):
    benchmark = rel.problems.get(name)
    with quietly():
        runs = rel.replicate(KEY, method, benchmark.problem, n_runs=400, n_samples=1000).runs
    assert_mean_is(runs.pf, benchmark.reference_pf, error=benchmark.reference_error, bias=0.02)
    assert_covers(runs, benchmark.reference_pf)


@given(
    values=arrays(np.float32, 37, elements=st.floats(width=32, allow_nan=False)),
    rank=st.integers(1, 37),
)
def test_both_platforms_find_the_same_order_statistic(values, rank):
    ways = selection._by_sort, selection._by_secants
    found = [np.asarray(jax.jit(way)(values, np.int32(rank))) for way in ways]
    assert found[0].tobytes() == found[1].tobytes()
    assert found[0] == np.sort(values)[rank - 1]


def test_no_float_is_scattered_on_the_way_to_cov():
    problem = traced(tail_problem(3))
    program = jax.make_jaxpr(lambda key: rel.subset_simulation(key, problem).cov)(KEY)
    steps = [step for _, step in jaxprs.equations(program)]
    kinds = {
        step.outvars[0].aval.dtype.kind for step in steps if "scatter-add" in str(step.primitive)
    }
    assert kinds == {"i"}


def test_float64_work_leaves_a_tpu_for_the_cpu(monkeypatch):
    with x64.float64():
        assert jax.config.jax_default_device is None
    monkeypatch.setattr(x64, "default_device", lambda: types.SimpleNamespace(platform="tpu"))
    seen = []

    def g(u):
        seen.append(jax.config.jax_default_device)
        return 2 - u

    problem = rel.Problem(rel.BlackBox(g), rel.Normal(0.0, 1.0))
    rel.monte_carlo(KEY, problem, n_samples=1000)
    rel.active_kriging(KEY, problem, n_samples=1000, target_cov=0.25)
    assert set(seen) == {jax.devices("cpu")[0]}


def test_the_default_device_decides_the_platforms_settings(on_accelerator):
    assert not on_cpu()
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert on_cpu()
