"""Models that XLA would get wrong as they stand."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.tracing import repairs
from jaxrel.tracing.trace import Trace


def test_an_arctangent_is_right_under_the_compiler_options_that_users_have():
    script = (
        "import jax, jaxrel as rel; problem = rel.problems.get('retaining_wall').problem; "
        "print(float(rel.monte_carlo(jax.random.key(0), problem, n_samples=200_000).pf))"
    )
    # The options that make the other tests compile faster also hide the fault.
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    found = float(subprocess.check_output([sys.executable, "-c", script], env=plain))
    truth = rel.problems.get("retaining_wall").reference_pf
    assert found == pytest.approx(truth, abs=4 * (truth / 200_000) ** 0.5)


@pytest.mark.skipif(not repairs._IS_FAULTY, reason="This jaxlib needs no repair.")
def test_a_repaired_function_has_the_same_values_and_slopes(precision):
    def function(x):
        looped = jax.lax.fori_loop(0, 2, lambda _, y: jnp.arctan(y), x)
        return looped + jax.lax.cond(x > 0, jnp.arctan, lambda y: jnp.arctan2(y, 1.0), 3 * x)

    trace = Trace.of(function, jnp.zeros(()))
    assert "atan" not in trace.operations.primitives
    for x in jnp.array([-2.0, 0.0, 0.3, 1e20]):
        found, expected = (jax.value_and_grad(each)(x) for each in (trace, function))
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-30)
