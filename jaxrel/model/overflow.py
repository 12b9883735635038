"""What can be seen of float32's range from within it, when a problem's values are traced.

g is worked out twice: as usual, and with what overflows or underflows held at the largest or
smallest number instead. Where the two differ, g depends on a number that float32 does not have.
An overflow that does no harm, as in 1/(1 + exp(100)), changes nothing.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxrel import checks
from jaxrel.inputs.parameters import as_float
from jaxrel.model.problem import TracedProblem, inputs_of, limit_state_of
from jaxrel.tracing import jaxprs
from jaxrel.tracing.jaxprs import AnyJaxpr

_PRODUCTS = {"mul", "div", "pow", "integer_pow", "square", "exp", "exp2"}
_SUMS = {"cosh", "sinh", "expm1", "dot_general", "reduce_prod"}
_N_POINTS = 8
_FAR = 4.0
_TOLERANCE = 1e-2


def overflow_matters(problem: TracedProblem) -> Array | bool:
    """Whether it does, at some points around the origin and at a distance of four from it."""
    if any(map(_is_out_of_range, jax.tree.leaves(problem))):
        return True
    traces = limit_state_of(problem).traces
    if all(x is None or x.operations.primitives.isdisjoint(_PRODUCTS | _SUMS) for x in traces):
        return False
    return _differs(jax.lax.stop_gradient(problem))


def _is_out_of_range(leaf: Any) -> bool:
    if checks.is_traced(leaf) or getattr(leaf, "dtype", None) != np.float64:
        return False
    sizes = np.abs(leaf[np.isfinite(leaf)])
    largest = sizes.max(initial=0)
    limits = np.finfo(np.float32)
    return bool(largest > float(limits.max) or 0 < largest < float(limits.tiny))


@jax.jit
def _differs(problem: TracedProblem) -> Array:
    near = np.random.default_rng(0).standard_normal((_N_POINTS, problem.dimension), np.float32)
    far = near * (_FAR / np.linalg.norm(near, axis=1, keepdims=True))
    inputs = inputs_of(problem).prepared()

    def both(point: Array) -> tuple[Array, Array]:
        x = inputs.from_normal(point)
        traces = [trace for trace in limit_state_of(problem).traces if trace is not None]
        usual = jnp.concatenate([as_float(trace(x)[0]) for trace in traces])
        held = jnp.concatenate(
            [as_float(trace.evaluated_by(_saturating, x)[0]) for trace in traces]
        )
        return usual, held

    usual, held = jax.lax.map(both, np.concatenate([near, far]))
    size = jnp.abs(usual) + jnp.median(jnp.abs(usual), axis=0, keepdims=True)
    is_off = jnp.abs(held - usual) > _TOLERANCE * size
    return jnp.any(is_off | ((usual <= 0) != (held <= 0)) | (jnp.isnan(usual) & ~jnp.isnan(held)))


def _saturating(jaxpr: AnyJaxpr, constants: Any, *arguments: Any) -> list[Any]:
    """`eval_jaxpr`, with products kept in range. It does not look inside loops."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = _outputs_of(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _outputs_of(equation: Any, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    if primitive.name == "jit":
        inner = equation.params["jaxpr"]
        return _saturating(inner.jaxpr, inner.consts, *operands)
    is_float32 = all(atom.aval.dtype == np.float32 for atom in equation.invars)
    if primitive.name not in _PRODUCTS | _SUMS or not is_float32:
        return jaxprs.applied(equation, operands)

    limits = np.finfo(np.float32)
    # A literal that is too large has become infinite already.
    operands = [jnp.clip(x, limits.min, limits.max) for x in operands]
    output = jnp.clip(jaxprs.applied(equation, operands)[0], limits.min, limits.max)
    if primitive.name in _SUMS:
        return [output]
    has_vanished = functools.reduce(jnp.logical_and, [x != 0 for x in operands], output == 0)
    return [jnp.where(has_vanished, jnp.copysign(limits.tiny, output), output)]
