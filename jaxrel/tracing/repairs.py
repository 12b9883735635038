"""Keeping a model clear of a known fault in XLA.

On a CPU, jaxlib 0.10.2 and 0.11.1 give wrong values for a vectorised arctangent, silently, and
depending on the processor and on the code around it (issue 39352 of JAX). XLA takes that path for
atan2(y, 1), which is also how it writes atan. With both arguments scaled, it calls the C library
instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array
from jax.extend.core import JaxprEqn

from jaxrel.tracing import jaxprs

_IS_FAULTY = jaxlib.version.__version_info__ < (0, 12, 2)  # the first that we know to be sound
_SCALE = 0.9375  # No usual literal becomes 1 when it is multiplied by this.


def repaired(jaxpr: Any) -> Any:
    """A jaxpr that computes the same, also where XLA would not have."""
    return jaxprs.rewritten(jaxpr, _is_arctangent, _repaired_equation) if _IS_FAULTY else jaxpr


def _is_arctangent(equation: Any) -> bool:
    is_named = equation.primitive.name in ("atan", "atan2")
    return is_named and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)


def _repaired_equation(equation: JaxprEqn) -> JaxprEqn:
    (call,) = jax.make_jaxpr(lambda *x: _arctangent(*x))(*(x.aval for x in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@jax.jit
def _arctangent(y: Array, x: Array | float = 1.0) -> Array:
    return jnp.arctan2(_SCALE * y, _SCALE * x)
