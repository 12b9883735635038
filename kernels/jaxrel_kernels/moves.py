"""Filling a population of standard normal points: independently, or by confined Markov chains.

Both ways take `when`, and loop zero times if it is false. A conditional would copy the population.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels.noise import standard_normal, substream, uniform

Proposal = Callable[[Array, Array, Array], Array]
"""(stream, points (chains, d), spread ()) -> candidates; reversible for the standard normal."""

Evaluate = Callable[[Array], tuple[Array, Array]]
"""points (n, d) -> (values (n,) without NaN, which of them stand for a NaN)."""

State = TypeVar("State")

_IS_NEW, _SAW_NAN = 1, 2


class Population(NamedTuple):
    """Points and their values. Rows that are not filled have the value NaN."""

    points: Array  # (n, d)
    values: Array  # (n,)
    flags: Array  # (n,)

    @property
    def is_new(self) -> Array:
        """Which points are no repeats of earlier ones."""
        return self.flags & _IS_NEW != 0

    @property
    def saw_nan(self) -> Array:
        """Which rows' evaluations returned NaN, whether or not the candidate was accepted."""
        return self.flags & _SAW_NAN != 0


def beginning_with(points: Array, values: Array, storage: Array) -> Population:
    """A population of these points, if any, in the first rows of the recycled `storage`."""
    return Population(
        lax.dynamic_update_slice_in_dim(storage, points, 0, 0),
        jnp.pad(values, (0, len(storage) - len(values)), constant_values=jnp.nan),
        jnp.zeros(len(storage), jnp.int8),
    )


def conditional_sampling(stream: Array, points: Array, spread: Array) -> Array:
    """Propose √(1 − σ²) u + σ ξ, for a spread σ of at most 1."""
    noise = standard_normal(stream, points.shape, points.dtype)
    return jnp.sqrt(1 - spread**2) * points + spread * noise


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
    when: Array,
    n_points: int,
    block_size: int,
) -> Population:
    """Fill the first `n_points` rows with independent draws, `block_size` at a time."""
    n_blocks, remainder = divmod(n_points, block_size)

    def fill(block: Array | int, population: Population, n_rows: int = block_size) -> Population:
        shape, dtype = (n_rows, population.points.shape[1]), population.points.dtype
        points = standard_normal(substream(stream, block, 1), shape, dtype)
        values, is_nan = evaluate(points)
        return _written(population, block * block_size, points, values, np.True_, is_nan)

    population = _repeat(when, n_blocks, fill, population)
    if remainder:
        population = _repeat(when, 1, lambda _, rest: fill(n_blocks, rest, remainder), population)
    return population


def fill_by_chains(
    population: Population,
    stream: Array,
    evaluate: Evaluate,
    propose: Proposal,
    *,
    when: Array,
    spread: Array,
    threshold: Array,
    starts: tuple[Array, Array],
    first_row: int,
    n_steps: int,
    block_size: int,
) -> Population:
    """Run chains from `starts` (points, values) within values ≤ `threshold`.

    Their states are written step by step from `first_row` on. Chains run `block_size` at a time,
    which must divide their number, so that a block stays in cache from one step to the next.
    """
    Carry = tuple[Array, Array, Population]
    n_chains = len(starts[1])

    def run_block(block: Array | int, population: Population) -> Population:
        first_chain = block * block_size

        def step(index: Array, carry: Carry) -> Carry:
            points, values, population = carry
            candidates = propose(substream(stream, block * n_steps + index, 1), points, spread)
            candidate_values, is_nan = evaluate(candidates)
            moved = candidate_values <= threshold
            if propose is not conditional_sampling:  # Others may propose to stay.
                moved &= jnp.any(candidates != points, axis=1)
            # Exact for finite points. In low dimension a select compiles to a slow branch.
            weight = moved[:, None].astype(points.dtype)
            points = weight * candidates + (1 - weight) * points
            values = jnp.where(moved, candidate_values, values)
            row = first_row + index * n_chains + first_chain
            return points, values, _written(population, row, points, values, moved, is_nan)

        points, values = (lax.dynamic_slice_in_dim(x, first_chain, block_size) for x in starts)
        return _repeat(when, n_steps, step, (points, values, population))[2]

    if block_size == n_chains:
        return run_block(0, population)
    return _repeat(when, n_chains // block_size, run_block, population)


def _repeat(when: Array, count: int, body: Callable[[Array, State], State], state: State) -> State:
    return lax.fori_loop(np.int32(0), when.astype(jnp.int32) * count, body, state)


def _written(
    population: Population,
    row: Array | int,
    points: Array,
    values: Array,
    is_new: Array | np.bool_,
    is_nan: Array,
) -> Population:
    def write(rows: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(rows, new, row, 0, allow_negative_indices=False)

    flags = jnp.asarray(is_new, jnp.int8) * _IS_NEW + is_nan.astype(jnp.int8) * _SAW_NAN
    return jax.tree.map(write, population, Population(points, values, flags))
