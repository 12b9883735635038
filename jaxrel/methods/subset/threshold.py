"""Cutting a level: its threshold, who survives, and the probability credited to them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.methods.subset.plan import Plan
from jaxrel_kernels.selection import kth_smallest


class Cut(NamedTuple):
    """The next region is g ≤ `threshold`."""

    threshold: Array
    survives: Array  # (n,)
    n_survivors: Array
    is_nominal: Array  # The threshold is an order statistic of a continuous g.
    stalled: Array


def cut_level(plan: Plan, values: Array, is_new: Array) -> Cut:
    """Cut at the `n_seeds`-th smallest of `values`. `is_new` marks those that are no repeats."""
    kth = kth_smallest(values, plan.n_seeds)
    reached, tied = kth <= 0, values == kth
    # Repeats of one point tie with it; distinct points tie only on a plateau of g.
    on_plateau = jnp.sum(tied & is_new, dtype=jnp.int32) > 1
    any_below = values.min() < kth
    exclusive = any_below & (on_plateau | plan.drop_threshold_seeds)
    threshold = jnp.where(reached, 0, jnp.where(exclusive, jnp.nextafter(kth, -jnp.inf), kth))

    survives = values <= threshold
    is_nominal = ~reached & ~on_plateau & any_below
    if not plan.drop_threshold_seeds:
        room = plan.n_seeds - jnp.sum(values < kth, dtype=jnp.int32)
        survives &= ~(is_nominal & tied & (jnp.cumsum(tied, dtype=jnp.int32) > room))
    n_survivors = survives.sum(dtype=jnp.int32)
    return Cut(threshold, survives, n_survivors, is_nominal, ~reached & (n_survivors == len(values)))


def shares_of(plan: Plan, cut: Cut, correlation_factor: Array) -> tuple[Array, Array]:
    """P(next region | this one), before and after the bias correction."""
    n_samples = len(cut.survives)
    realised = cut.n_survivors.astype(correlation_factor.dtype) / n_samples
    nominal = jnp.where(cut.is_nominal, plan.n_seeds / n_samples, realised)
    if plan.bias_correction == "realised":
        return nominal, realised
    if plan.bias_correction == "none":
        return nominal, nominal
    # With fewer than two effective seeds, the formula would leave little or nothing.
    effective_seeds = jnp.maximum(plan.n_seeds / (1 + correlation_factor), 2)
    return nominal, jnp.where(cut.is_nominal, nominal * (1 - 1 / effective_seeds), realised)
