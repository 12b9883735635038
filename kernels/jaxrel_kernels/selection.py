"""One order statistic and a compaction: all that a level needs from a sort, at a tenth the cost."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels.batching import on_cpu
from jaxrel_kernels.fusion import sums

_WORD_BITS = 16
_FIRST_SAMPLE = 8  # The least of so many values is near the usual rank, a tenth of all.
_MOST_SECANT_STEPS = 10
_FEW_VALUES = 8
_GOLDEN = (5**0.5 - 1) / 2


def kth_smallest(values: Array, rank: Array | int) -> Array:
    """The exact `rank`-th smallest of `values` (n,), counting from 1. Positive NaNs sort last."""
    # An accelerator sorts quickly, and would wait for its host after each pass of a search.
    return (_by_secants if on_cpu() else _by_sort)(values, jnp.asarray(rank, jnp.int32))


def _by_sort(values: Array, rank: Array) -> Array:
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    keys = lax.sort(_flip_negatives(lax.bitcast_convert_type(values, integer)), is_stable=False)
    key = lax.dynamic_index_in_dim(keys, rank - 1, keepdims=False)
    return lax.bitcast_convert_type(_flip_negatives(key), values.dtype)


def _by_secants(values: Array, rank: Array) -> Array:
    """Each pass counts the values up to a pivot, and shrinks a bracket onto the data on one side of
    it. The next pivot is a secant step on the log of the count, which is nearly straight in a
    tail. Where that step is of no use, the integers that order floats are bisected instead.
    """
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    lowest, highest = np.array([jnp.iinfo(integer).min, jnp.iinfo(integer).max], integer)

    def key_of(value: Array) -> Array:
        return _flip_negatives(lax.bitcast_convert_type(value, integer))

    def value_of(key: Array) -> Array:
        return lax.bitcast_convert_type(_flip_negatives(key), values.dtype)

    keys = key_of(values)
    rank = jnp.asarray(rank, integer)

    def narrow(search: Array) -> Array:
        low, high, pivot, last_pivot, last_count, n_passes = search
        left = keys <= pivot
        count, largest_left, smallest_right = lax.reduce(
            (left.astype(jnp.int32), jnp.where(left, keys, lowest), jnp.where(left, highest, keys)),
            (np.int32(0), lowest, highest),
            lambda a, b: (lax.add(a[0], b[0]), lax.max(a[1], b[1]), lax.min(a[2], b[2])),
            (0,),
        )
        count = count.astype(integer)
        low = jnp.where(count < rank, smallest_right, jnp.where(count == rank, largest_left, low))
        high = jnp.where(count >= rank, largest_left, jnp.where(count == rank - 1, low, high))

        now, before, wanted = (jnp.asarray(x, values.dtype) for x in (count, last_count, rank))
        step = jnp.log((wanted - 0.5) / now) / jnp.log(now / before)
        secant = value_of(pivot) + step * (value_of(pivot) - value_of(last_pivot))
        midpoint = (low & high) + ((low ^ high) >> 1)
        is_useful = jnp.isfinite(secant) & (n_passes < _MOST_SECANT_STEPS)
        following = jnp.where(is_useful, jnp.clip(key_of(secant), low, high - 1), midpoint)
        # Counts that are close together say little about the slope.
        is_apart = jnp.abs(now - before) > _FEW_VALUES
        kept = jnp.where(is_apart, pivot, last_pivot), jnp.where(is_apart, count, last_count)
        return jnp.stack([low, high, following, *kept, n_passes + 1])

    sample = keys[:: max(len(keys) // _FIRST_SAMPLE, 1)]
    first = [lowest, highest, sample.min(), sample.max(), len(keys), 0]
    search = lax.while_loop(lambda x: x[0] < x[1], narrow, jnp.array(first, integer))
    return value_of(search[0])


def evenly_spaced(population: Array | int, n_picks: int, offset: Array) -> Array:
    """Systematic resampling: `n_picks` ranks below `population`, for a uniform `offset`."""
    picks = lax.iota(jnp.int32, n_picks)
    # Only the departure from the identity is a float, so that float32 serves millions of picks.
    surplus = jnp.asarray(population - n_picks, jnp.float32) / n_picks
    shift = jnp.floor(picks.astype(jnp.float32) * surplus + offset * (1 + surplus))
    return jnp.clip(picks + shift.astype(jnp.int32), 0, population - 1)


def resampled(weights: Array, n_picks: int, offset: Array | float) -> Array:
    """Systematic resampling: `n_picks` positions in proportion to `weights` (n,)."""
    ends = jnp.cumsum(weights)
    marks = jnp.arange(n_picks, dtype=weights.dtype) + jnp.asarray(offset, weights.dtype)
    picks = jnp.searchsorted(ends, marks * (ends[-1] / n_picks)).astype(jnp.int32)
    return jnp.minimum(picks, (len(ends) - 1 - jnp.argmax(weights[::-1] > 0)).astype(jnp.int32))


def thinned(weights: Array, n_picks: int) -> tuple[Array, Array]:
    """Rows and new weights that stand for all: one row from each of `n_picks` groups.

    The positive weights keep their sum, and so do the negative ones.
    """
    sizes = jnp.pad(jnp.abs(weights), (0, -len(weights) % n_picks)).reshape(-1, n_picks)
    ends = jnp.cumsum(sizes, axis=0)
    groups = np.arange(n_picks, dtype=np.int32)
    marks = ends[-1] * np.asarray(0.999 * ((groups + 1) * _GOLDEN % 1), weights.dtype)
    members = jnp.sum(ends[:-1] <= marks[None], axis=0, dtype=jnp.int32)
    # An empty group gets a row that has weight, so that g is known to be finite there.
    rows = jnp.where(ends[-1] > 0, members * n_picks + groups, 0)
    rows = jnp.where(ends[-1] > 0, rows, rows.max())
    picked = ends[-1] * jnp.sign(take(weights, rows))
    before, after = (sums(jnp.maximum(w, 0), jnp.minimum(w, 0)) for w in (weights, picked))
    factor = jnp.where(picked < 0, before[1] / after[1], before[0] / after[0])
    return rows, picked * factor


def positions_of_true(mask: Array, ranks: Array) -> Array:
    """For each of `ranks`, the position of that true entry of `mask` (n,), in a fixed order.

    The mask is packed into words, so the prefix sum and the search are short.
    """
    width = -(-len(mask) // _WORD_BITS)
    rows = jnp.pad(mask, (0, width * _WORD_BITS - len(mask))).reshape(_WORD_BITS, width)
    bits = (1 << np.arange(_WORD_BITS, dtype=np.int32))[:, None]
    words = jnp.sum(jnp.where(rows, bits, 0), axis=0, dtype=jnp.int32)
    counts = lax.population_count(words)
    before = jnp.cumsum(counts, dtype=jnp.int32) - counts

    def narrow(halvings: Array, column: Array) -> Array:
        stride = np.int32(1 << width.bit_length()) >> (jnp.int32(halvings) + 1)
        further = jnp.minimum(column + stride, width - 1)
        return jnp.where(take(before, further) <= ranks, further, column)

    # Unrolled, the search takes a few kernels on an accelerator, and not one for each halving.
    column = jnp.zeros_like(ranks)
    column = lax.fori_loop(0, width.bit_length(), narrow, column, unroll=not on_cpu())
    word = take(words, column)
    within = ranks - take(before, column)
    bit = jnp.zeros_like(ranks)
    for stride in (8, 4, 2, 1):
        skipped = lax.population_count(word & ((1 << (bit + stride)) - 1))
        bit = jnp.where(skipped <= within, bit + stride, bit)
    return jnp.minimum(bit * width + column, len(mask) - 1)


def take(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
