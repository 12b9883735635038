"""g at points of the inputs' own space, each at its own time, within a budget."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.runtime.model import Model, table_where, uncounted

_PART = 32  # A g in JAX is given this many of the wanted points at a time.


class Found(NamedTuple):
    """In the shape of the points' leading axes. Points that were not evaluated are safe."""

    table: Array  # a last axis of the sources' columns as they are, and then the system's value
    fails: Array
    is_nan: Array
    failed_components: Array
    is_refused: Array  # () The budget did not allow the batch.


@dataclasses.dataclass(frozen=True)
class Clock:
    """The model has one more coordinate, number `column`, which is the time itself."""

    model: Model
    column: int
    max_calls: float

    @property
    def dimension(self) -> int:
        return self.model.dimension - 1

    def with_time(self, points: Array, times: Array) -> Array:
        """`points` (..., dimension) in the model's space."""
        times = jnp.broadcast_to(times, points.shape[:-1])[..., None].astype(points.dtype)
        return jnp.concatenate([points[..., : self.column], times, points[..., self.column :]], -1)

    def evaluate(self, points: Array, times: Array, wanted: Array) -> Found:
        shape = points.shape[:-1]
        wanted = jnp.broadcast_to(wanted, shape).ravel()
        n_wanted = wanted.sum(dtype=float)
        is_refused = (n_wanted > 0) & (self.model.n_calls + n_wanted + _PART > self.max_calls)
        wanted &= ~is_refused
        rows = self.with_time(points, times).reshape(len(wanted), -1)
        table = table_where(self.model, rows, wanted, _PART)
        found = uncounted(self.model).resolve(list(table.T), ~wanted)
        whole = jnp.where(found.is_nan, jnp.nan, found.values)
        per_point = (
            jnp.column_stack([table, whole]),
            wanted & (found.values <= 0),
            wanted & found.is_nan,
            found.failed_components,
        )
        return Found._make([*(x.reshape(shape + x.shape[1:]) for x in per_point), is_refused])
