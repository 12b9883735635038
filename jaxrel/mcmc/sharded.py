"""One very large run, with its blocks of chains shared out among workers.

A block's random numbers do not depend on its worker, so neither does the result. Points stay where
they were drawn. Only values of g and the seeds are brought together.
"""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.mcmc import level as levels
from jaxrel.mcmc.chains import sample_level
from jaxrel.mcmc.level import SubsetState
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.mcmc.threshold import next_threshold
from jaxrel.model.batched import BatchedModel
from jaxrel.model.problem import Problem, TracedProblem, limit_state_of
from jaxrel.runtime.loop import before_first_step
from jaxrel.runtime.method import Method, ResultT
from jaxrel.runtime.model import Model, calls_so_far
from jaxrel.runtime.progress import ProgressBar
from jaxrel.runtime.slices import progress_of, run_in_slices
from jaxrel.runtime.state import RunState
from jaxrel.runtime.tuning import tuned
from jaxrel.runtime.workers import Workers
from jaxrel_kernels.moves import Points, Population, Share
from jaxrel_kernels.noise import stream_of, substream
from jaxrel_kernels.selection import take


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    """Each worker has room for equally many blocks. The last ones may not use it all."""

    plan: LevelPlan
    workers: Workers

    @property
    def n_chains(self) -> int:
        return self._in_each(self.plan.n_chains, self.plan.chains_at_once)

    @property
    def n_independent(self) -> int:
        return self._in_each(self.plan.n_samples, self.plan.samples_at_once)

    @property
    def n_rows(self) -> int:
        return max(self.n_independent, self.n_chains * self.plan.n_chain_steps)

    def _in_each(self, total: int, block_size: int) -> int:
        return block_size * math.ceil(total / (block_size * self.workers.count))

    def place_of(self, rows: Array, is_first: Array) -> Array:
        """Where rows of the level lie among all workers' rows. Kept seeds get −1."""
        step, chain = jnp.divmod(jnp.maximum(rows - self.plan.n_kept, 0), self.plan.n_chains)
        worker, own = jnp.divmod(
            jnp.where(is_first, rows, chain), jnp.where(is_first, self.n_independent, self.n_chains)
        )
        places = worker * self.n_rows + own + jnp.where(is_first, 0, step * self.n_chains)
        return jnp.where(is_first | (rows >= self.plan.n_kept), places, -1)

    def in_order(self, is_first: Array, table: Array, kept: Array, empty: float) -> Array:
        """One field of all workers' rows, as a run in one worker would hold it."""
        plan = self.plan
        n_workers = self.workers.count
        rest = table.shape[1:]
        table = table.reshape(n_workers, self.n_rows, *rest)
        n_steps = plan.n_chain_steps

        def padded(rows: Array) -> Array:
            missing = [(0, plan.larger_size - len(rows)), *[(0, 0)] * len(rest)]
            return jnp.pad(rows, missing, constant_values=empty)

        def independent() -> Array:
            return padded(jnp.concatenate(list(table[:, : self.n_independent]))[: plan.n_samples])

        def from_chains() -> Array:
            steps = table[:, : n_steps * self.n_chains].reshape(
                n_workers, n_steps, self.n_chains, *rest
            )
            steps = jnp.concatenate(list(steps), axis=1)[:, : plan.n_chains]
            return padded(jnp.concatenate([kept, steps.reshape(plan.n_new, *rest)]))

        return lax.cond(is_first, independent, from_chains)


def run_on_workers(
    method: Method[SubsetState, ResultT],
    plan: LevelPlan,
    problem: TracedProblem,
    key: Array,
    workers: Workers,
    bar: ProgressBar,
) -> RunState[SubsetState]:
    """The last state of a subset simulation."""
    layout = _Layout(plan, workers)
    stream = np.asarray(_stream(key))
    Carry = tuple[RunState[SubsetState], list[Population]]

    def advance(layout: _Layout, problem: Problem, carry: Carry, start: int, stop: int) -> Carry:
        state, parts = carry
        for level in range(start, stop):
            numbers = np.array([[level, worker] for worker in range(workers.count)])
            parts = workers.each(_filled, (layout, problem, stream, state.own), numbers, parts)
            state = _closed(layout, problem, stream, state, parts)
            if state.done:
                break
        return state, parts

    storage = workers.each(_empty, (layout, problem), np.zeros((workers.count, 0)))
    state, _ = run_in_slices(
        advance,
        (layout, problem),
        (_first_state(layout, method, problem), storage),
        position=lambda carry: (carry[0].n_steps, carry[0].done),
        describe=lambda carry: progress_of(method, carry[0]),
        bar=bar,
    )
    return state if workers.mesh is None else jax.device_get(state)


