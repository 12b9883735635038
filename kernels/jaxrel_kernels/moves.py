"""Filling a population of standard normal points: independently, or by confined Markov chains."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels.fusion import computed_once
from jaxrel_kernels.noise import standard_normal, substream, uniform

Proposal = Callable[[Array, Array, Array], Array]
"""(stream, points (chains, d), spread ()) -> candidates; reversible for the standard normal."""

Evaluate = Callable[[Array], tuple[Array, Array]]
"""points (n, d) -> (values (n,) without NaN, which of them stand for a NaN)."""

_IS_NEW, _SAW_NAN = 1, 2
# Independent points are drawn in parts, so that the function's temporaries stay small.
_PARTS = 10


class Population(NamedTuple):
    """Points and their values. Rows that were never filled have the value NaN."""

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


def padded(points: Array, values: Array, n_rows: int) -> Population:
    """A population of `n_rows` that begins with these points, if any."""
    missing = n_rows - len(points)
    return Population(
        jnp.pad(points, ((0, missing), (0, 0))),
        jnp.pad(values, (0, missing), constant_values=jnp.nan),
        jnp.zeros(n_rows, jnp.int8),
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
    population: Population, stream: Array, evaluate: Evaluate, n_points: int
) -> Population:
    """Fill the first `n_points` rows with independent draws."""
    n_parts = min(_PARTS, n_points)
    size, remainder = divmod(n_points, n_parts)

    def fill(part: Array | int, population: Population, n_rows: int = size) -> Population:
        shape, dtype = (n_rows, population.points.shape[1]), population.points.dtype
        points = computed_once(lambda: standard_normal(substream(stream, part, 1), shape, dtype))
        values, is_nan = evaluate(points)
        return _written(population, part * size, points, values, np.True_, is_nan)

    population = lax.fori_loop(np.int32(0), np.int32(n_parts), fill, population)
    return fill(n_parts, population, remainder) if remainder else population


def fill_by_chains(
    population: Population,
    stream: Array,
    evaluate: Evaluate,
    propose: Proposal,
    *,
    spread: Array,
    threshold: Array,
    starts: tuple[Array, Array],
    first_row: int,
    n_steps: int,
) -> Population:
    """Run chains from `starts` (points, values) within values ≤ `threshold`.

    Their states are written step by step from `first_row` on.
    """
    Carry = tuple[Array, Array, Population]

    def step(index: Array, carry: Carry) -> Carry:
        points, values, population = carry
        candidates = computed_once(lambda: propose(substream(stream, index, 1), points, spread))
        candidate_values, is_nan = evaluate(candidates)
        moved = candidate_values <= threshold
        if propose is not conditional_sampling:  # Others may propose to stay.
            moved &= jnp.any(candidates != points, axis=1)
        points = jnp.where(moved[:, None], candidates, points)
        values = jnp.where(moved, candidate_values, values)
        row = first_row + index * len(points)
        return points, values, _written(population, row, points, values, moved, is_nan)

    return lax.fori_loop(np.int32(0), np.int32(n_steps), step, (*starts, population))[2]


def _written(
    population: Population,
    row: Array | int,
    points: Array,
    values: Array,
    is_new: Array | np.bool_,
    is_nan: Array,
) -> Population:
    flags = jnp.asarray(is_new, jnp.int8) * _IS_NEW + is_nan.astype(jnp.int8) * _SAW_NAN
    return jax.tree.map(
        lambda rows, new: lax.dynamic_update_slice_in_dim(rows, new, row, 0, allow_negative_indices=False),
        population,
        Population(points, values, flags),
    )
