"""The standard normal distribution function and its inverse, in logarithms.

Each keeps its relative accuracy far into both tails, in float32 too. Branches are fed harmless
arguments where they are not taken, so that gradients stay finite.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrel_kernels import single_tails

LOG_HALF = math.log(0.5)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# A distance at which Φ(−u) is still a normal float64, and its asymptotic series is exact.
_UNDERFLOW = 36.0


def log_density(u: Array) -> Array:
    """log φ(u)."""
    return -0.5 * u**2 - _LOG_ROOT_TWO_PI


def magnitude(u: Array) -> Array:
    """|u|, with the slope at zero of the branch `u > 0` not taken."""
    return jnp.where(u > 0, u, -u)


def smaller_tail(u: Array) -> Array:
    """Φ(−|u|)."""
    if u.dtype == jnp.float32:
        return single_tails.tail(magnitude(u))
    return 0.5 * lax.erfc(magnitude(u) * math.sqrt(0.5))


@jax.jit
def log_cdf(u: Array) -> Array:
    """log Φ(u)."""
    tail = smaller_tail(u)
    log_rest = (
        -tail * single_tails.hazard_ratio(tail) if u.dtype == jnp.float32 else jnp.log1p(-tail)
    )
    return jnp.where(u > 0, log_rest, _log_smaller_tail(u))


@jax.jit
def log_neg_log_cdf(u: Array) -> Array:
    """log(−log Φ(u)), from which every extreme-value family follows."""
    if u.dtype == jnp.float32:
        log_tail = _log_smaller_tail(u)
        ratio = single_tails.hazard_ratio(smaller_tail(u))
        return jnp.log(jnp.where(u > 0, ratio, -log_tail)) + jnp.where(u > 0, log_tail, 0)
    # Beyond 9, −log Φ(u) and Φ(−u) agree to every digit of a float64.
    far = u > 9
    return jnp.where(far, _log_smaller_tail(u), jnp.log(-log_cdf(jnp.where(far, 0, u))))


@jax.jit
def from_log_cdf(log_p: Array) -> Array:
    """The u with log Φ(u) = `log_p`."""
    upper = log_p > LOG_HALF
    log_complement = jnp.log(-jnp.expm1(jnp.where(upper, log_p, -1)))
    u = lower_quantile(jnp.where(upper, log_complement, log_p))
    return jnp.where(upper, -u, u)


@jax.jit
def from_log_neg_log_cdf(y: Array) -> Array:
    """The u with log(−log Φ(u)) = `y`."""
    far = y < -40
    u = from_log_cdf(jnp.where(far, y, -jnp.exp(y)))
    return jnp.where(far, -u, u)


def from_log_tails(log_below: Array, log_above: Array) -> Array:
    """The u with these log probabilities below and above it, read from the smaller one."""
    lower = log_below <= log_above
    u = from_log_cdf(jnp.where(lower, log_below, log_above))
    return jnp.where(lower, u, -u)


def middle_score(lower: Array, upper: Array) -> Array:
    """The u whose probability is half-way between those of two scores."""
    return from_log_tails(
        jnp.logaddexp(log_cdf(lower), log_cdf(upper)) + LOG_HALF,
        jnp.logaddexp(log_cdf(-lower), log_cdf(-upper)) + LOG_HALF,
    )


def log_one_minus_exp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0."""
    near = x > LOG_HALF
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(jnp.where(near, x, -1))),
        jnp.log1p(-jnp.exp(jnp.where(near, -1, x))),
    )


def log_mass(a: Array, b: Array) -> Array:
    """log(Φ(b) − Φ(a)), taken in the tail where it does not cancel."""
    mirrored = a + b > 0
    lower = log_cdf(jnp.where(mirrored, -b, a))
    upper = log_cdf(jnp.where(mirrored, -a, b))
    return upper + log_one_minus_exp(lower - upper)


def log_sum(first: Array, second: Array) -> Array:
    """`logaddexp`, to the absolute accuracy that the logarithm of a small probability has."""
    if first.dtype != jnp.float32:
        return jnp.logaddexp(first, second)
    gap = jnp.where(first == second, 0, magnitude(first - second))  # Both may be −inf.
    return jnp.where(first > second, first, second) + jnp.log(1 + jnp.exp(-gap))


def _log_smaller_tail(u: Array) -> Array:
    distance = magnitude(u)
    if u.dtype == jnp.float32:
        return single_tails.log_tail(distance)
    far = distance > _UNDERFLOW
    # The same erfc as in `smaller_tail(u)`, so that XLA computes it once.
    tail = jnp.where(far, _mills_ratio(jnp.where(far, distance, _UNDERFLOW)), smaller_tail(u))
    return jnp.log(tail) + jnp.where(far, log_density(distance), 0)


def _mills_ratio(distance: Array) -> Array:
    """Φ(−u)/φ(u) for large u."""
    inverse = 1 / distance
    x = inverse**2
    return inverse * (1 - x * (1 - 3 * x * (1 - 5 * x * (1 - 7 * x * (1 - 9 * x)))))


def lower_quantile(log_p: Array) -> Array:
    """`from_log_cdf` for a probability of at most ½."""
    infinite = log_p == -jnp.inf
    if log_p.dtype == jnp.float32:
        distance = single_tails.distance_of(jnp.where(infinite, -1, log_p))
        return jnp.where(infinite, -jnp.inf, -distance)
    limit = -0.5 * _UNDERFLOW**2
    far = log_p < limit
    target = -2 * (jnp.where(far & ~infinite, log_p, limit) + _LOG_ROOT_TWO_PI)
    distance = jnp.sqrt(target)
    for _ in range(4):  # Each pass gains a factor of u², which is over 100 here.
        distance = jnp.sqrt(target + 2 * jnp.log(_mills_ratio(distance)))
    near = ndtri(jnp.exp(jnp.where(far, -1, log_p)))
    return jnp.where(infinite, -jnp.inf, jnp.where(far, -distance, near))
