"""Filling a population of standard normal points: independently, or by confined Markov chains.

Both ways take `when`, and loop zero times if it is false, since a conditional would copy the
population.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxrel_kernels.batching import on_cpu
from jaxrel_kernels.noise import standard_normal, substream, uniform
from jaxrel_kernels.selection import take

Proposal = Callable[[Array, Array, Array], Array]
"""(stream, points (chains, d), spread ()) -> candidates; reversible for the standard normal."""


class Evaluation(NamedTuple):
    """What a function says of n points."""

    values: Array  # (n,), never NaN
    is_nan: Array  # (n,): the value stands for a NaN
    was_free: Array  # (n,): the value was remembered, and cost no call
    failed_components: Array  # (n, any): booleans that stay with each point


class Points(NamedTuple):
    """Points with what is known of them."""

    points: Array  # (n, d)
    values: Array  # (n,)
    failed_components: Array  # (n, any)


Evaluate = Callable[[Array], Evaluation]
State = TypeVar("State")

_IS_NEW = 1
_SAW_NAN = 2
_WAS_FREE = 4
# In all of a chain's steps. More would take long to compile, and would dwarf a loop's own kernels.
_MOST_UNROLLED_OPERATIONS = 10_000


class Population(NamedTuple):
    """Points and their values. Rows that are not filled have the value NaN."""

    points: Array  # (n, d)
    values: Array  # (n,)
    failed_components: Array  # (n, any)
    flags: Array  # (n,)

    @classmethod
    def of(cls, points: Points, is_new: Array) -> "Population":
        """Points that were evaluated elsewhere."""
        return cls(*points, is_new.astype(jnp.int8) * _IS_NEW)

    @property
    def is_new(self) -> Array:
        """Which points are no repeats of earlier ones."""
        return self.flags & _IS_NEW != 0

    @property
    def saw_nan(self) -> Array:
        """Which rows' evaluations returned NaN, whether or not the candidate was accepted."""
        return self.flags & _SAW_NAN != 0

    @property
    def was_free(self) -> Array:
        """Which rows' evaluations cost no call."""
        return self.flags & _WAS_FREE != 0

    def at(self, rows: Array) -> Points:
        """The points in these rows."""
        return Points(*(take(table, rows) for table in self[:3]))


class Share(NamedTuple):
    """Up to `n_blocks` blocks from `first` on, stored from a population's first row."""

    first: Array
    n_blocks: Array


def beginning_with(first: Points, storage: Array) -> Population:
    """A population of these points, if any, in the first rows of the recycled `storage`."""
    missing = len(storage) - len(first.values)
    return Population(
        lax.dynamic_update_slice_in_dim(storage, first.points, 0, 0),
        jnp.pad(first.values, (0, missing), constant_values=jnp.nan),
        jnp.pad(first.failed_components, ((0, missing), (0, 0))),
        jnp.zeros(len(storage), jnp.int8),
    )


def conditional_sampling(stream: Array, points: Array, spread: Array) -> Array:
    """Propose √(1 − σ²) u + σ ξ, for a spread σ of at most 1."""
    noise = standard_normal(stream, points.shape, points.dtype)
    return jnp.sqrt(1 - spread**2) * points + spread * noise


def random_direction(stream: Array, points: Array) -> Array:
    """Propose the same distance from the origin in a random direction.

    In a few dimensions this lets chains change between failure regions.
    """
    directions = standard_normal(stream, points.shape, points.dtype)
    radii, lengths = (jnp.linalg.norm(x, axis=1, keepdims=True) for x in (points, directions))
    return directions * (radii / jnp.maximum(lengths, 1e-20))


def componentwise_metropolis(stream: Array, points: Array, spread: Array) -> Array:
    """Propose one Gaussian random-walk Metropolis step in each coordinate."""
    stepped = points + spread * standard_normal(stream, points.shape, points.dtype)
    log_uniform = jnp.log(uniform(stream, points.shape)).astype(points.dtype)
    return jnp.where(2 * log_uniform < points**2 - stepped**2, stepped, points)


def fill_independently(
    population: Population,
    stream: Array,
    evaluate: Evaluate,
    *,
    when: Array | bool,
    n_points: int,
    block_size: int,
    share: Share | None = None,
) -> Population:
    """Fill the first `n_points` rows with independent draws, `block_size` at a time."""
    if when is False:
        return population
    n_whole, remainder = divmod(n_points, block_size)
    n_blocks: Array | int = n_whole
    has_remainder = when
    if share is not None:
        stream = substream(stream, share.first, 1)
        n_blocks = n_whole - share.first
        has_remainder &= (n_blocks >= 0) & (n_blocks < share.n_blocks)
        n_blocks = jnp.clip(n_blocks, 0, share.n_blocks)

    def fill(block: Array | int, population: Population, n_rows: int = block_size) -> Population:
        shape = (n_rows, population.points.shape[1])
        dtype = population.points.dtype
        points = standard_normal(substream(stream, block, 1), shape, dtype)
        found = evaluate(points)
        drawn = Points(points, found.values, found.failed_components)
        return _written(population, block * block_size, _flagged(drawn, np.True_, found))

    filled = _repeat(when, n_blocks, fill, population)
    if not remainder:
        return filled
    return _repeat(has_remainder, 1, lambda _, rest: fill(n_blocks, rest, remainder), filled)


