"""The samples near the limit state. A run keeps them only while it is being differentiated."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.results.result import Result
from jaxrel.runtime.capabilities import ReusesStorage
from jaxrel.runtime.gradient.surface import BoundarySamples
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model
from jaxrel_kernels.batching import on_cpu
from jaxrel_kernels.selection import kth_smallest, positions_of_true, take

_MOST_KEPT = 2**14  # Enough for derivatives to a few percent, however long the run.
_MOVED_AT_ONCE = 128  # Late batches add few samples, and a CPU pays for each slot of a scatter.


class Vacancies(NamedTuple):
    """The first `n_free` of these rows of a `BoundarySamples` are empty."""

    rows: Array
    n_free: Array


class RecorderState(NamedTuple):
    """A method's own state, and what was kept of its samples."""

    own: Any
    kept: BoundarySamples
    vacancies: Vacancies


class SampleRecorder(Method[RecorderState, Result]):
    """Takes the same steps as a method that is `DifferentiableBySamples`, and keeps samples."""

    method: Any

    def init(self, model: Model) -> RecorderState:
        size = max(self.method.sample_counts())
        if (n_batches := self.method.n_pooled_batches()) is not None:
            size = max(min(size * n_batches, _MOST_KEPT), 2 * size)
        empty = jnp.full(size, jnp.inf)
        kept = BoundarySamples(jnp.zeros((size, model.dimension)), empty, -empty, empty[0])
        vacancies = Vacancies(lax.iota(jnp.int32, size), jnp.int32(size))
        return RecorderState(self.method.init(model), kept, vacancies)

    def empty_storage(self, model: Model) -> Array | None:
        return self.method.empty_storage(model) if isinstance(self.method, ReusesStorage) else None

    def step(
        self, model: Model, key: Array, index: Array, state: RecorderState
    ) -> tuple[RecorderState, Samples]:
        own, samples = self.method.step(model, key, index, state.own)
        return self._with_samples(index, state, own, samples), samples

    def step_into(
        self, storage: Array, model: Model, key: Array, index: Array, state: RecorderState
    ) -> tuple[RecorderState, Samples]:
        own, samples = self.method.step_into(storage, model, key, index, state.own)
        return self._with_samples(index, state, own, samples), samples

    def is_done(self, model: Model, state: RecorderState) -> Array:
        return self.method.is_done(model, state.own)

    def result(self, model: Model, state: RecorderState) -> Result:
        return self.method.result(model, state.own)

    def describe(self, state: RecorderState) -> str:
        return self.method.describe(state.own)

    def _with_samples(
        self, index: Array, before: RecorderState, own: Any, samples: Samples
    ) -> RecorderState:
        n_first, n_later = self.method.sample_counts()
        points, values = (table[: max(n_first, n_later)] for table in samples)
        log_weights, ceiling = self.method.sample_weights(before.own, own, values)
        is_row = jnp.arange(len(values)) < jnp.where(index == 0, n_first, n_later)
        values = jnp.where(is_row & (log_weights > -jnp.inf), values, jnp.inf)
        latest = BoundarySamples(points, values, log_weights, ceiling)
        if self.method.n_pooled_batches() is None:
            return RecorderState(own, latest, before.vacancies)
        return RecorderState(own, *_merged(before.kept, before.vacancies, latest))


def _merged(
    kept: BoundarySamples, vacancies: Vacancies, batch: BoundarySamples
) -> tuple[BoundarySamples, Vacancies]:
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

    at_once = _MOVED_AT_ONCE if on_cpu() else len(offered)

    def move(number: Array, tables: tuple[Array, ...]) -> tuple[Array, ...]:
        ranks = number * at_once + lax.iota(jnp.int32, at_once)
        slots = jnp.where(ranks < n_entering, free_rows[n_free - 1 - ranks], room)
        rows = positions_of_true(enters, ranks)
        pairs = zip(tables, batch[:3], strict=True)
        return tuple(old.at[slots].set(take(new, rows), mode="drop") for old, new in pairs)

    n_moves = (n_entering + at_once - 1) // at_once
    tables = lax.fori_loop(np.int32(0), n_moves, move, (kept.points, values, kept.log_weights))
    merged = BoundarySamples(tables[0], tables[1], tables[2], ceiling)
    return merged, Vacancies(free_rows, n_free - n_entering)
