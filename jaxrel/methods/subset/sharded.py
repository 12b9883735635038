"""One very large run, with its blocks of chains shared out among lanes.

A block's random numbers do not depend on its lane, so neither does the result. Points stay where
they were drawn. Only values of g and the seeds are brought together.
"""

import dataclasses
import math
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
from jaxrel_kernels import moves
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
        """Where rows of the level lie among all lanes' rows. Kept seeds lie nowhere."""
        step, chain = jnp.divmod(jnp.maximum(rows - self.plan.n_kept, 0), self.plan.n_chains)
        lane, own = jnp.divmod(
            jnp.where(is_first, rows, chain), jnp.where(is_first, self.n_independent, self.n_chains)
        )
        return lane * self.n_rows + own + jnp.where(is_first, 0, step * self.n_chains)


def run_in_lanes(sampler: Any, key: Array, lanes: Lanes, bar: ProgressBar) -> SubsetState:
    """The last state of a `SubsetSampler`."""
    layout, problem = _Layout(sampler._plan, lanes), sampler._problem
    stream = np.asarray(_stream(key))

    def advance(layout: _Layout, problem: Problem, carry: Any, start: int, stop: int) -> Any:
        state, parts = carry
        for level in range(start, stop):
            numbers = np.array([[level, lane] for lane in range(lanes.count)])
            parts = lanes.each(_filled, (layout, problem, stream, state), numbers, parts)
            state = _closed(layout, stream, state, parts)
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
    layout: _Layout, stream: Array, state: SubsetState, parts: list[Population]
) -> SubsetState:
    plan, whole, level = layout.plan, layout.lanes.whole, state.n_steps
    is_first, rows = level == 0, lax.iota(jnp.int32, plan.larger_size)

    def gathered(rows: Array, kept: Array, *tables: Array) -> Array:
        """These rows of one field of the level."""

        def where(chosen: Array, new: Array, old: Array) -> Array:
            return jnp.where(chosen.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        def at(table: Array, places: Array) -> Array:
            return whole(take(table, jnp.clip(places, 0, len(table) - 1)))

        places = layout.place_of(rows, is_first)
        found = at(tables[0], places)
        for table in tables[1:]:
            places -= len(table)
            found = where(places >= 0, at(table, places), found)
        later = (rows >= plan.n_kept) & (rows < plan.n_kept + plan.n_new)
        return where(
            jnp.where(is_first, rows < plan.n_samples, later),
            found,
            at(kept, rows + is_first.astype(jnp.int32) * plan.n_kept),
        )

    # The kept seeds, and an empty row. Row numbers stand in for points until the seeds are chosen.
    seeds = levels.kept_seeds(plan, state)
    kept = moves.beginning_with(seeds._replace(points=rows[: plan.n_kept]), rows[: plan.n_kept + 1])
    fields = zip(kept[1:], *(whole(part[1:]) for part in parts), strict=True)
    population = Population(rows, *(gathered(rows, *field) for field in fields))
    starts = levels.chain_starts(plan, substream(stream, level, 0), state)[1:]
    filled = levels.Filled(population, *starts)
    closed = levels.close_level(plan, state, level, filled, cut_level(plan, population))
    points = gathered(closed.seeds, state.seeds, *(part.points for part in parts))
    return whole(closed._replace(seeds=points))
