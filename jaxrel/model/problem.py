"""A limit-state function together with its inputs."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.collection import Inputs, InputSpec
from jaxrel.inputs.distribution import as_float
from jaxrel.model.captured import Captured

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@jax.tree_util.register_pytree_node_class
class Problem:
    """The question "what is P(g(X) ≤ 0)?". An immutable pytree.

    Args:
        g: takes one point and returns one number, using `jax.numpy`. Failure is g ≤ 0.
        inputs: a dict (g gets a dict), a list of scalar inputs (g gets a 1-D array), or one
            distribution (g gets an array of its shape). Plain numbers are constants. Constants
            and distribution parameters are the pytree's leaves.
        on_nan: what a NaN from g means. "warn" counts it as failure and clears the result's `ok`;
            "fail" and "safe" count it as they say, without complaint.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.Problem(
        ...     lambda x: x["R"] - x["S"], {"R": rel.LogNormal(mean=5.0, cov=0.1), "S": 3.0}
        ... )
        >>> problem.dimension
        1
    """

    def __init__(
        self,
        g: Callable[[Any], ArrayLike],
        inputs: InputSpec,
        *,
        on_nan: Literal["warn", "fail", "safe"] = "warn",
    ) -> None:
        if not callable(g):
            raise TypeError(f"g, the first argument, must be a function of one point; got {g!r}.")
        self._g = Captured(g)
        self._inputs = Inputs.parse(inputs)
        self._on_nan = checks.one_of("on_nan", on_nan, ("warn", "fail", "safe"))

    @property
    def g(self) -> Callable[[Any], ArrayLike]:
        """The limit-state function."""
        return self._g.function

    @property
    def inputs(self) -> InputSpec:
        """The inputs, in the form and order written."""
        return self._inputs.as_written()

    @property
    def on_nan(self) -> str:
        """What a NaN from g means."""
        return self._on_nan

    @property
    def dimension(self) -> int:
        """The number of random scalars, which is the dimension of standard normal space."""
        return self._inputs.dimension

    def from_normal(self, u: ArrayLike) -> Any:
        """g's argument at the standard normal point `u`, of shape (dimension,)."""
        u = as_float(u)
        if u.shape != (self.dimension,):
            raise ValueError(
                f"u must have shape ({self.dimension},); got {u.shape}. Use jax.vmap for many."
            )
        return self._inputs.from_normal(u)

    def to_normal(self, x: Any) -> Array:
        """The standard normal point at which g receives `x`."""
        return self._inputs.to_normal(x)

    def __repr__(self) -> str:
        return f"Problem({getattr(self.g, '__name__', self.g)}, {self.inputs})"

    def tree_flatten(self) -> tuple[tuple[Inputs], tuple[Captured, str]]:
        return (self._inputs,), (self._g, self._on_nan)

    @classmethod
    def tree_unflatten(cls, static: tuple[Captured, str], children: Iterable[Inputs]) -> Self:
        problem = object.__new__(cls)
        (problem._inputs,), (problem._g, problem._on_nan) = children, static
        return problem


def as_it_stands(problem: Problem) -> Problem:
    """Check a method's `problem` argument, and take note of changes to what its g reads."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a rel.Problem(g, inputs); got {type(problem).__name__}.")
    return Problem.tree_unflatten((Captured(problem.g), problem.on_nan), [problem._inputs])


class Model:
    """A problem as samplers see it: batches of standard normal points in, numbers out.

    Build it inside the compiled function, ahead of the loop.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._inputs = problem._inputs.prepared()
        self.dimension = problem.dimension
        self.warns_of_nan = problem.on_nan == "warn"

    def has_valid_parameters(self) -> Array:
        """False for a parameter that was traced, and so escaped the constructors' checks."""
        return self._problem._inputs.is_valid()

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """g at `points` (n, dimension) with NaN resolved by `on_nan`, and which were NaN."""
        values = _not_differentiable(jax.vmap(self._value_at)(points))
        is_nan = jnp.isnan(values)
        stand_in = jnp.inf if self._problem.on_nan == "safe" else -jnp.inf
        return jnp.where(is_nan, stand_in, values), is_nan

    def physical(self, points: Array) -> Any:
        """The random inputs at `points` (n, dimension), each with a leading axis of n."""
        return jax.vmap(lambda u: self._inputs.from_normal(u, constants=False))(points)

    def _value_at(self, u: Array) -> Array:
        x = self._inputs.from_normal(u)
        try:
            output = self._problem._g(dict(x) if isinstance(x, OrderedDict) else x)
        except Exception as error:
            # NumPy reports a failed element assignment as a ValueError of its own.
            if not any(isinstance(e, _TRACING_ERRORS) for e in (error, error.__cause__)):
                raise
            raise TypeError(
                "g cannot be compiled: it passes an input to NumPy or math, or branches on one "
                "with if. Use jax.numpy functions and jnp.where instead. Code that cannot be "
                "rewritten needs BlackBox, which this release does not have yet; until then, "
                'wrap it in jax.pure_callback(..., vmap_method="sequential").'
            ) from error
        return _as_margin(output)


@jax.custom_jvp
def _not_differentiable(values: Array) -> Array:
    return values


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    # Differentiating a count of failures would give a silent zero.
    raise NotImplementedError(
        "Estimates of pf cannot be differentiated in this release. To use one inside jax.grad, "
        "apply jax.lax.stop_gradient to the problem's parameters."
    )


def _as_margin(output: Any) -> Array:
    rule = "g must return one real number, which is at most 0 at failure"
    try:
        value = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(f"{rule}; it returned {type(output).__name__}.") from None
    if value.dtype == bool:
        raise TypeError(f"{rule}; it returned a boolean. Return the margin: capacity - demand.")
    if jnp.iscomplexobj(value):
        raise TypeError(f"{rule}; it returned a complex number.")
    if value.size != 1:
        raise ValueError(
            f"{rule}; it returned shape {value.shape}. g gets one point at a time. "
            "For a system that fails when any part does, return jnp.min of the parts."
        )
    return as_float(value.reshape(()))
