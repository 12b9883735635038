"""SuSI's curve as a fragility: its lognormal fit, and its integral over a hazard curve."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from jax.tree_util import Partial

from jaxrel import checks
from jaxrel.inputs.elementary import LogNormal
from jaxrel.inputs.parameters import as_float
from jaxrel.results.conditional import LOG_ZERO, Curve, log_q_at
from jaxrel_kernels import tails

_SLICES = 32  # of each interval of a hazard table
N_FITTED = 400
"""The values of the variable, evenly spaced in its logarithm, at which a fit reads the curve."""


def lognormal_through(y: Array, q: Array, between: tuple[float, float]) -> LogNormal:
    """Least squares for Φ⁻¹(q) = (log y − log median) / dispersion, where q lies `between`."""
    is_used = (q >= between[0]) & (q <= between[1])
    if not checks.is_traced(q) and is_used.sum() < 2:
        raise ValueError(
            f"The fragility does not pass through the probabilities {between} at positive values "
            "of the variable. Run susi with wider bounds, or give another between=."
        )
    scores = tails.from_log_cdf(jnp.log(jnp.where(is_used, q, 0.5)))
    mean_score, mean_log = (jnp.mean(x, where=is_used) for x in (scores, jnp.log(y)))
    centred = jnp.log(y) - mean_log
    dispersion = jnp.sum(centred**2, where=is_used) / jnp.sum(centred * scores, where=is_used)
    if not checks.is_traced(q) and not dispersion > 0:
        raise ValueError("A lognormal fragility needs a variable with which failure grows.")
    return LogNormal(median=jnp.exp(mean_log - dispersion * mean_score), log_std=dispersion)


def checked_hazard(intensities: Any, rates: Any) -> tuple[Array, Array]:
    """The two columns of a hazard table, in the order of rising intensity."""
    table = [as_float(x) for x in (intensities, rates)]
    if table[0].ndim != 1 or table[0].shape != table[1].shape or len(table[0]) < 2:
        raise ValueError("intensities and rates must be two lists of one length, at least 2.")
    if not checks.is_traced(table):
        y, hazard = (np.asarray(x, np.float64) for x in (intensities, rates))
        order = np.argsort(y)
        is_sound = np.isfinite(y + hazard).all() and (hazard >= 0).all() and hazard.any()
        if not (is_sound and np.all(np.diff(y[order]) > 0) and np.all(np.diff(hazard[order]) <= 0)):
            raise ValueError(
                "rates must be those of exceeding each of intensities, which all differ. So they "
                "fall as the intensity grows, and none is negative or missing."
            )
    rising = jnp.argsort(table[0])
    return table[0][rising], table[1][rising]


def over_hazard(intensities: Array, rates: Array) -> Partial:
    """The functional ∫ q |dλ|, with two terms that show whether the checked table is too short."""
    return Partial(_log_rates, intensities, rates)


def _log_rates(y: Array, hazard: Array, curve: Curve, interpolation: str) -> Array:
    """Three logarithms: the rate, the most that the table's end may add, and q·λ at its start.

    Hazard curves are nearly straight on logarithmic axes. Where an entry is 0, an axis is linear.
    """
    shares = jnp.linspace(0, 1, 2 * _SLICES + 1)[None]

    def along(column: Array) -> Array:
        first, last = column[:-1, None], column[1:, None]
        is_positive = (first > 0) & (last > 0)
        ratio = jnp.where(is_positive, last, 1) / jnp.where(is_positive, first, 1)
        return jnp.where(is_positive, first * ratio**shares, first + (last - first) * shares)

    masses = jnp.append(-jnp.diff(along(hazard)[:, ::2]).ravel(), hazard[-1])
    places = jnp.append(along(y)[:, 1::2].ravel(), y[-1])
    log_masses = jnp.where(masses > 0, jnp.log(jnp.where(masses > 0, masses, 1)), LOG_ZERO)
    log_q = log_q_at(curve, places, interpolation)
    above = log_masses[-1] + tails.log_one_minus_exp(jnp.minimum(log_q[-1], -1e-6))
    return jnp.stack([nn.logsumexp(log_masses + log_q), above, jnp.log(hazard[0]) + log_q[0]])
