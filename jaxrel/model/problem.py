"""A limit-state function together with its inputs."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.collection import Inputs, InputSpec
from jaxrel.inputs.copulas import CorrelationSpec, GaussianCopula, StudentTCopula
from jaxrel.inputs.distribution import as_float
from jaxrel.model.limit_state import LimitState
from jaxrel.model.systems import KOutOfN


@jax.tree_util.register_pytree_node_class
class Problem:
    """The question "what is P(g(X) ≤ 0)?". An immutable pytree.

    Args:
        g: takes one point and returns one number, using `jax.numpy`. Failure is g ≤ 0.
            Or a `BlackBox`, or a system such as `Series`.
        inputs: a dict (g gets a dict), a list of scalar inputs (g gets a 1-D array), or one
            distribution (g gets an array of its shape). Plain numbers are constants. Constants
            and distribution parameters are the pytree's leaves.
        correlation: Pearson correlations of the physical inputs (Nataf's model), as a dict of
            pairs such as {("R", "S"): 0.3}, or a matrix over the random scalars as written.
        copula: instead, a `GaussianCopula` or `StudentTCopula`, used as it is.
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
        g: Callable[[Any], ArrayLike] | KOutOfN,
        inputs: InputSpec,
        *,
        correlation: CorrelationSpec | None = None,
        copula: GaussianCopula | StudentTCopula | None = None,
        on_nan: Literal["warn", "fail", "safe", "skip"] = "warn",
    ) -> None:
        if not (callable(g) or isinstance(g, KOutOfN)):
            raise TypeError(f"g, the first argument, must be a function of one point; got {g!r}.")
        self._limit_state = LimitState(g)
        self._inputs = Inputs.parse(inputs, correlation, copula)
        self._on_nan = checks.one_of("on_nan", on_nan, ("warn", "fail", "safe", "skip"))

    @property
    def g(self) -> Callable[[Any], ArrayLike] | KOutOfN:
        """The limit-state function."""
        return self._limit_state.g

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
        """The dimension of standard normal space."""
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

    def tree_flatten(self) -> tuple[tuple[Inputs], tuple[LimitState, str]]:
        return (self._inputs,), (self._limit_state, self._on_nan)

    @classmethod
    def tree_unflatten(cls, static: tuple[LimitState, str], children: Iterable[Inputs]) -> Self:
        problem = object.__new__(cls)
        (problem._inputs,), (problem._limit_state, problem._on_nan) = children, static
        return problem


def as_it_stands(problem: Problem) -> Problem:
    """Check a method's `problem` argument, and take note of changes to what its g reads."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a rel.Problem(g, inputs); got {type(problem).__name__}.")
    static = LimitState(problem.g), problem.on_nan
    # JAX remembers the precision of a NumPy array that some trace closed over, by its identity.
    # Black boxes and surrogates need the same parameters in float64.
    inputs = jax.tree.map(
        lambda x: x.view() if type(x) is np.ndarray else x, problem._inputs.as_it_stands()
    )
    return Problem.tree_unflatten(static, [inputs])


def has_black_box(problem: Problem) -> bool:
    """Whether g, or any component of it, runs outside the compiled program."""
    return bool(problem._limit_state.black_boxes)
