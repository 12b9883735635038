"""How a chain proposes its next point: by a built-in kernel, or by the user's."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Hashable
from typing import Any, Literal, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxrel import checks
from jaxrel.settings import float64
from jaxrel.tracing import jaxprs
from jaxrel.tracing.trace import Trace
from jaxrel_kernels import moves
from jaxrel_kernels.noise import key_of

KernelOption = Literal["conditional", "metropolis"] | Callable[..., Array]
LimitStateFunction = Callable[[Array], Array]
"""g at one standard normal point."""

# Marks the calls of g in a trace of the user's kernel, so that they can be counted.
_CALL_OF_G = "jaxrel: g"
_CONTEXT = ("g", "threshold")


class Kernel(Protocol):
    """A way of proposing. The chain moves to a proposal if g there is within the threshold."""

    @property
    def calls_in_proposal(self) -> int:
        """The calls of g that one proposal takes, before the chain's own."""

    @property
    def is_thread_safe(self) -> bool:
        """Whether several workers may run it at once."""

    def proposal(self, g: LimitStateFunction | None, threshold: Array) -> moves.Proposal:
        """For all chains of a level."""


@dataclasses.dataclass(frozen=True)
class BuiltInKernel:
    """One that is reversible for the standard normal distribution, whatever g is."""

    propose: moves.Proposal
    calls_in_proposal = 0
    is_thread_safe = True

    def proposal(self, g: LimitStateFunction | None, threshold: Array) -> moves.Proposal:
        return self.propose


@dataclasses.dataclass(frozen=True)
class UsersKernel:
    """A user's function of one point. It is known by what it computed when it was checked."""

    identity: Hashable
    calls_in_proposal: int
    by_precision: dict[np.dtype, Trace] = dataclasses.field(compare=False)
    function_of_g: Callable[..., Array] | None = dataclasses.field(compare=False)
    is_thread_safe = False

    def proposal(self, g: LimitStateFunction | None, threshold: Array) -> moves.Proposal:
        def propose_one(key: Array, point: Array, spread: Array) -> Array:
            if self.function_of_g is not None:
                return _called(self.function_of_g, g, key, point, spread, threshold)
            trace = self.by_precision.get(point.dtype) or self.by_precision[np.dtype("float32")]
            return trace(key, point, spread, threshold)

        def propose(stream: Array, points: Array, spread: Array) -> Array:
            keys = jax.random.split(key_of(stream), len(points))
            candidates = jax.vmap(propose_one, in_axes=(0, 0, None))(keys, points, spread)
            return candidates.astype(points.dtype)

        return propose


_BUILT_IN = {
    "conditional": BuiltInKernel(moves.conditional_sampling),
    "metropolis": BuiltInKernel(moves.componentwise_metropolis),
}


def checked_kernel(kernel: KernelOption, dimension: int, is_black_box: bool) -> Kernel:
    """The `kernel` option."""
    if not callable(kernel):
        return _BUILT_IN[checks.one_of("kernel", kernel, _BUILT_IN)]
    rule = (
        f"kernel(key, point, spread) must return a candidate of the point's shape, {(dimension,)}"
    )
    try:
        trace = _traced(kernel, dimension)
    except TypeError as error:
        raise TypeError(f"{rule}; it raised: {error}") from error
    if getattr(trace.operations.output, "shape", None) != (dimension,):
        raise ValueError(f"{rule}; it returned {trace.operations.output}.")
    n_calls = _calls_of_g(trace.operations.jaxpr)
    if n_calls and is_black_box:
        raise TypeError(
            "A kernel that calls g needs a g that is JAX code, and this problem has a BlackBox. "
            "Use a kernel that leaves g alone."
        )

    by_precision = {np.dtype(jnp.result_type(float)): trace}
    # The model may turn out to need float64. A kernel that is for float32 alone stays in it.
    with contextlib.suppress(TypeError, ValueError), float64():
        by_precision.setdefault(np.dtype("float64"), _traced(kernel, dimension))
    identity = tuple(each.as_key() for each in by_precision.values())
    return UsersKernel(identity, n_calls, by_precision, kernel if n_calls else None)


def _traced(kernel: Callable[..., Array], dimension: int) -> Trace:
    """As a function of (key, point, spread, threshold), with a marked stand-in for g."""

    def stand_in(point: Array) -> Array:
        if jnp.shape(point) != (dimension,):
            raise TypeError(f"g takes one point of shape {(dimension,)}; got {jnp.shape(point)}.")
        return checkpoint_name(jnp.sum(jnp.sin(point)), _CALL_OF_G)

    key = jax.eval_shape(key_of, jax.ShapeDtypeStruct((2,), jnp.uint32))
    point = jax.ShapeDtypeStruct((dimension,), jnp.result_type(float))
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return Trace.of(lambda *own: _called(kernel, stand_in, *own), key, point, number, number)


def _called(
    kernel: Callable[..., Array],
    g: LimitStateFunction | None,
    key: Array,
    point: Array,
    spread: Array,
    threshold: Array,
) -> Array:
    """A kernel gets `g` and `threshold` if it has parameters of those names, with no default."""
    context = dict(zip(_CONTEXT, (g, threshold), strict=True))
    try:
        parameters = list(inspect.signature(kernel).parameters.values())[3:]
    except ValueError:  # It has no signature.
        parameters = []
    asked_for = {each.name for each in parameters if each.default is each.empty}
    return kernel(key, point, spread, **{name: context[name] for name in asked_for & set(context)})


def _calls_of_g(jaxpr: Any) -> int:
    """Chains run side by side, so each takes both branches of a conditional."""
    total = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "name" and equation.params["name"] == _CALL_OF_G:
            total += equation.outvars[0].aval.size
        inside = sum(map(_calls_of_g, jaxprs.inner_jaxprs(equation)))
        if inside and name == "while":
            raise ValueError(
                "A kernel must call g equally often in each move, so that its calls are known. "
                "In place of a while loop, use jax.lax.scan, or fori_loop with fixed bounds."
            )
        total += inside * (equation.params["length"] if name == "scan" else 1)
    return total
