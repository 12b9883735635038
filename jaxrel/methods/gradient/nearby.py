"""The samples near the limit state. A run keeps them only while it is being differentiated."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.batched import Model
from jaxrel_kernels.selection import kth_smallest, positions_of_true, take

_MOST_KEPT, _MOVED_AT_ONCE = 2**14, 128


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


class Vacancies(NamedTuple):
    """The first `n_free` of these rows of a `Nearby` are empty."""

    rows: Array
    n_free: Array


class WatchedState(NamedTuple):
    """A sampler's own state, and what was kept of its samples."""

    own: Any
    nearby: Nearby
    vacancies: Vacancies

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
        vacancies = Vacancies(lax.iota(jnp.int32, size), jnp.int32(size))
        return WatchedState(own, Nearby(points, empty, -empty, empty[0]), vacancies), storage

    def _step(
        self, model: Model, stream: Array, index: Array, state: WatchedState, storage: Any
    ) -> tuple[WatchedState, Any]:
        own, samples = self.sampler._step(model, stream, index, state.own, storage)
        n_first, n_later = self.sampler._sample_counts()
        points, values = (x[: max(n_first, n_later)] for x in samples)
        log_weights, ceiling = self.sampler._weighed(state.own, own, values)
        is_row = jnp.arange(len(values)) < jnp.where(index == 0, n_first, n_later)
        values = jnp.where(is_row & (log_weights > -jnp.inf), values, jnp.inf)
        nearby, vacancies = Nearby(points, values, log_weights, ceiling), state.vacancies
        if self.sampler._SAMPLING is Sampling.BATCHES:
            nearby, vacancies = _merged(state.nearby, vacancies, nearby)
        return WatchedState(own, nearby, vacancies), samples

    def _describe(self, state: WatchedState) -> tuple[int, int | None, str]:
        return self.sampler._describe(state.own)


def _merged(kept: Nearby, vacancies: Vacancies, batch: Nearby) -> tuple[Nearby, Vacancies]:
    """The lowest values of both, until enough have failed that later batches are not needed."""
    room = len(kept.values)
    is_open = jnp.sum(kept.values <= 0, dtype=jnp.int32) <= room // 4
    offered = jnp.where(is_open, batch.values, jnp.inf)

    def make_room() -> tuple[Array, Array, Vacancies]:
        # More than is needed now, because selecting costs more than a batch does.
        ceiling = kth_smallest(jnp.concatenate([kept.values, offered]), room - room // 8)
        is_free = kept.values >= ceiling
        rows = positions_of_true(is_free, lax.iota(jnp.int32, room))
        values = jnp.where(is_free, jnp.inf, kept.values)
        return values, ceiling, Vacancies(rows, is_free.sum(dtype=jnp.int32))

    is_full = jnp.sum(offered < kept.ceiling, dtype=jnp.int32) > vacancies.n_free
    values, ceiling, (free_rows, n_free) = lax.cond(
        is_full, make_room, lambda: (kept.values, kept.ceiling, vacancies)
    )
    enters = offered < ceiling
    n_entering = enters.sum(dtype=jnp.int32)

    def move(number: Array, tables: tuple[Array, ...]) -> tuple[Array, ...]:
        ranks = number * _MOVED_AT_ONCE + lax.iota(jnp.int32, _MOVED_AT_ONCE)
        slots = jnp.where(ranks < n_entering, free_rows[n_free - 1 - ranks], room)
        rows, pairs = positions_of_true(enters, ranks), zip(tables, batch[:3], strict=True)
        return tuple(old.at[slots].set(take(new, rows), mode="drop") for old, new in pairs)

    n_moves = (n_entering + _MOVED_AT_ONCE - 1) // _MOVED_AT_ONCE
    tables = lax.fori_loop(np.int32(0), n_moves, move, (kept.points, values, kept.log_weights))
    nearby = Nearby(tables[0], tables[1], tables[2], ceiling)
    return nearby, Vacancies(free_rows, n_free - n_entering)
