"""The curve P(g ≤ b), kept as exact counts at a few values of g in each level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel_kernels.selection import count_at_most
from jaxrel_kernels.tails import from_log_cdf, log_cdf

_N_SAMPLED = 20
N_KNOTS = 2 * _N_SAMPLED + 1


class Knots(NamedTuple):
    """Points on one level's empirical distribution function, in no order."""

    values: Array  # (N_KNOTS,)
    shares: Array  # (N_KNOTS,)


def measure_knots(values: Array) -> Knots:
    """Knots at some of the level's own `values`, so that they suit any scale of g."""
    sampled = values[np.linspace(0, len(values) - 1, _N_SAMPLED).astype(np.int32)]
    # A second knot just below each keeps the steps of a discrete g sharp.
    knots = jnp.concatenate([sampled, jnp.nextafter(sampled, -jnp.inf), values.max()[None]])
    return Knots(knots, count_at_most(values, knots).astype(values.dtype) / len(values))


@jax.jit
def log_curve(
    bounds: Array, knots: Knots, thresholds: Array, log_probabilities: Array, seed_values: Array
) -> Array:
    """log P(g ≤ bounds) for one run. Per-level arrays are padded with NaN."""
    last = jnp.sum(~jnp.isnan(thresholds)) - 1
    upper_thresholds = jnp.concatenate([jnp.full_like(thresholds[:1], jnp.inf), thresholds[:-1]])
    upper_logs = jnp.concatenate([jnp.zeros_like(thresholds[:1]), log_probabilities[:-1]])

    # Each level speaks for the values between its own threshold and the one before.
    own = (knots.values > thresholds[:, None]) & (knots.values < upper_thresholds[:, None])
    knot_logs = jnp.maximum(upper_logs[:, None] + jnp.log(knots.shares), log_probabilities[:, None])
    values = jnp.concatenate([jnp.where(own, knots.values, jnp.nan).ravel(), thresholds])
    logs = jnp.concatenate([knot_logs.ravel(), log_probabilities])
    values, logs = jax.lax.sort((values, logs), num_keys=2)  # NaN sorts last.

    right = jnp.searchsorted(values, bounds, side="right")
    left = jnp.maximum(right - 1, 0)
    width = values[right] - values[left]
    weight = jnp.where(jnp.isfinite(width) & (width > 0), (bounds - values[left]) / width, 0)
    # In normal scores the curve is straight for a Gaussian g, and nearly so for most others.
    scores = from_log_cdf(jnp.minimum(logs, -1e-4))
    between = log_cdf(scores[left] + weight * (scores[right] - scores[left]))
    above = jnp.where(weight > 0, jnp.maximum(between, logs[left]), logs[left])

    n_below = jnp.searchsorted(jnp.sort(seed_values), bounds, side="right").astype(bounds.dtype)
    below = log_probabilities[last] + jnp.log(n_below / len(seed_values))
    inside = jnp.where(bounds >= thresholds[last], above, jnp.where(n_below > 0, below, jnp.nan))
    return jnp.where(jnp.isnan(bounds), jnp.nan, inside)
