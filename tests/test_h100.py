"""Programs compiled for an H100, which XLA can do without a card."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import h100
import jaxrel as rel
from helpers import KEY
from jaxrel.tracing import jaxprs
from known_answers import CASES

pytestmark = [pytest.mark.h100, pytest.mark.usefixtures("on_accelerator")]

FIELD = rel.RandomField(rel.Normal(0.0, 1.0), np.linspace(0, 1, 20), correlation_length=0.5)
WEIGHTS = np.full(20, 0.05, np.float32)


def problem_with_products(weights=WEIGHTS, is_correlated=True):
    inputs = {"R": rel.LogNormal(mean=9.0, cov=0.1), "S": rel.Gumbel(mean=2.0, std=0.3)}
    return rel.Problem(
        lambda x: x["R"] - x["S"] - weights @ x["field"] - x["t"],
        inputs | {"field": FIELD, "t": rel.Normal(0.0, 1.0)},
        correlation={("R", "S"): 0.3} if is_correlated else None,
    )


def gradient(key):
    return jax.grad(lambda w: rel.subset_simulation(key, problem_with_products(w)).log_pf)(WEIGHTS)


PROGRAMS = {name: case.call for name, case in CASES.items() if case.has_jit} | {
    "a gradient": gradient,
    "estimate": lambda key: rel.estimate(key, problem_with_products()),
    "sis": lambda key: rel.sis(key, problem_with_products(), proposal="mixture"),
    # In second derivatives, JAX forgets that a copula's members are distinct.
    "sorm": lambda key: rel.sorm(problem_with_products(is_correlated=False)),
}


def adds_floats_in_no_order(step):
    if step.primitive.name != "scatter-add" or step.params["unique_indices"]:
        return False
    return jnp.issubdtype(step.outvars[0].aval.dtype, jnp.floating)


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_compiles_without_callbacks_low_precision_or_unordered_sums(name):
    program = jax.jit(lambda key: jax.tree.leaves(PROGRAMS[name](key)))
    steps = [step for _, step in jaxprs.equations(program.trace(KEY).jaxpr)]
    assert not any(map(adds_floats_in_no_order, steps))
    precisions = {step.params["precision"] for step in steps if "dot_" in step.primitive.name}
    assert precisions <= {(jax.lax.Precision.HIGHEST,) * 2}
    text = h100.compiled_text(program)
    assert " while(" in text
    assert not re.search(r'custom_call_target="\w*(callback|lapack)| (send|recv|outfeed)\(', text)


@pytest.mark.parametrize(
    ("name", "output", "most_passes"),
    [
        ("linear", "pf", 5),
        ("oscillator", "pf", 8),
        ("linear", "The whole result", 5),
        ("oscillator", "The whole result", 9),  # The error bar's tables count for much at d = 8.
    ],
)
def test_a_level_takes_few_kernels_one_wait_and_little_traffic(name, output, most_passes):
    launches, host_waits, passes = h100.subset_level(name, output)
    assert launches <= 70
    assert host_waits == 1
    assert 2 < passes <= most_passes


def test_a_level_in_blocks_with_a_remainder_waits_once_too():
    problem = rel.problems.get("linear").problem
    options = {"n_samples": 2_000_003, "p0": 0.2, "chain_length": 5}
    text = h100.compiled_text(lambda key: rel.subset_simulation(key, problem, **options).pf)
    assert h100.cost_of_a_level(text).host_waits == 1
