"""Calls of g by FORM and its checks: counted, kept within `max_calls`, and tried again."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.model.batched import BatchedModel
from jaxrel.runtime.calls import Calls, calls_behind
from jaxrel_kernels.moves import Evaluation

NO_GRADIENTS = (
    "JAX cannot differentiate g. For finite differences, pass rel.BlackBox(g) to the Problem."
)


class Tally(NamedTuple):
    """The calls so far."""

    calls: Calls
    nearest_nan: Array  # (dimension,); infinite until g has returned NaN
    is_spent: Array  # A call that was needed did not fit in the budget.
    earlier: Array  # the calls that other components' searches took from the same budget

    @classmethod
    def zero(cls, dimension: int) -> Self:
        return cls(Calls.zero(), jnp.full(dimension, jnp.inf), jnp.bool_(False), jnp.zeros(()))

    @property
    def has_nan(self) -> Array:
        return self.calls.nans.as_float() > 0

    def after(self, points: Array, found: Evaluation) -> "Tally":
        """With these calls too."""
        squares = jnp.where(found.is_nan, jnp.sum(points**2, axis=1), jnp.inf)
        is_nearer = squares.min() < jnp.sum(self.nearest_nan**2)
        return self._replace(
            calls=self.calls.plus(*calls_behind(found)),
            nearest_nan=jnp.where(is_nearer, points[squares.argmin()], self.nearest_nan),
        )

    def spent_if(self, condition: Array) -> "Tally":
        return self._replace(is_spent=self.is_spent | condition)


@dataclasses.dataclass(frozen=True)
class Caller:
    """A model with its budget."""

    model: BatchedModel
    max_calls: float
    is_black_box: bool

    def affords(self, tally: Tally, n_calls: Array | int) -> Array:
        """Whether so many more calls fit in the budget."""
        spent = tally.earlier + tally.calls.total.as_float()
        return spent + jnp.asarray(n_calls, float) <= self.max_calls

    def values(self, tally: Tally, points: Array, wanted: Array) -> tuple[Array, Tally]:
        """g at `points` (..., dimension); NaN where it is not `wanted`, or is not affordable.

        A g in JAX is evaluated at all of the points or at none, so want all or none.
        """
        shape = points.shape[:-1]
        wanted = jnp.broadcast_to(wanted, shape).ravel()
        is_affordable = self.affords(tally, wanted.sum())
        tally = tally.spent_if(~is_affordable)

        def evaluated() -> tuple[Array, Tally]:
            # The origin is a run's first point, so to ask for it again costs a black box nothing.
            asked = jnp.where(wanted[:, None], points.reshape(len(wanted), -1), 0)
            found = self.model.evaluate(asked)
            return jnp.where(wanted, found.values, jnp.nan), tally.after(asked, found)

        unknown = jnp.full(len(wanted), jnp.nan, points.dtype)
        values, tally = lax.cond(is_affordable & wanted.any(), evaluated, lambda: (unknown, tally))
        return values.reshape(shape), tally

    def finite_values(
        self, tally: Tally, points_in: Callable[[Array], Array], wanted: Array, n_attempts: int
    ) -> tuple[Array, Array, Tally]:
        """A black box at groups of points, each tried until all of its values are finite.

        Args:
            points_in: the points (..., group, dimension) to try in attempt 0, 1, and so on.
            wanted: (...) for each group.

        Returns:
            The values (..., group), the attempt that each group's come from, and the tally.
        """
        Carry = tuple[Array, Array, Array, Tally]

        def is_pending(values: Array) -> Array:
            return wanted & ~jnp.isfinite(values).all(axis=-1)

        def goes_on(carry: Carry) -> Array:
            attempt, values, _, tally = carry
            return (attempt < n_attempts) & is_pending(values).any() & ~tally.is_spent

        def try_once(carry: Carry) -> Carry:
            attempt, values, attempts, tally = carry
            pending = is_pending(values)
            found, tally = self.values(tally, points_in(attempt), pending[..., None])
            values = jnp.where(pending[..., None], found, values)
            return attempt + 1, values, jnp.where(pending, attempt, attempts), tally

        first = jnp.int32(0)
        unknown = jnp.full(points_in(first).shape[:-1], jnp.nan, float)
        start = first, unknown, jnp.zeros(wanted.shape, jnp.int32), tally
        return lax.while_loop(goes_on, try_once, start)[1:]

    def with_gradients(self, tally: Tally, points: Array) -> tuple[Array, Array, Tally]:
        """A g in JAX at `points` (n, dimension), which must be affordable, and its gradients."""
        if (slopes := self.model.slopes(points)) is None:
            raise TypeError(NO_GRADIENTS)
        found, gradients = slopes
        return found.values, gradients, tally.after(points, found)

    def is_skipped(self, values: Array) -> Array:
        """Where g crashed under `on_nan="skip"`."""
        return self.model.skips_nan & (values == jnp.inf)
