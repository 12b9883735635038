"""The curve P(g ≤ b), kept as exact counts at a few values of g in each level."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.fusion import sums
from jaxrel_kernels.tails import from_log_cdf, log_cdf

_N_KNOTS = 24
KNOT_NUMBERS = 3 * _N_KNOTS


def measure_knots(candidates: Array, values: Array) -> Array:
    """Some of the `candidates`, then the counts of `values` below them, then at most them.

    Knots at a level's own values suit any scale of g; the two counts keep a discrete g's steps.
    """
    stride = max(len(candidates) // _N_KNOTS, 1)
    knots = jnp.resize(candidates[::stride][:_N_KNOTS], (_N_KNOTS,))
    counts = sums(values[None] < knots[:, None], values[None] <= knots[:, None])
    return jnp.concatenate([knots, *(count.astype(knots.dtype) for count in counts)])


@jax.jit
def log_curve(
    bounds: Array,
    knots: Array,
    n_samples: Array,
    thresholds: Array,
    log_probabilities: Array,
    seed_values: Array,
) -> Array:
    """log P(g ≤ bounds) for one run. Per-level arrays are padded with NaN."""
    at, counts = jnp.split(knots, [knots.shape[1] // 3], axis=1)
    at = jnp.concatenate([jnp.nextafter(at, -jnp.inf), at], axis=1)
    last = jnp.sum(~jnp.isnan(thresholds)) - 1
    upper_thresholds = jnp.concatenate([jnp.full_like(thresholds[:1], jnp.inf), thresholds[:-1]])
    upper_logs = jnp.concatenate([jnp.zeros_like(thresholds[:1]), log_probabilities[:-1]])

    # Each level speaks for the values between its own threshold and the one before.
    own = (at > thresholds[:, None]) & (at < upper_thresholds[:, None])
    knot_logs = upper_logs[:, None] + jnp.log(counts / n_samples[:, None])
    knot_logs = jnp.maximum(knot_logs, log_probabilities[:, None])
    values = jnp.concatenate([jnp.where(own, at, jnp.nan).ravel(), thresholds])
    logs = jnp.concatenate([knot_logs.ravel(), log_probabilities])
    values, logs = jax.lax.sort((values, logs), num_keys=2)  # NaN sorts last.

    # In normal scores the curve is straight for a Gaussian g, and nearly so for most others.
    scores = from_log_cdf(jnp.minimum(logs, -1e-6))
    top = jnp.sum(jnp.isfinite(values), dtype=jnp.int32) - 1
    left = jnp.maximum(jnp.searchsorted(values, bounds, side="right") - 1, 0)
    # Above the highest knot, it goes on with the first level's mean slope.
    inner = left < top
    rise = jnp.where(inner, scores[left + 1], scores[top]) - jnp.where(
        inner, scores[left], from_log_cdf(log_probabilities[0])
    )
    run = jnp.where(inner, values[left + 1] - values[left], values[top] - thresholds[0])
    climb = jnp.where((run > 0) & (rise > 0), (bounds - values[left]) / run * rise, 0)
    above = jnp.where(climb > 0, jnp.maximum(log_cdf(scores[left] + climb), logs[left]), logs[left])
    above = jnp.where(bounds == jnp.inf, 0, above)

    n_below = jnp.searchsorted(jnp.sort(seed_values), bounds, side="right").astype(bounds.dtype)
    below = log_probabilities[last] + jnp.log(n_below / len(seed_values))
    inside = jnp.where(bounds >= thresholds[last], above, jnp.where(n_below > 0, below, jnp.nan))
    return jnp.where(jnp.isnan(bounds), jnp.nan, inside)
