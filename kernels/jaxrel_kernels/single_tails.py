"""The normal tail and its inverse in float32, by one polynomial each and no branch.

They are as accurate as float32 allows, several times as fast as the general formulas, and a
fraction of the size to compile. Each polynomial interpolates its function at the Chebyshev points
of [−1, 1], to within 1e-7, and its highest coefficient comes first.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# log(Φ(−d)·exp(d²/2)/s) at 2s − 1, for s = 3/(3 + d)
_LOG_TAIL = (
    *(-7.68202434e-05, 9.33121075e-05, 0.00046068713, -0.000696397368, -0.00173259629),
    *(0.00333289877, 0.00688564078, -0.0149726653, -0.0419270175, 0.0714728912, 0.698591917),
    -1.41457903,
)
# −log(1 − t)/t at 4t − 1
_HAZARD = (
    *(2.14837142e-05, 7.23694895e-05, 0.000199235271, 0.000701424285, 0.0025810535),
    *(0.00976854241, 0.0396171098, 0.182604817, 1.15072829),
)
# (r − d)·r − log r at 2√(r₀/r) − 1, for Φ(−d) = exp(−r²/2), and r₀ the r of d = 0
_QUANTILE = (
    *(0.000794101139, -0.00205227836, -0.000106521902, 0.00662536635, -0.00986818927),
    *(0.00315051371, 0.00805040636, -0.0256142976, 0.0781594117, 0.16991137, 0.993927443),
)
_ROOT_OF_R0 = (2 * math.log(2)) ** 0.25


def tail(distance: Array) -> Array:
    """Φ(−d) for d ≥ 0."""
    factor, exponent = _tail_parts(distance)
    return factor * jnp.exp(exponent)


def log_tail(distance: Array) -> Array:
    """log Φ(−d) for d ≥ 0."""
    factor, exponent = _tail_parts(distance)
    return jnp.log(factor) + exponent


def hazard_ratio(share: Array) -> Array:
    """−log(1 − t)/t for 0 ≤ t ≤ ½."""
    return _polynomial(_HAZARD, 4 * share - 1)


def distance_of(log_tail: Array) -> Array:
    """The d with log Φ(−d) = `log_tail`, which is finite and at most log ½."""
    radius = jnp.sqrt(-2 * log_tail)
    rest = _polynomial(_QUANTILE, 2 * _ROOT_OF_R0 * lax.rsqrt(radius) - 1)
    return radius - (jnp.log(radius) + rest) / radius


def _tail_parts(distance: Array) -> tuple[Array, Array]:
    factor = 3 / (3 + distance)
    return factor, _polynomial(_LOG_TAIL, 2 * factor - 1) - distance * distance / 2


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """By Estrin's scheme. Its products do not wait for each other, as Horner's do."""
    terms: list[Any] = [x.dtype.type(coefficient) for coefficient in reversed(coefficients)]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[-1:] if len(terms) % 2 else []
        terms = [lax.add(low, lax.mul(high, x)) for low, high in pairs] + odd_one
        x = lax.mul(x, x)
    return terms[0]
