"""A problem without its g, so that a method's program serves every g of the same outline."""

import copy
import enum
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.compiling.callout import callout
from jaxrel.inputs.collection import Inputs
from jaxrel.model.batched import BatchedModel
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import TracedProblem, inputs_of, limit_state_of
from jaxrel_kernels.moves import Evaluation


class Request(enum.Enum):
    """What a method's program asks of a `StagedModel`, at standard normal points."""

    TABLE = enum.auto()
    SLOPES = enum.auto()
    HESSIAN = enum.auto()
    PHYSICAL = enum.auto()


@jax.tree_util.register_pytree_node_class
class DetachedProblem(TracedProblem):
    """The random inputs, the system's logic, and what else a method may know of g.

    Attributes:
        is_valid: whether the parameters and constants are legal.
        has_gradients: whether JAX can differentiate g.
    """

    def __init__(
        self,
        outline: LimitState,
        inputs: Inputs,
        on_nan: str,
        is_valid: ArrayLike,
        has_gradients: bool,
    ) -> None:
        super().__init__(outline, inputs, on_nan)
        self.is_valid = is_valid
        self.has_gradients = has_gradients

    def without_gradients(self) -> Self:
        """For a g that turns out to have none."""
        changed = copy.copy(self)
        changed.has_gradients = False
        return changed

    def tree_flatten(self) -> tuple[Any, Any]:
        static = limit_state_of(self), self.on_nan, self.has_gradients
        return (inputs_of(self), self.is_valid), static

    @classmethod
    def tree_unflatten(cls, static: Any, children: Iterable[Any]) -> Self:
        outline, on_nan, has_gradients = static
        inputs, is_valid = children
        return cls(outline, inputs, on_nan, is_valid, has_gradients)


class DetachedModel(BatchedModel):
    """Each batch is a callout, so only a `Program` can run code that uses this."""

    is_detached = True

    def __init__(self, problem: DetachedProblem) -> None:
        super().__init__(problem)
        self._detached = problem

    @property
    def is_free_to_call(self) -> bool:
        return True

    def has_valid_parameters(self) -> Array:
        return jnp.asarray(self._detached.is_valid)

    def in_parts(self, function: Callable[[Array], Any], points: Array, largest: int) -> Any:
        return function(points)  # Whoever answers cuts them up.

    def evaluate_some(
        self, points: Array, wanted: Array | None, negated: bool = False
    ) -> Evaluation:
        table = callout(Request.TABLE, self._table_type(points), points)
        return self._resolved(-table if negated else table)

    def slopes(self, points: Array) -> tuple[Evaluation, Array] | None:
        if not self._detached.has_gradients:
            return None
        types = self._table_type(points), points
        table, gradients = callout(Request.SLOPES, types, self.with_columns(points))
        return self._resolved(table), gradients

    def hessian(self, point: Array) -> Array:
        return callout(Request.HESSIAN, jax.ShapeDtypeStruct(2 * point.shape, point.dtype), point)

    def physical(self, points: Array) -> Any:
        return callout(Request.PHYSICAL, jax.eval_shape(super().physical, points), points)

    def _table_type(self, points: Array) -> jax.ShapeDtypeStruct:
        width = limit_state_of(self._detached).width
        return jax.ShapeDtypeStruct((len(points), width), jnp.result_type(float))

    def _resolved(self, table: Array) -> Evaluation:
        return self.resolve(list(table.T), jnp.zeros(len(table), bool))


def batched_model(problem: TracedProblem, channel: Array | None = None) -> BatchedModel:
    """Of whichever kind the problem calls for."""
    if isinstance(problem, DetachedProblem):
        return DetachedModel(problem)
    return BatchedModel(problem, channel)
