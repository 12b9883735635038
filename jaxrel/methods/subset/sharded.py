"""One very large run, with its blocks of chains shared out among lanes.

A block's random numbers do not depend on its lane, so neither does the result. Points stay where
they were drawn. Only values of g and the seeds are brought together.
"""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods.driver import drive
from jaxrel.methods.lanes import Lanes
from jaxrel.methods.progress import ProgressBar
from jaxrel.methods.subset import levels
from jaxrel.methods.subset.levels import SubsetState
from jaxrel.methods.subset.plan import Plan
from jaxrel.methods.subset.threshold import cut_level
from jaxrel.methods.tuning import tuned
from jaxrel.model.batched import Model
from jaxrel.model.problem import Problem
from jaxrel_kernels.moves import Points, Population, Share
from jaxrel_kernels.noise import stream_of, substream
from jaxrel_kernels.selection import take


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    """Each lane has room for equally many blocks. The last ones may not use it all."""

    plan: Plan
    lanes: Lanes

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
        return block_size * math.ceil(total / (block_size * self.lanes.count))

    def place_of(self, rows: Array, is_first: Array) -> Array:
        """Where rows of the level lie among all lanes' rows. Kept seeds get −1."""
        step, chain = jnp.divmod(jnp.maximum(rows - self.plan.n_kept, 0), self.plan.n_chains)
        lane, own = jnp.divmod(
            jnp.where(is_first, rows, chain), jnp.where(is_first, self.n_independent, self.n_chains)
        )
        places = lane * self.n_rows + own + jnp.where(is_first, 0, step * self.n_chains)
        return jnp.where(is_first | (rows >= self.plan.n_kept), places, -1)

    def in_order(self, is_first: Array, table: Array, kept: Array, empty: Any) -> Array:
        """One field of all lanes' rows, as a run in one lane would hold it."""
        plan, n_lanes, rest = self.plan, self.lanes.count, table.shape[1:]
        table, n_steps = table.reshape(n_lanes, self.n_rows, *rest), plan.n_chain_steps

        def padded(rows: Array) -> Array:
            missing = [(0, plan.larger_size - len(rows)), *[(0, 0)] * len(rest)]
            return jnp.pad(rows, missing, constant_values=empty)

        def independent() -> Array:
            return padded(jnp.concatenate(list(table[:, : self.n_independent]))[: plan.n_samples])

        def from_chains() -> Array:
            steps = table[:, : n_steps * self.n_chains].reshape(
                n_lanes, n_steps, self.n_chains, *rest
            )
            steps = jnp.concatenate(list(steps), axis=1)[:, : plan.n_chains]
            return padded(jnp.concatenate([kept, steps.reshape(plan.n_new, *rest)]))

        return lax.cond(is_first, independent, from_chains)


def run_in_lanes(sampler: Any, key: Array, lanes: Lanes, bar: ProgressBar) -> SubsetState:
    """The last state of a `SubsetSampler`."""
    layout, problem = _Layout(sampler._plan, lanes), sampler._problem
    stream = np.asarray(_stream(key))

    def advance(layout: _Layout, problem: Problem, carry: Any, start: int, stop: int) -> Any:
        state, parts = carry
        for level in range(start, stop):
            numbers = np.array([[level, lane] for lane in range(lanes.count)])
            parts = lanes.each(_filled, (layout, problem, stream, state), numbers, parts)
            state = _closed(layout, problem, stream, state, parts)
            if state.done:
                break
        return state, parts

    shared, numbers = (layout, problem), np.zeros((lanes.count, 0))
    return drive(
        advance,
        shared,
        (_first_state(*shared), lanes.each(_empty, shared, numbers)),
        position=lambda carry: (carry[0].n_steps, carry[0].done),
        describe=lambda carry: sampler._describe(carry[0]),
        bar=bar,
    )[0]


_stream = jax.jit(stream_of)


@jax.jit
def _first_state(layout: _Layout, problem: Problem) -> SubsetState:
    n_components = len(problem._limit_state.component_names)
    return layout.lanes.whole(
        levels.before_first_level(layout.plan, problem.dimension, n_components)
    )


def _empty(shared: tuple[_Layout, Problem], numbers: Array, storage: None) -> Population:
    layout, problem = shared
    marks = jnp.zeros((layout.n_rows, len(problem._limit_state.component_names)), bool)
    points = Points(jnp.zeros((len(marks), problem.dimension)), jnp.zeros(len(marks)), marks)
    return Population.of(points, jnp.zeros(len(marks), bool))


def _filled(shared: Any, numbers: Array, storage: Population) -> Population:
    (layout, problem, stream, state), (level, lane) = shared, numbers
    plan, stream = layout.plan, substream(stream, level, 0)
    own = jnp.minimum(
        lane * layout.n_chains + lax.iota(jnp.int32, layout.n_chains), plan.n_chains - 1
    )
    starts = Points(*(take(x, own) for x in levels.chain_starts(plan, stream, state)[0]))
    n_sample_blocks = layout.n_independent // plan.samples_at_once
    n_chain_blocks = layout.n_chains // plan.chains_at_once
    n_left = plan.n_chains // plan.chains_at_once - lane * n_chain_blocks
    shares = (
        Share(lane * n_sample_blocks, jnp.int32(n_sample_blocks)),
        Share(lane * n_chain_blocks, jnp.clip(n_left, 0, n_chain_blocks)),
    )
    evaluate = Model(problem).evaluate
    return levels.sampled(plan, evaluate, stream, state, level, storage, starts, shares)


@tuned
def _closed(
    layout: _Layout, problem: Problem, stream: Array, state: SubsetState, parts: list[Population]
) -> SubsetState:
    plan, whole, level = layout.plan, layout.lanes.whole, state.n_steps
    kept, is_first = levels.kept_seeds(plan, state), level == 0
    own = whole(jax.tree.map(lambda *each: jnp.concatenate(each), *(part[1:] for part in parts)))
    firsts = kept.values, kept.marks, jnp.zeros(plan.n_kept, jnp.int8)
    fields = map(partial(layout.in_order, is_first), own, firsts, (jnp.nan, False, 0))
    # Row numbers stand in for points until the seeds are chosen.
    population = Population(lax.iota(jnp.int32, plan.larger_size), *fields)
    starts = levels.chain_starts(plan, substream(stream, level, 0), state)[1:]
    filled = levels.Filled(population, *starts)
    cut = cut_level(plan, population)
    closed = levels.close_with_ledger(plan, Model(problem), state, level, filled, cut)

    def at(table: Array, places: Array) -> Array:
        return whole(take(table, jnp.clip(places, 0, len(table) - 1)))

    places, seeds = layout.place_of(closed.seeds, is_first), at(state.seeds, closed.seeds)
    for part in parts:
        seeds = jnp.where(places[:, None] >= 0, at(part.points, places), seeds)
        places -= len(part.points)
    return whole(closed._replace(seeds=seeds))
