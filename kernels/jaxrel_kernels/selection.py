"""One order statistic and a compaction: all that a level needs from a sort, at a tenth the cost."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FOLDS = 8
_BISECTIONS_PER_ROUND = 6
_WORD_BITS = 16


@jax.jit
def kth_smallest(values: Array, rank: Array | int) -> Array:
    """The exact `rank`-th smallest of `values` (n,), counting from 1. No value may be NaN.

    Bisects on the integers that order floats as their values do. Between rounds the bracket
    shrinks onto the data, which ends the search long before the bits run out.
    """
    keys = _flip_negatives(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))
    limits = jnp.iinfo(keys.dtype)
    rows = _as_rows(keys, _FOLDS, limits.max)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low & high) + ((low ^ high) >> 1)
        enough = _count(rows, lambda row: row <= middle) >= rank
        return jnp.where(enough, low, middle + 1), jnp.where(enough, middle, high)

    def one_round(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = lax.fori_loop(0, _BISECTIONS_PER_ROUND, bisect, bracket)
        above = reduce(jnp.minimum, [jnp.where(row >= low, row, limits.max) for row in rows])
        below = reduce(jnp.maximum, [jnp.where(row <= high, row, limits.min) for row in rows])
        return above.min(), below.max()

    key, _ = lax.while_loop(lambda ends: ends[0] < ends[1], one_round, (keys.min(), keys.max()))
    return lax.bitcast_convert_type(_flip_negatives(key), values.dtype)


def count_at_most(values: Array, bounds: Array) -> Array:
    """How many of `values` (n,) are at most each of `bounds` (m,)."""
    rows = _as_rows(values, _FOLDS, jnp.nan)
    # One bound at a time, so that no (m, n) table is ever held.
    return lax.map(lambda bound: _count(rows, lambda row: row <= bound), bounds)


def evenly_spaced(population: Array | int, n_picks: int, offset: Array) -> Array:
    """Systematic resampling: `n_picks` ranks below `population`, for a uniform `offset`."""
    picks = lax.iota(jnp.int32, n_picks)
    # Only the departure from the identity is a float, so that float32 serves millions of picks.
    surplus = jnp.asarray(population - n_picks, jnp.float32) / n_picks
    shift = jnp.floor(picks.astype(jnp.float32) * surplus + offset * (1 + surplus))
    return jnp.clip(picks + shift.astype(jnp.int32), 0, population - 1)


@jax.jit
def positions_of_true(mask: Array, ranks: Array) -> Array:
    """For each of `ranks`, the position of that true entry of `mask` (n,), in a fixed order.

    The mask is packed into words, so the prefix sum and the search are short.
    """
    rows = _as_rows(mask, _WORD_BITS, False)
    words = reduce(jnp.bitwise_or, [row.astype(jnp.int32) << bit for bit, row in enumerate(rows)])
    counts = lax.population_count(words)
    before = jnp.cumsum(counts, dtype=jnp.int32) - counts

    def narrow(column: Array, stride: Array) -> tuple[Array, None]:
        further = jnp.minimum(column + stride, len(words) - 1)
        return jnp.where(take(before, further) <= ranks, further, column), None

    strides = 2 ** np.arange(len(words).bit_length(), dtype=np.int32)[::-1]
    column, _ = lax.scan(narrow, jnp.zeros_like(ranks), strides)
    word, within = take(words, column), ranks - take(before, column)
    bit = jnp.zeros_like(ranks)
    for stride in (8, 4, 2, 1):
        skipped = lax.population_count(word & ((1 << (bit + stride)) - 1))
        bit = jnp.where(skipped <= within, bit + stride, bit)
    return jnp.minimum(bit * len(words) + column, len(mask) - 1)


def take(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _as_rows(vector: Array, n_rows: int, padding: float) -> list[Array]:
    """Equal slices of `vector`. Combining slices vectorises well; XLA's CPU reductions do not."""
    width = -(-len(vector) // n_rows)
    padded = lax.pad(vector, jnp.asarray(padding, vector.dtype), [(0, n_rows * width - len(vector), 0)])
    return [lax.slice_in_dim(padded, row * width, (row + 1) * width) for row in range(n_rows)]


def _count(rows: list[Array], test: Callable[[Array], Array]) -> Array:
    return reduce(jnp.add, [test(row).astype(jnp.int32) for row in rows]).sum(dtype=jnp.int32)
