"""Cutting a level: its threshold, who survives, and the probability credited to them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.mcmc.plan import LevelPlan
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moves import Population
from jaxrel_kernels.selection import kth_smallest


class Threshold(NamedTuple):
    """The next region is g ≤ `threshold`."""

    threshold: Array
    survives: Array  # (n,)
    n_survivors: Array
    is_nominal: Array  # The threshold is an order statistic of a continuous g.
    # Counted in the same pass: accepted moves, NaNs, and candidates that took no call.
    n_new: Array
    n_nan: Array
    n_free: Array


def next_threshold(plan: LevelPlan, population: Population, target: float = 0.0) -> Threshold:
    """Cut at the `n_seeds`-th smallest value, or at `target` if that is higher.

    These are steps 3 and 4 of Definition 4.2.3 in Blandfort, "Subset Simulation and Interpolation".
    """
    values = population.values
    is_new = population.is_new
    kth = kth_smallest(values, plan.n_seeds)
    reached = kth <= target
    tied = values == kth
    n_below, n_within, n_distinct_ties, n_new, n_nan, n_free = sums(
        values < kth,
        values <= jnp.maximum(kth, target),
        tied & is_new,
        is_new,
        population.saw_nan,
        population.was_free,
    )
    # Repeats of one point tie with it; distinct points tie only on a plateau of g.
    on_plateau = n_distinct_ties > 1
    can_exclude = ~reached & (n_below > 0)
    exclusive = can_exclude & (on_plateau | plan.drop_threshold_seeds)
    threshold = jnp.where(exclusive, jnp.nextafter(kth, -jnp.inf), jnp.maximum(kth, target))
    survives = values <= threshold
    n_survivors = jnp.where(exclusive, n_below, n_within)

    is_nominal = can_exclude & ~on_plateau
    if not plan.drop_threshold_seeds:
        surplus = tied & (jnp.cumsum(tied, dtype=jnp.int32) > plan.n_seeds - n_below)
        survives &= ~(is_nominal & surplus)
        n_survivors = jnp.where(is_nominal, plan.n_seeds, n_survivors)
    return Threshold(threshold, survives, n_survivors, is_nominal, n_new, n_nan, n_free)


def shares_of(
    plan: LevelPlan, cut: Threshold, size: Array, correlation_factor: Array
) -> tuple[Array, Array]:
    """P(next region | this one) for a level of `size` samples, before and after bias correction.

    A threshold that is an order statistic makes p0 too high. The correction is the factor
    ν₀ = (p0·N − 1)/(p0·N) of Blandfort's Corollary 4.2.28, with the effective size N/(1 + γ) for N.
    """
    n_survivors = cut.n_survivors.astype(size.dtype)
    realised = jnp.where(n_survivors == size, 1, n_survivors / size)  # n/n need not round to 1.
    nominal = jnp.where(cut.is_nominal, plan.n_seeds / size, realised)
    if plan.bias_correction == "realised":
        return nominal, realised
    if plan.bias_correction == "none":
        return nominal, nominal
    # With fewer than two effective seeds, the formula would leave little or nothing.
    effective_seeds = jnp.maximum(plan.n_seeds / (1 + correlation_factor), 2)
    return nominal, jnp.where(cut.is_nominal, nominal * (1 - 1 / effective_seeds), realised)
