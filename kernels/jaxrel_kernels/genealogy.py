"""The variance of log pf from one run, by following families of samples through the levels.

Samples with a common ancestor are correlated, within chains and between levels; different
families are nearly independent. So each family's gains and losses of share under selection are
summed into a score, and the variance is the sum of squared scores (Chan and Lai). When few
founders have descendants left, families are counted from more recent ancestors (Olsson and Douc).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.selection import take

# Rows of the tables: the founders at the first level, then ancestors of three recent epochs.
_FOUNDERS, _OLDEST, _SECOND_OLDEST, _N_ROWS = 0, 1, 2, 4
# The variance of two equal families. Beyond it the founders' estimate is little but noise.
_FOUNDERS_LIMIT = math.log(2)


class Genealogy(NamedTuple):
    """Who the seeds descend from, and what each family has scored."""

    family: Array  # (rows, seeds)
    score: Array  # (rows, families)
    settled: Array  # (rows, 2): sums of second and fourth powers of the scores no longer followed


def found(ranks: Array, n_survivors: Array, n_samples: int, dtype: jnp.dtype) -> Genealogy:
    """Start from independent samples, of whose survivors the seeds have these `ranks`."""
    slots = jnp.arange(len(ranks), dtype=jnp.int32)
    survivors = jnp.maximum(n_survivors, 1).astype(dtype)
    loss = _stabilised(jnp.asarray(1 / n_samples, dtype))
    gain = _stabilised(1 / survivors) - loss
    unfollowed = jnp.maximum(survivors - len(ranks), 0)
    settled = jnp.stack([unfollowed * gain**n + (n_samples - survivors) * loss**n for n in (2, 4)])
    one_row = Genealogy(
        family=jnp.where(n_survivors <= len(ranks), ranks, slots),
        score=jnp.where(slots < n_survivors, gain, 0),
        settled=settled,
    )
    return jax.tree.map(lambda row: jnp.broadcast_to(row, (_N_ROWS, *row.shape)), one_row)


def open_epoch(genealogy: Genealogy, now: Array) -> Genealogy:
    """If `now`, drop the oldest recent ancestors, and make each seed a family of its own."""
    family, score, settled = genealogy
    powers = _power_sums(score)
    # What the oldest row has seen beyond the next one will not be seen again.
    carried = settled[_OLDEST] + powers[_OLDEST] - powers[_SECOND_OLDEST]

    def shifted(table: Array, newest: Array) -> Array:
        return jnp.concatenate([table[:_OLDEST], table[_SECOND_OLDEST:], newest[None]])

    opened = Genealogy(
        shifted(family, jnp.arange(family.shape[1], dtype=jnp.int32)),
        shifted(score, jnp.zeros_like(score[0])),
        settled.at[_OLDEST:].set(carried[None]),
    )
    return jax.tree.map(lambda new, old: jnp.where(now, new, old), opened, genealogy)


def select(
    genealogy: Genealogy, sizes: Array, survivors: Array, parents: Array
) -> tuple[Genealogy, Array]:
    """Record one level, in which seed i had `sizes[i]` samples of which `survivors[i]` go on.

    `parents` gives the old seed behind each new one. Also returns the effective number of recent
    families among the survivors.
    """
    family, score, settled = genealogy

    def shares(counts: Array) -> Array:
        def by_family(row: Array) -> Array:
            return jnp.zeros_like(counts).at[row].add(counts, mode="promise_in_bounds")

        total = jnp.maximum(counts.sum(dtype=jnp.int32), 1)
        return jax.vmap(by_family)(family).astype(score.dtype) / total.astype(score.dtype)

    before, after = shares(sizes), shares(survivors)
    score += _stabilised(after) - _stabilised(before)
    family = jax.vmap(take, in_axes=(0, None))(family, parents)
    return Genealogy(family, score, settled), 1 / jnp.sum(after[_OLDEST] ** 2)


def log_variance(genealogy: Genealogy) -> tuple[Array, Array]:
    """The variance of log pf so far, and the degrees of freedom of that estimate."""
    sums = jnp.maximum(genealogy.settled + _power_sums(genealogy.score), 0)
    variance = jnp.maximum(sums[_OLDEST, 0], jnp.minimum(sums[_FOUNDERS, 0], _FOUNDERS_LIMIT))
    # Satterthwaite's rule, with each family's fourth power standing for 3σ⁴.
    squares, fourths = sums[_OLDEST]
    freedom = jnp.where(fourths > 0, 3 * squares**2 / jnp.where(fourths > 0, fourths, 1), jnp.inf)
    return variance, jnp.maximum(freedom, 1)


def _stabilised(share: Array) -> Array:
    """2(1 − √(1 − share)). A large family drags the mean it is compared with; this undoes that."""
    return 2 * share / (1 + jnp.sqrt(jnp.maximum(1 - share, 0)))


def _power_sums(score: Array) -> Array:
    squares = score * score
    return jnp.stack([squares.sum(axis=1), (squares * squares).sum(axis=1)], axis=1)
