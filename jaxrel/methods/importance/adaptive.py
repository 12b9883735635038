"""Importance sampling behind its searches, as one loop."""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.methods.importance.batches import Batches, batch_counts
from jaxrel.methods.importance.plan import BatchPlan
from jaxrel.methods.importance.searches import Exploration, Goal, Searches, SearchRuns
from jaxrel.methods.importance.starts import start_after
from jaxrel.methods.importance.state import ImportanceState, Start
from jaxrel.runtime.calls import Calls
from jaxrel.runtime.method import Method, ResultT, Samples
from jaxrel.runtime.model import Model, record_all, uncounted
from jaxrel_kernels.loops import unless
from jaxrel_kernels.noise import key_of, stream_of, substream, words_of


class AdaptiveState(NamedTuple):
    """The searches' runs, and the weighted batches."""

    runs: tuple[SearchRuns, ...]
    weighted: ImportanceState
    n_steps: Array

    @property
    def calls(self) -> Calls:
        """Of all of them."""
        return functools.reduce(
            Calls.joined, [each.calls for each in self.runs], self.weighted.calls
        )


class AdaptiveImportanceSampler(Method[AdaptiveState, ResultT]):
    """The first step runs each search once. Every step draws a batch, until those are done.

    Without searches, it begins from `start`.
    """

    unit: ClassVar[str] = "batch"

    searches: tuple[Exploration, ...]
    plan: BatchPlan
    max_calls: float
    start: Start | None = None

    def init(self, model: Model) -> AdaptiveState:
        runs = Searches(model, self.searches).no_runs()
        return AdaptiveState(runs, self._batches(model, runs).blank(), jnp.int32(0))

    def step(
        self, model: Model, key: Array, index: Array, state: AdaptiveState
    ) -> tuple[AdaptiveState, Samples]:
        stream = words_of(key)
        runs = state.runs
        is_idle = state.weighted.done
        if runs:
            own_stream = stream_of(key_of(substream(stream, -1, 1)))
            runs = Searches(model, self.searches).advanced(
                own_stream, runs, *self._goal(state, index)
            )
            is_idle |= ~jnp.stack([each.has_failures for each in runs]).any()
        size = self.plan.batch_size
        no_samples = Samples(jnp.zeros((size, model.dimension)), jnp.full(size, jnp.inf))
        weighted, samples = unless(
            is_idle,
            (state.weighted._replace(done=is_idle), no_samples),
            lambda: self._batches(model, runs).step(stream, index, state.weighted),
        )
        after = AdaptiveState(runs, weighted, index + 1)
        record_all(model, after.calls.since(state.calls))
        return after, samples

    def is_done(self, model: Model, state: AdaptiveState) -> Array:
        return state.weighted.done

    def describe(self, state: AdaptiveState) -> str:
        return f"cov {float(state.weighted.sums.moments.cov):.2g}"

    def _batches(self, model: Model, runs: tuple[SearchRuns, ...]) -> Batches:
        start = self._start_after(runs)
        spent = sum((each.calls.total.as_float() for each in runs), jnp.zeros(()))
        return Batches(
            uncounted(model), self.plan, start._replace(max_calls=self.max_calls - spent)
        )

    def _start_after(self, runs: tuple[SearchRuns, ...]) -> Start:
        return start_after(*runs) if self.start is None else self.start

    def _goal(self, state: AdaptiveState, index: Array) -> tuple[Goal, Array]:
        """For the searches in this step, and whether to pursue it."""
        return Goal(1, jnp.inf, jnp.inf), index == 0

    # What follows is optional; see runtime/capabilities.py.

    def is_small(self) -> bool:
        return self.plan.is_small

    def sample_counts(self) -> tuple[int, int]:
        return self.plan.batch_size, self.plan.batch_size

    def n_pooled_batches(self) -> int:
        return self.plan.n_batches

    def sample_weights(
        self, before: AdaptiveState, after: AdaptiveState, values: Array
    ) -> tuple[Array, Array]:
        counts = batch_counts(self.plan, self._start_after(after.runs), after.n_steps)
        return jnp.where(counts, after.weighted.log_weights, -jnp.inf), jnp.full((), jnp.inf)