def fill_by_chains(
    population: Population,
    stream: Array,
    evaluate: Evaluate,
    propose: Proposal,
    accepts: Callable[[Array, Points, Points], Array],
    *,
    when: Array | bool,
    spread: Array,
    starts: Points,
    first_row: int,
    n_steps: int,
    block_size: int,
    backward: bool = False,
    share: Share | None = None,
) -> Population:
    """Run chains from `starts`, each moving if `accepts(stream, states, candidates)` says so.

    Their states are written step by step from `first_row` on, the last step first if `backward`.
    Chains run `block_size` at a time, which must divide their number, so that a block stays in
    cache from one step to the next. With a `share`, `starts` begin at its first block.
    """
    n_chains = len(starts.values)

    def tried(stream: Array, chains: Points) -> Population:
        """The next states, but with the candidates for points, whether or not they are accepted."""
        candidates = propose(stream, chains.points, spread)
        found = evaluate(candidates)
        moved = accepts(stream, chains, Points(candidates, found.values, found.failed_components))
        if propose is not conditional_sampling:  # Others may propose to stay.
            moved &= jnp.any(candidates != chains.points, axis=1)
        values = jnp.where(moved, found.values, chains.values)
        failed = jnp.where(moved[:, None], found.failed_components, chains.failed_components)
        return _flagged(Points(candidates, values, failed), moved, found)

    def run_block(block: Array | int, population: Population) -> Population:
        first_chain = block * block_size

        def step(index: Array, carry: tuple[Points, Population]) -> tuple[Points, Population]:
            chains, population = carry
            own_stream = substream(stream, block * n_steps + index, 1)
            states = _settled(chains.points, tried(own_stream, chains))
            row = first_row + (n_steps - 1 - index if backward else index) * n_chains + first_chain
            return Points(*states[:3]), _written(population, row, states)

        own = Points(*(lax.dynamic_slice_in_dim(x, first_chain, block_size) for x in starts))
        return _repeat(when, n_steps, step, (own, population))[1]

    if when is False:
        return population
    if share is not None:
        stream = substream(stream, share.first * n_steps, 1)
        return _repeat(when, share.n_blocks, run_block, population)
    if block_size < n_chains:
        return _repeat(when, n_chains // block_size, run_block, population)
    if when is True and not on_cpu():
        tried_once = jax.jit(tried, inline=True)  # All steps share one trace of it.
        n_operations = _n_operations(tried_once.trace(stream, starts).jaxpr.jaxpr)
        if n_steps * n_operations <= _MOST_UNROLLED_OPERATIONS:
            streams = jax.vmap(partial(substream, stream, word=1))(np.arange(n_steps))
            by_step = _unrolled(tried_once, streams, starts)
            return _spliced(population, first_row, by_step[::-1] if backward else by_step)
    return run_block(0, population)


def _unrolled(
    tried: Callable[[Array, Points], Population], streams: Array, starts: Points
) -> list[Population]:
    """The chains' states after each step, for an accelerator.

    The barrier says what is written to memory. So one kernel settles the last step, draws the noise
    and proposes the next, and none works out earlier states again.
    """
    by_step = [Population.of(starts, jnp.zeros(len(starts.values), bool))]
    for stream in streams:
        last = by_step.pop()
        points, trial = lax.optimization_barrier((last.points, tried(stream, Points(*last[:3]))))
        by_step += [last._replace(points=points), _settled(points, trial)]
    return by_step[1:]


def _settled(points: Array, trial: Population) -> Population:
    """`trial`, with the old `points` in place of the candidates that were not accepted."""
    # Exact for finite points. In low dimension a select compiles to a slow branch.
    weight = trial.is_new[:, None].astype(points.dtype)
    return trial._replace(points=weight * trial.points + (1 - weight) * points)


def _n_operations(jaxpr: Jaxpr) -> float:
    """Infinite if there is a loop among them."""
    return sum(
        np.inf
        if equation.primitive.name in ("scan", "while")
        else 1 + sum(map(_n_operations, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _repeat(
    when: Array | bool, count: Array | int, body: Callable[[Array, State], State], state: State
) -> State:
    trips = np.int32(1) * count if when is True else jnp.asarray(when, jnp.int32) * count
    return lax.fori_loop(np.int32(0), trips, body, state)


def _flagged(states: Points, is_new: Array | np.bool_, found: Evaluation) -> Population:
    bits = {_IS_NEW: is_new, _SAW_NAN: found.is_nan, _WAS_FREE: found.was_free}
    flags = sum((jnp.asarray(is_set, jnp.int8) * bit for bit, is_set in bits.items()), jnp.int8(0))
    return Population(*states, flags)


def _written(population: Population, row: Array | int, rows: Population) -> Population:
    def write(table: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(table, new, row, 0, allow_negative_indices=False)

    return jax.tree.map(write, population, rows)


def _spliced(population: Population, row: int, parts: list[Population]) -> Population:
    """`_written` for several parts in a row. XLA copies none, and reads each where it lies."""

    def splice(table: Array, *new: Array) -> Array:
        return jnp.concatenate([table[:row], *new, table[row + sum(map(len, new)) :]])

    return jax.tree.map(splice, population, *parts)
