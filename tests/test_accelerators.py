"""What can be known of a GPU's programs without one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from helpers import KEY, tail_problem, thorough
from jaxrel.studies import runners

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
    def arrays(key, problem):
        return jax.tree.leaves(method(key, problem))

    problem = problem_with_products(np.full(20, 0.05, np.float32))
    text = jax.export.export(jax.jit(arrays), platforms=["cuda"])(KEY, problem).mlir_module()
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
