"""The variance of log pf from one run, by following families of samples through the levels.

Samples with a common ancestor are correlated, within chains and between levels; different
families are nearly independent. So each family's gains and losses of share under selection are
summed into a score, and the variance is the sum of squared scores (Chan and Lai). Few founders
leave descendants in a long run, so families are also counted from recent ancestors (Olsson and
Douc), and the larger estimate is taken.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel_kernels.fusion import sums
from jaxrel_kernels.selection import take

# Rows of the tables: the founders, then the ancestors at the starts of three recent epochs.
_FOUNDERS, _OLDEST, _SECOND_OLDEST, _NEWEST = range(4)
_ROWS = np.arange(4, dtype=np.int32)[:, None]
# The variance of two equal families. Beyond it the founders' estimate is little but noise.
_FOUNDERS_LIMIT = math.log(2)
# Shares are added as whole parts of this. An accelerator's order of adding then cannot matter.
_PARTS = 2.0**30


class Genealogy(NamedTuple):
    """Who the seeds descend from, and what each family has scored."""

    family: Array  # (rows, seeds)
    score: Array  # (rows, families)
    settled: Array  # (2,): sums of second and fourth powers of scores no longer followed


class Estimate(NamedTuple):
    """What the families say after a level."""

    log_variance: Array
    freedom: Array  # the degrees of freedom of `log_variance`
    n_families: Array  # the effective number of recent families among the survivors


def founders(n_seeds: int, dtype: jnp.dtype) -> Genealogy:
    """Each seed is a family of its own."""
    shape = (_ROWS.size, n_seeds)
    family = jnp.broadcast_to(jnp.arange(n_seeds, dtype=jnp.int32)[None], shape)
    return Genealogy(family, jnp.zeros(shape, dtype), jnp.zeros(2, dtype))


def select(
    genealogy: Genealogy, shares: Array, parents: Array, ends_epoch: Array
) -> tuple[Genealogy, Estimate]:
    """Record one level.

    Args:
        shares: (2, seeds), each seed's share of the level's samples and of its survivors.
        parents: the old seed behind each new one.
        ends_epoch: whether to forget the oldest recent ancestors, and add the new seeds as such.
    """
    family, score, settled = genealogy
    # One flat scatter adds up both kinds of share for all rows.
    starts = family.shape[1] * np.arange(2 * _ROWS.size, dtype=np.int32).reshape(2, -1, 1)
    parts = jnp.round(shares * _PARTS).astype(jnp.int32)
    by_family = (
        jnp.zeros(2 * family.size, jnp.int32)
        .at[starts + family[None]]
        .add(parts[:, None], mode="promise_in_bounds", wrap_negative_indices=False)
    )
    before, after = by_family.reshape(2, *family.shape).astype(score.dtype) / _PARTS
    score += _stabilised(after) - _stabilised(before)
    squares, fourths, concentration = sums(score**2, score**4, after**2)

    powers = jnp.stack([squares, fourths], axis=1)
    recent = jnp.maximum(settled + powers[_OLDEST], 0)
    estimate = Estimate(
        jnp.maximum(recent[0], jnp.minimum(squares[_FOUNDERS], _FOUNDERS_LIMIT)),
        # Satterthwaite's rule, with each family's fourth power standing for 3σ⁴.
        jnp.maximum(3 * recent[0] ** 2 / jnp.maximum(recent[1], 1e-30), 1),
        1 / concentration[_OLDEST],
    )

    rows = _ROWS + (ends_epoch & (_ROWS != _FOUNDERS)).astype(jnp.int32)
    is_fresh = rows > _NEWEST
    n_seeds = family.shape[1]
    rows = jnp.minimum(rows, _NEWEST)
    slots = jnp.arange(n_seeds, dtype=jnp.int32)[None]
    family = jnp.where(is_fresh, slots, take(family.ravel(), rows * n_seeds + parents[None]))
    score = jnp.where(is_fresh, 0, take(score, rows[:, 0]))
    # What the oldest row has seen beyond the next one will not be seen again.
    settled += jnp.where(ends_epoch, powers[_OLDEST] - powers[_SECOND_OLDEST], 0)
    return Genealogy(family, score, settled), estimate


def _stabilised(share: Array) -> Array:
    """2(1 − √(1 − share)). A large family drags the mean it is compared with; this undoes that."""
    return 2 * share / (1 + jnp.sqrt(jnp.maximum(1 - share, 0)))