_stream = jax.jit(stream_of)


@jax.jit
def _first_state(
    layout: _Layout, method: Method[SubsetState, ResultT], problem: Problem
) -> RunState[SubsetState]:
    state, _ = before_first_step(method, BatchedModel(problem))
    return layout.workers.whole(state)


def _empty(shared: tuple[_Layout, Problem], numbers: Array, storage: None) -> Population:
    layout, problem = shared
    n_components = len(limit_state_of(problem).component_names)
    points = Points(
        jnp.zeros((layout.n_rows, problem.dimension)),
        jnp.zeros(layout.n_rows),
        jnp.zeros((layout.n_rows, n_components), bool),
    )
    return Population.of(points, jnp.zeros(layout.n_rows, bool))


def _filled(
    shared: tuple[_Layout, Problem, Array, SubsetState], numbers: Array, storage: Population
) -> Population:
    layout, problem, stream, state = shared
    level, worker = numbers
    plan = layout.plan
    stream = substream(stream, level, 0)
    own = jnp.minimum(
        worker * layout.n_chains + lax.iota(jnp.int32, layout.n_chains), plan.n_chains - 1
    )
    starts = Points(*(take(x, own) for x in levels.chain_starts(plan, stream, state)[0]))
    n_sample_blocks = layout.n_independent // plan.samples_at_once
    n_chain_blocks = layout.n_chains // plan.chains_at_once
    n_left = plan.n_chains // plan.chains_at_once - worker * n_chain_blocks
    shares = (
        Share(worker * n_sample_blocks, jnp.int32(n_sample_blocks)),
        Share(worker * n_chain_blocks, jnp.clip(n_left, 0, n_chain_blocks)),
    )
    return sample_level(
        plan.layout,
        levels.transition_within(plan, state),
        BatchedModel(problem).evaluate,
        stream,
        storage,
        starts,
        is_first=level == 0,
        shares=shares,
    )


@tuned
def _closed(
    layout: _Layout,
    problem: Problem,
    stream: Array,
    run: RunState[SubsetState],
    parts: list[Population],
) -> RunState[SubsetState]:
    plan = layout.plan
    whole = layout.workers.whole
    state = run.own
    level = run.n_steps
    is_first = level == 0
    kept = levels.kept_seeds(plan, state)
    own = whole(jax.tree.map(lambda *each: jnp.concatenate(each), *(part[1:] for part in parts)))
    firsts = kept.values, kept.failed_components, jnp.zeros(plan.n_kept, jnp.int8)
    fields = map(partial(layout.in_order, is_first), own, firsts, (jnp.nan, False, 0))
    # Row numbers stand in for points until the seeds are chosen.
    population = Population(lax.iota(jnp.int32, plan.larger_size), *fields)
    starts = levels.chain_starts(plan, substream(stream, level, 0), state)[1:]
    filled = levels.Filled(population, *starts)
    cut = next_threshold(plan, population)
    model = Model(BatchedModel(problem), run.calls)
    closed = levels.close_and_count(plan, model, state, level, filled, cut)

    def at(table: Array, places: Array) -> Array:
        return whole(take(table, jnp.clip(places, 0, len(table) - 1)))

    places = layout.place_of(closed.seeds, is_first)
    seeds = at(state.seeds, closed.seeds)
    for part in parts:
        seeds = jnp.where(places[:, None] >= 0, at(part.points, places), seeds)
        places -= len(part.points)
    after = closed._replace(seeds=seeds)
    return whole(RunState(level + 1, after.is_last, calls_so_far(model), after))
