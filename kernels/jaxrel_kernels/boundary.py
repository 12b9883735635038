"""Weights that turn samples of g into an integral over the limit state g = 0.

For samples with masses m that sum to 1 over the failures, Σ wᵢ aᵢ estimates
f(0) · E[a | g = 0] / pf, with f the density of g. The weights are a quadratic in g on a window
around 0, times the masses. They are exact where f(g) · E[a | g] is an exponential times a
quadratic, also if the window is cut short on the safe side.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels.counting import sums_by_label
from jaxrel_kernels.fusion import computed_once, sums

# The shares of the failures that the candidate windows hold, from the widest on.
_SHARES = (0.75, 0.45, 0.2, 0.07)
# Beyond this many failures the windows shrink, so that their bias goes on falling too.
_PLENTY = 10_000
_FEWEST_IN_WINDOW = 30
_AGREEMENT = 4.0  # standard errors
# No sample in a stretch that should hold this many means that g skips it.
_MISSING_IN_GAP = 60
_DROPPED_BITS = 22
_N_BINS = 2**9


class Window(NamedTuple):
    """The weights, and what is known of their sum, f(0)/pf."""

    weights: Array  # (n,)
    relative_variance: Array
    has_gap: Array  # g is never just below 0


def window_at_zero(values: Array, masses: Array, ceiling: Array, correlation: float) -> Window:
    """The widest window that agrees with all narrower ones (Lepski's rule).

    Args:
        values: (n,) g at the samples.
        masses: (n,) their probabilities over pf; 0 for rows that hold nothing.
        ceiling: the samples stand for g ≤ `ceiling` only.
        correlation: how many of them are worth one independent sample.
    """
    values = jnp.where(masses > 0, values, jnp.inf)
    fails = values <= 0
    n_failures, safe_mass = sums(fails.astype(masses.dtype), jnp.where(fails, 0, masses))
    safe_mass = jnp.where(ceiling < jnp.inf, jnp.inf, safe_mass)
    shares = np.array(_SHARES, masses.dtype) * jnp.minimum(_PLENTY / n_failures, 1) ** 0.2
    odds = shares / (1 - shares)
    below, above = _reach(
        values,
        masses,
        jnp.stack([jnp.minimum(shares, odds * safe_mass), jnp.minimum(odds, shares * safe_mass)]),
    )
    above = jnp.minimum(jnp.minimum(above, ceiling), 2 * below)
    quadratics = computed_once(
        lambda: jax.vmap(partial(_coefficients, values, masses))(below, above)
    )
    weights = jax.vmap(partial(_weights, values, masses))(below, above, quadratics)
    totals, squares, counts = sums(weights, weights**2, weights != 0)
    # In units of the widest window, which keeps squares in range whatever the units of g.
    totals = totals * (below[0] / below)
    variances = correlation * squares * (below[0] / below) ** 2
    narrower = np.triu(np.ones((len(_SHARES),) * 2, bool), 1) & (counts >= _FEWEST_IN_WINDOW)[None]
    differs = (totals[:, None] - totals[None]) ** 2 > _AGREEMENT**2 * variances[None]
    chosen = jnp.argmin(jnp.any(narrower & differs, axis=1) | ~jnp.isfinite(variances))
    nearest = -jnp.max(values, where=fails, initial=-jnp.inf)
    n_expected = jnp.minimum(n_failures, counts[0].astype(masses.dtype)) * nearest / below[0]
    relative_variance = variances[chosen] / totals[chosen] ** 2
    return Window(
        _weights(values, masses, below[chosen], above[chosen], quadratics[chosen]) / below[chosen],
        relative_variance,
        (n_expected > _MISSING_IN_GAP) | ~jnp.isfinite(relative_variance),
    )


def _reach(values: Array, masses: Array, wanted: Array) -> Array:
    """(2, k): about how far below and above 0 one must go for each of the `wanted` masses."""
    # The leading bits of a float make a histogram with two bins to each power of two.
    bits = lax.bitcast_convert_type(jnp.abs(values).astype(jnp.float32), jnp.int32)
    bins = (bits >> _DROPPED_BITS) + _N_BINS * (values > 0).astype(jnp.int32)
    histogram = sums_by_label(bins, masses, 2 * _N_BINS).reshape(2, 1, -1)
    left_over = wanted[..., None] - (jnp.cumsum(histogram, axis=2) - histogram)
    filled = jnp.where(left_over > histogram, 1, jnp.maximum(left_over / histogram, 0))
    ends = jnp.clip(jnp.nan_to_num(filled).sum(axis=2), 4, _N_BINS - 8) * 2**_DROPPED_BITS
    return lax.bitcast_convert_type(ends.astype(jnp.int32), jnp.float32).astype(values.dtype)


def _coefficients(values: Array, masses: Array, below: Array, above: Array) -> Array:
    """(3,): of the quadratic in g / `below` that reproduces values at 0."""
    middle = (above / below - 1) / 2
    is_left = values < (above - below) / 2
    masses = jnp.where((values >= -below) & (values <= above), masses, 0)
    left, right = sums(jnp.where(is_left, masses, 0), jnp.where(is_left, 0, masses))
    rate = jnp.clip(jnp.nan_to_num(jnp.log(right / left) / (1 + middle)), -3, 3)

    # From the orthogonal polynomials of exp(rate · x) on the window.
    nodes, rule = (jnp.asarray(a, values.dtype) for a in np.polynomial.legendre.leggauss(8))
    nodes = middle + (1 + middle) * nodes
    rule = (1 + middle) * rule * jnp.exp(rate * nodes)
    area, moment = sums(rule, rule * nodes)
    centre = moment / area
    second, third, fourth = sums(*(rule / area * (nodes - centre) ** k for k in (2, 3, 4)))
    other = centre + third / second  # The last polynomial is (x − centre)(x − other) − second.
    at_zero = centre * other - second
    bend = at_zero / (fourth - third**2 / second - second**2)
    constant = 1 + centre**2 / second + bend * at_zero
    return jnp.stack([constant, -centre / second - bend * (centre + other), bend]) / area


def _weights(values: Array, masses: Array, below: Array, above: Array, quadratic: Array) -> Array:
    """Times `below`."""
    x = values * (1 / below)
    weights = masses * (quadratic[0] + x * (quadratic[1] + x * quadratic[2]))
    return jnp.where((values >= -below) & (values <= above), weights, 0)
