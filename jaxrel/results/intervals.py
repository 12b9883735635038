"""Confidence intervals. They are computed on the host in float64, with SciPy's exact quantiles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.checks import is_traced
from jaxrel.results.status import Status

Bounds = tuple[np.ndarray, np.ndarray]
Numbers = np.ndarray | float

_MOST_FREEDOM = 1e6  # Beyond this, Student's quantiles are the normal ones to six digits.


def log_scale(level: float, **fields: ArrayLike) -> tuple[Array, Array]:
    """The interval of a sampling method, inside or outside a trace. `_log_scale` has the fields."""

    def bounds(*values: np.ndarray) -> Bounds:
        return _log_scale(level, **dict(zip(fields, values, strict=True)))

    return on_host(bounds, *fields.values())


def _log_scale(
    level: float,
    *,
    has_estimate: np.ndarray,
    log_probability: np.ndarray,
    freedom: np.ndarray,
    log_variance: np.ndarray | None = None,
    cov: Numbers = np.inf,
    status: Numbers = Status.OK,
    log_bound: Numbers = 0.0,
    bound_factor: Numbers = 1.0,
    least_bound: Numbers = 0.0,
    log_lowest: np.ndarray | None = None,
    n_independent: Numbers = 0.0,
    is_plain: Numbers = False,
    plain_share: np.ndarray | None = None,
    is_stalled: Numbers = False,
) -> Bounds:
    """`lognormal`, or `binomial` for plain samples; (0, a bound) without an estimate.

    Args:
        level: the confidence.
        has_estimate: whether the run gave one.
        log_probability: the estimate, or else that of a region which holds all failure.
        freedom: the degrees of freedom of the variance.
        log_variance: the variance of `log_probability`.
        cov: in place of `log_variance`, for a run that knows only its estimate's error.
        status: `INVALID_PARAMETER` gives (0, 1).
        log_bound: with `cov`, the bound for when there is no estimate.
        bound_factor: by how much pf may exceed the probability of that region.
        least_bound: a floor under the bound.
        log_lowest: a lower estimate, from which the low end is taken.
        n_independent: the number of independent samples in the next two cases.
        is_plain: whether the probability is a share of that many samples of the inputs.
        plain_share: that share, if it is not exp(`log_probability`).
        is_stalled: whether that many samples of the region saw no failure.
    """
    if log_variance is None:
        log_probability = np.where(has_estimate, log_probability, log_bound)
        log_variance = np.where(has_estimate, np.log1p(np.square(cov)), 0)
        freedom = np.where(has_estimate, freedom, np.inf)
    low, high = lognormal(log_probability, log_variance, freedom, level)
    if log_lowest is not None:
        low, _ = lognormal(log_lowest, log_variance, freedom, level)

    n_independent = np.asarray(n_independent)
    share = np.exp(log_probability) if plain_share is None else plain_share
    exact_low, exact_high = binomial(np.round(share * n_independent), n_independent, level)
    # An end that cannot be computed, as from an infinite variance, excludes nothing.
    low = np.nan_to_num(np.where(is_plain, exact_low, low), nan=0)
    high = np.nan_to_num(np.where(is_plain, exact_high, high), nan=1)

    _, unseen_share = binomial(0, n_independent, level)
    bound = bound_factor * high * np.where(is_stalled, unseen_share, 1)
    high = np.where(has_estimate, high, np.clip(bound, least_bound, 1))
    return unless_invalid(status, (np.where(has_estimate, low, 0), high))


def unless_invalid(status: Numbers, bounds: Bounds) -> Bounds:
    """A run on illegal parameters says nothing of pf."""
    is_invalid = status == Status.INVALID_PARAMETER
    return np.where(is_invalid, 0, bounds[0]), np.where(is_invalid, 1, bounds[1])


def on_host(bounds: Callable[..., Bounds], *arrays: ArrayLike) -> tuple[Array, Array]:
    """`bounds(*arrays)`, an elementwise NumPy function, from inside or outside a trace."""
    dtype = jnp.result_type(float)

    def in_float64(*values: ArrayLike) -> Bounds:
        with np.errstate(all="ignore"):
            low, high = bounds(*(np.asarray(value, np.float64) for value in values))
        return np.asarray(low, dtype), np.asarray(high, dtype)

    if not is_traced(arrays):
        return jax.device_put(in_float64(*arrays))
    end = jax.ShapeDtypeStruct(jnp.broadcast_shapes(*map(jnp.shape, arrays)), dtype)
    constant = jax.lax.stop_gradient(arrays)
    return jax.pure_callback(in_float64, (end, end), *constant, vmap_method="broadcast_all")


def binomial(n_failures: np.ndarray | float, n_samples: np.ndarray, level: float) -> Bounds:
    """The Clopper–Pearson interval."""
    from scipy.special import betainccinv, betaincinv

    tail = (1 - level) / 2
    n_safe = n_samples - n_failures
    low = np.where(n_failures > 0, betaincinv(n_failures, n_safe + 1, tail), 0)
    return low, np.where(n_safe > 0, betainccinv(n_failures + 1, n_safe, tail), 1)


def lognormal(
    log_pf: np.ndarray, variance: np.ndarray, freedom: np.ndarray, level: float
) -> Bounds:
    """exp(log p̂ + s²/2 ± t·s), for an unbiased p̂ whose logarithm is normal.

    s² is the estimated `variance` of log p̂, and t is Student's quantile.
    """
    from scipy.special import stdtrit

    half_width = stdtrit(np.minimum(freedom, _MOST_FREEDOM), (1 + level) / 2) * np.sqrt(variance)
    # Such an estimate's median lies below its mean, which is the truth.
    centre = log_pf + np.minimum(variance / 2, half_width)
    return np.exp(np.minimum(centre - half_width, 0)), np.exp(np.minimum(centre + half_width, 0))
