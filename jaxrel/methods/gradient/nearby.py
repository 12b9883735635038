"""The samples near the limit state. A run keeps them only while it is being differentiated."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.model.batched import Model
from jaxrel_kernels.selection import kth_smallest, positions_of_true

_MOST_KEPT = 2**14


class Sampling(enum.Enum):
    """How a method's steps make up its estimate."""

    LEVELS = enum.auto()  # The last step's samples decide, and come from chains.
    BATCHES = enum.auto()  # All steps' samples count, and are independent.
    POINTS = enum.auto()  # It finds points of the limit state itself.


class Nearby(NamedTuple):
    """A weighted sample of the region g ≤ `ceiling`. Empty rows have an infinite value."""

    points: Array
    values: Array
    log_weights: Array
    ceiling: Array


class WatchedState(NamedTuple):
    """A sampler's own state, and what was kept of its samples."""

    own: Any
    nearby: Nearby

    @property
    def n_steps(self) -> Array:
        return self.own.n_steps

    @property
    def done(self) -> Array:
        return self.own.done


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Watched:
    """A sampler that takes the same steps as `sampler`, and keeps samples."""

    sampler: Any

    @property
    def _problem(self) -> Any:
        return self.sampler._problem

    def _blank(self) -> tuple[WatchedState, Any]:
        (own, storage), size = self.sampler._blank(), max(self.sampler._sample_counts())
        if self.sampler._SAMPLING is Sampling.BATCHES:
            size = max(min(size * self.sampler._plan.n_batches, _MOST_KEPT), 2 * size)
        points, empty = jnp.zeros((size, self._problem.dimension)), jnp.full(size, jnp.inf)
        return WatchedState(own, Nearby(points, empty, -empty, empty[0])), storage

    def _step(
        self, model: Model, stream: Array, index: Array, state: WatchedState, storage: Any
    ) -> tuple[WatchedState, Any]:
        own, samples = self.sampler._step(model, stream, index, state.own, storage)
        n_first, n_later = self.sampler._sample_counts()
        points, values = (x[: max(n_first, n_later)] for x in samples)
        log_weights, ceiling = self.sampler._weighed(state.own, own, values)
        is_row = jnp.arange(len(values)) < jnp.where(index == 0, n_first, n_later)
        values = jnp.where(is_row & (log_weights > -jnp.inf), values, jnp.inf)
        nearby = Nearby(points, values, log_weights, ceiling)
        if self.sampler._SAMPLING is Sampling.BATCHES:
            nearby = _merged(state.nearby, nearby)
        return WatchedState(own, nearby), samples

    def _describe(self, state: WatchedState) -> tuple[int, int | None, str]:
        return self.sampler._describe(state.own)


def _merged(kept: Nearby, batch: Nearby) -> Nearby:
    """The lowest values of both, until enough have failed that later batches are not needed."""
    room, n_new = len(kept.values), len(batch.values)

    def merge() -> tuple[Array, Array, Array]:
        ceiling = kth_smallest(jnp.concatenate([kept.values, batch.values]), room + 1)
        ceiling = jnp.minimum(ceiling, kept.ceiling)
        stays, enters = kept.values < ceiling, batch.values < ceiling
        rank = jnp.maximum(jnp.cumsum(enters, dtype=jnp.int32) - 1, 0)
        slots = jnp.where(enters, positions_of_true(~stays, rank), room)
        return jnp.where(stays, kept.values, jnp.inf), slots, ceiling

    is_open = jnp.sum(kept.values <= 0, dtype=jnp.int32) <= room // 4
    values, slots, ceiling = lax.cond(
        is_open, merge, lambda: (kept.values, jnp.full(n_new, room, jnp.int32), kept.ceiling)
    )
    tables = zip((kept.points, values, kept.log_weights), batch[:3], strict=True)
    points, values, log_weights = (old.at[slots].set(new, mode="drop") for old, new in tables)
    return Nearby(points, values, log_weights, ceiling)
