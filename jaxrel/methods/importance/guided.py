"""Importance sampling behind its searches, as one loop."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.methods.gradient.nearby import Sampling
from jaxrel.methods.importance.batches import Batches, ImportanceState, Plan, Start
from jaxrel.methods.importance.searches import Goal, Pool, Runs, Search
from jaxrel.methods.importance.starts import start_after
from jaxrel.methods.sampler import ResultT, Sampler, Samples
from jaxrel.model.batched import Model
from jaxrel_kernels.loops import unless
from jaxrel_kernels.noise import key_of, stream_of, substream


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Everything that shapes the compiled program."""

    searches: tuple[Search, ...]
    sampling: Plan
    max_calls: float

    @property
    def n_batches(self) -> int:
        return self.sampling.n_batches


class GuidedState(NamedTuple):
    """Only `n_steps` and `done` are public."""

    n_steps: Array
    done: Array
    runs: tuple[Runs, ...]
    weighted: ImportanceState


class Guided(Sampler[GuidedState, ResultT]):
    """The first step runs each search once. Every step draws a batch, until those are done.

    Without searches, its extra leaves are a `Start`.
    """

    _UNIT, _SAMPLING = "batch", Sampling.BATCHES
    _plan: Recipe

    @property
    def _pool(self) -> Pool:
        return Pool(self._problem, self._plan.searches)

    def _batches(self, runs: tuple[Runs, ...]) -> Batches:
        start: Start = start_after(*runs) if runs else self._extras
        left = self._plan.max_calls - sum((each.calls.as_float() for each in runs), jnp.zeros(()))
        return Batches(self._problem, self._plan.sampling, start._replace(max_calls=left))

    def _goal(self, state: GuidedState, index: Array) -> tuple[Goal, Array]:
        """For the searches in this step, and whether to pursue it."""
        return Goal(1, jnp.inf, jnp.inf), index == 0

    def _is_done(self, model: Model, state: GuidedState) -> Array:
        return state.weighted.done

    def _blank(self) -> tuple[GuidedState, None]:
        runs = self._pool.no_runs()
        return GuidedState(jnp.int32(0), jnp.bool_(False), runs, self._batches(runs).blank()), None

    def _sample_counts(self) -> tuple[int, int]:
        return self._plan.sampling.batch_size, self._plan.sampling.batch_size

    def _step(
        self, model: Model, stream: Array, index: Array, state: GuidedState, storage: None
    ) -> tuple[GuidedState, Samples]:
        runs, is_idle = state.runs, state.weighted.done
        if runs:
            own_stream = stream_of(key_of(substream(stream, -1, 1)))
            runs = self._pool.advanced(model, own_stream, runs, *self._goal(state, index))
            is_idle |= ~jnp.stack([each.has_failures for each in runs]).any()
        size = self._plan.sampling.batch_size
        weighted, samples = unless(
            is_idle,
            (
                state.weighted._replace(done=is_idle),
                Samples(jnp.zeros((size, model.dimension)), jnp.full(size, jnp.inf)),
            ),
            lambda: self._batches(runs).step(model, stream, index, state.weighted),
        )
        state = GuidedState(index + 1, state.done, runs, weighted)
        return state._replace(done=self._is_done(model, state)), samples

    def _weighed(self, before: GuidedState, after: GuidedState, values: Array) -> Any:
        counts = self._batches(after.runs).counts(after.n_steps)
        return jnp.where(counts, after.weighted.log_weights, -jnp.inf), jnp.full((), jnp.inf)

    def _describe(self, state: GuidedState) -> tuple[int, int | None, str]:
        n_steps, cov = int(state.n_steps), float(state.weighted.tally.moments.cov)
        remark = "pooling runs" if state.weighted.done and not state.done else f"cov {cov:.2g}"
        return n_steps, n_steps if state.done else None, remark
