"""The Gumbel, Weibull and Fréchet distributions."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxrel.inputs.distribution import (
    Distribution,
    Parameter,
    Shape,
    as_float,
    by_moments,
    log_of_positive,
)
from jaxrel_kernels.tails import from_log_neg_log_cdf, log_neg_log_cdf

_GUMBEL_STD = math.pi / math.sqrt(6)


class _GumbelType(Distribution):
    _NATIVE = ("loc", "scale")
    _SIGN: ClassVar[int]  # +1 for largest values, −1 for smallest

    def __init__(
        self,
        *,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        loc: Parameter | None = None,
        scale: Parameter | None = None,
        shape: Shape = None,
    ) -> None:
        forms = by_moments(*self._NATIVE)
        self._set(shape, forms, mean=mean, std=std, cov=cov, loc=loc, scale=scale)

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        scale = std / _GUMBEL_STD
        return mean - self._SIGN * np.euler_gamma * scale, scale

    def _moments(self) -> tuple[Array, Array]:
        loc, scale = self._parameters
        return loc + self._SIGN * np.euler_gamma * scale, _GUMBEL_STD * scale

    def _from_normal(self, u: Array) -> Array:
        loc, scale = self._parameters
        return loc - self._SIGN * scale * log_neg_log_cdf(self._SIGN * u)

    def _to_normal(self, x: Array) -> Array:
        loc, scale = self._parameters
        return self._SIGN * from_log_neg_log_cdf(self._SIGN * (loc - x) / scale)


class Gumbel(_GumbelType):
    """Largest values: F(x) = exp(−exp(−(x − loc)/scale)). Or give `mean` with `std` or `cov`."""

    _SIGN = 1


class GumbelMin(_GumbelType):
    """Smallest values: F(x) = 1 − exp(−exp((x − loc)/scale)). Or `mean` with `std` or `cov`."""

    _SIGN = -1


class _PowerOfExponential(Distribution):
    """scale · E^power, with E a standard exponential and power = ±1/concentration."""

    _NATIVE = ("concentration", "scale")
    _SIGN: ClassVar[int]

    def __init__(
        self,
        *,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        concentration: Parameter | None = None,
        scale: Parameter | None = None,
        shape: Shape = None,
    ) -> None:
        forms = by_moments(*self._NATIVE)
        self._set(
            shape, forms, mean=mean, std=std, cov=cov, concentration=concentration, scale=scale
        )
        self._require("mean must be positive", lambda value: value > 0, "mean")

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        power = _power_for(std / mean, self._SIGN)
        return self._SIGN / power, mean * jnp.exp(-gammaln(1 + power))

    def _moments(self) -> tuple[Array, Array]:
        concentration, scale = self._parameters
        power = self._SIGN / concentration
        mean = jnp.where(power > -1, scale * jnp.exp(gammaln(1 + power)), jnp.inf)
        cov = jnp.where(power > -0.5, jnp.sqrt(jnp.expm1(_log_moment_ratio(power))), jnp.inf)
        return mean, mean * cov

    def _from_normal(self, u: Array) -> Array:
        concentration, scale = self._parameters
        return scale * jnp.exp(self._SIGN / concentration * log_neg_log_cdf(-self._SIGN * u))

    def _to_normal(self, x: Array) -> Array:
        concentration, scale = self._parameters
        log_exponential = self._SIGN * concentration * log_of_positive(x / scale)
        return -self._SIGN * from_log_neg_log_cdf(log_exponential)


class Weibull(_PowerOfExponential):
    """F(x) = 1 − exp(−(x/scale)^concentration). Or give `mean` with `std` or `cov`."""

    _SIGN = 1


class Frechet(_PowerOfExponential):
    """F(x) = exp(−(x/scale)^−concentration). Or give `mean` with `std` or `cov`."""

    _SIGN = -1


def _log_moment_ratio(power: Array) -> Array:
    """log(1 + cov²) = log Γ(1 + 2 power) − 2 log Γ(1 + power)."""
    from scipy.special import zeta

    # For small powers the two terms cancel, so there we sum the difference's Taylor series.
    small = jnp.abs(power) < 0.2
    negated = jnp.where(small, -power, 0)
    orders = np.arange(40, 1, -1)
    series = jnp.polyval(as_float(zeta(orders) * (2.0**orders - 2) / orders), negated, unroll=1)
    return jnp.where(small, series * negated**2, gammaln(1 + 2 * power) - 2 * gammaln(1 + power))


def _power_for(cov: Array, sign: int) -> Array:
    """The power of that sign which gives this coefficient of variation."""
    target = jnp.log1p(cov**2)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        beyond = _log_moment_ratio(sign * middle) > lax.stop_gradient(target)
        return jnp.where(beyond, bracket[0], middle), jnp.where(beyond, middle, bracket[1])

    # A Fréchet variable has a variance only for powers above −1/2.
    bracket = jnp.full_like(cov, 1e-12), jnp.full_like(cov, 100.0 if sign > 0 else 0.5)
    power = sign * lax.fori_loop(0, 60, bisect, bracket)[0]
    # A Newton step from the root changes nothing but carries the derivative.
    ratio, slope = jax.jvp(_log_moment_ratio, (power,), (jnp.ones_like(power),))
    return power + (target - ratio) / slope
