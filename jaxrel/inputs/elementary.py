"""The normal, lognormal, uniform and exponential distributions."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrel.inputs.distribution import Distribution, Parameter, Shape, by_moments, log_of_positive
from jaxrel_kernels import tails


class Normal(Distribution):
    """`Normal(mean, std)`, or `Normal(mean, cov=)`."""

    _NATIVE = ("mean", "std")

    def __init__(
        self,
        mean: Parameter,
        std: Parameter | None = None,
        *,
        cov: Parameter | None = None,
        shape: Shape = None,
    ) -> None:
        self._set(shape, [("mean", "std"), ("mean", "cov")], mean=mean, std=std, cov=cov)

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        return mean, std

    def _moments(self) -> tuple[Array, Array]:
        mean, std = self._parameters
        return mean, std

    def _from_normal(self, u: Array) -> Array:
        mean, std = self._parameters
        return mean + std * u

    def _to_normal(self, x: Array) -> Array:
        mean, std = self._parameters
        return (x - mean) / std


class LogNormal(Distribution):
    """Give the variable's `mean` with `std` or `cov`, or its logarithm's `log_mean`, `log_std`."""

    _NATIVE = ("log_mean", "log_std")

    def __init__(
        self,
        *,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        log_mean: Parameter | None = None,
        log_std: Parameter | None = None,
        shape: Shape = None,
    ) -> None:
        forms = by_moments(*self._NATIVE)
        self._set(shape, forms, mean=mean, std=std, cov=cov, log_mean=log_mean, log_std=log_std)
        self._require("mean must be positive", lambda value: value > 0, "mean")

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        log_variance = jnp.log1p((std / mean) ** 2)
        return jnp.log(mean) - log_variance / 2, jnp.sqrt(log_variance)

    def _moments(self) -> tuple[Array, Array]:
        log_mean, log_std = self._parameters
        mean = jnp.exp(log_mean + log_std**2 / 2)
        return mean, mean * jnp.sqrt(jnp.expm1(log_std**2))

    def _from_normal(self, u: Array) -> Array:
        log_mean, log_std = self._parameters
        return jnp.exp(log_mean + log_std * u)

    def _to_normal(self, x: Array) -> Array:
        log_mean, log_std = self._parameters
        return (log_of_positive(x) - log_mean) / log_std


class Uniform(Distribution):
    """`Uniform(low, high)`."""

    _NATIVE = ("low", "high")

    def __init__(self, low: Parameter, high: Parameter, *, shape: Shape = None) -> None:
        self._set(shape, [self._NATIVE], low=low, high=high)
        self._require("low must be below high", lambda low, high: low < high, "low", "high")

    def _moments(self) -> tuple[Array, Array]:
        low, high = self._parameters
        return (low + high) / 2, (high - low) / math.sqrt(12)

    def _from_normal(self, u: Array) -> Array:
        low, high = self._parameters
        from_nearer_end = (high - low) * tails.smaller_tail(u)
        return jnp.where(u > 0, high - from_nearer_end, low + from_nearer_end)

    def _to_normal(self, x: Array) -> Array:
        low, high = self._parameters
        below = (x - low) / (high - low)
        above = (high - x) / (high - low)
        return tails.from_log_tails(log_of_positive(below), log_of_positive(above))


class Exponential(Distribution):
    """`Exponential(rate=)`, or `Exponential(mean=)`."""

    _NATIVE = ("rate",)

    def __init__(
        self, *, rate: Parameter | None = None, mean: Parameter | None = None, shape: Shape = None
    ) -> None:
        self._set(shape, [("rate",), ("mean",)], rate=rate, mean=mean)
        self._require("mean must be positive", lambda value: value > 0, "mean")

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        return (1 / mean,)

    def _moments(self) -> tuple[Array, Array]:
        (rate,) = self._parameters
        return 1 / rate, 1 / rate

    def _from_normal(self, u: Array) -> Array:
        (rate,) = self._parameters
        return -tails.log_cdf(-u) / rate

    def _to_normal(self, x: Array) -> Array:
        (rate,) = self._parameters
        return -tails.from_log_neg_log_cdf(log_of_positive(rate * x))
