"""The normal, lognormal, uniform, exponential and triangular distributions."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxrel.inputs.distribution import Distribution, log_of_positive
from jaxrel.inputs.parameters import Parameter, Shape
from jaxrel.inputs.quantiles import QUANTILE, QUANTILE_FORMS, Quantiles
from jaxrel.inputs.statistics import LocationScale, ScaleShape, by_statistics
from jaxrel_kernels import tails


class Normal(LocationScale):
    """The normal distribution.

    Write `Normal(mean, std)`, or give any two statistics: `mean`, `std` or `cov`, `median`, and the
    entries of `quantiles`.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _NATIVE = ("mean", "std")

    def __init__(
        self,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        *,
        cov: Parameter | None = None,
        median: Parameter | None = None,
        quantiles: Quantiles | None = None,
        shape: Shape = None,
    ) -> None:
        forms: list[tuple[str, ...]] = [("mean", "std"), ("mean", "cov"), *QUANTILE_FORMS]
        self._set(shape, forms, mean=mean, std=std, cov=cov, median=median, quantiles=quantiles)
        self._require_solution()

    def _placed(self, shift: Array, scale: Array) -> tuple[Array, ...]:
        return shift, scale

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


class LogNormal(ScaleShape):
    """The lognormal distribution, which is usual for strengths and other positive quantities.

    log(X − loc) is normal. Give two statistics of X itself, as in
    `LogNormal(mean=400.0, cov=0.07)`: `mean`, `std` or `cov`, `median`, and the entries of
    `quantiles`. Or give `log_std` with either `log_mean` or one quantile.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        log_mean: The mean of log(X − loc).
        log_std: The standard deviation of log(X − loc).
        loc: The lower bound, which is 0 by default. The statistics are still those of X itself.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _NATIVE = ("log_mean", "log_std")

    def __init__(
        self,
        *,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        median: Parameter | None = None,
        quantiles: Quantiles | None = None,
        log_mean: Parameter | None = None,
        log_std: Parameter | None = None,
        loc: Parameter | None = None,
        shape: Shape = None,
    ) -> None:
        statistics = {"mean": mean, "std": std, "cov": cov, "median": median}
        native = {"log_mean": log_mean, "log_std": log_std}
        self._set_positive(shape, quantiles=quantiles, loc=loc, **statistics, **native)

    def _forms(self) -> list[tuple[str, ...]]:
        return [*super()._forms(), (QUANTILE, "log_std")]

    def _scaled(self, spread: Array, scale: Array) -> tuple[Array, ...]:
        return jnp.log(scale), spread

    def _known_spread(self) -> Array | None:
        return self._given.get("log_std")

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


class Uniform(LocationScale):
    """The uniform distribution.

    Write `Uniform(low, high)`, or give any two statistics: `mean`, `std` or `cov`, `median`, and
    the entries of `quantiles`.

    Args:
        low: The lower bound.
        high: The upper bound.
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _NATIVE = ("low", "high")

    def __init__(
        self,
        low: Parameter | None = None,
        high: Parameter | None = None,
        *,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        median: Parameter | None = None,
        quantiles: Quantiles | None = None,
        shape: Shape = None,
    ) -> None:
        statistics = {"mean": mean, "std": std, "cov": cov, "median": median}
        forms = by_statistics(*self._NATIVE)
        self._set(shape, forms, low=low, high=high, quantiles=quantiles, **statistics)
        self._require("low must be below high", lambda low, high: low < high, "low", "high")
        self._require_solution()

    def _placed(self, shift: Array, scale: Array) -> tuple[Array, ...]:
        return shift, shift + scale

    def _moves_a_bound(self, name: str) -> bool:
        return True

    def _log_pdf(self, x: Array) -> Array:
        low, high = self._parameters
        return jnp.where((x < low) | (x > high), -jnp.inf, 0 * x - jnp.log(high - low))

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


class Exponential(ScaleShape):
    """The exponential distribution, F(x) = 1 − exp(−rate·(x − loc)).

    Give just one of `rate`, `mean`, `median` and `quantiles`.

    Args:
        rate: The reciprocal of the mean of X − loc.
        mean: The mean.
        median: The median.
        quantiles: One value by the probability of a lower value, such as `{0.98: 1.2}`.
        loc: The lower bound, which is 0 by default. The statistics are still those of X itself.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _NATIVE = ("rate",)

    def __init__(
        self,
        *,
        rate: Parameter | None = None,
        mean: Parameter | None = None,
        median: Parameter | None = None,
        quantiles: Quantiles | None = None,
        loc: Parameter | None = None,
        shape: Shape = None,
    ) -> None:
        self._set_positive(shape, rate=rate, mean=mean, median=median, quantiles=quantiles, loc=loc)

    def _forms(self) -> list[tuple[str, ...]]:
        return [("rate",), ("mean",), (QUANTILE,)]

    def _scaled(self, spread: Array, scale: Array) -> tuple[Array, ...]:
        return (1 / scale,)

    def _known_spread(self) -> Array:
        return jnp.ones((1,) * len(self.shape))

    def _log_pdf(self, x: Array) -> Array:
        (rate,) = self._parameters
        return jnp.where(x < 0, -jnp.inf, jnp.log(rate) - rate * x)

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


class Triangular(Distribution):
    """The triangular distribution, for a quantity known by its range and its likeliest value.

    Args:
        low: The lower bound.
        mode: The likeliest value, which may be one of the bounds.
        high: The upper bound.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _NATIVE = ("low", "mode", "high")

    def __init__(
        self, low: Parameter, mode: Parameter, high: Parameter, *, shape: Shape = None
    ) -> None:
        self._set(shape, [self._NATIVE], low=low, mode=mode, high=high)
        self._require("low must be below high", lambda low, high: low < high, "low", "high")
        self._require("mode must lie from low to high", _is_ordered, *self._NATIVE)

    def _is_valid(self) -> Array:
        return super()._is_valid() & jnp.all(_is_ordered(*self._native().parameters.values()))

    def _moments(self) -> tuple[Array, Array]:
        low, mode, high = self._parameters
        left = mode - low
        right = high - mode
        return (low + mode + high) / 3, jnp.sqrt((left**2 + left * right + right**2) / 18)

    def _from_normal(self, u: Array) -> Array:
        low, mode, high = self._parameters
        tail = tails.smaller_tail(u)
        # The nearer end's side of the mode holds this share of the width, and of the probability.
        near = jnp.where(u > 0, high - mode, mode - low) / (high - low)
        is_before_mode = tail <= near
        root = jnp.sqrt(jnp.where(is_before_mode, tail * near, (1 - tail) * (1 - near)))
        # Beyond the mode it is 1 − root, written so that nothing cancels.
        share = jnp.where(is_before_mode, root, (near + tail * (1 - near)) / (1 + root))
        return jnp.where(u > 0, high - (high - low) * share, low + (high - low) * share)

    def _to_normal(self, x: Array) -> Array:
        low, mode, high = self._parameters

        def log_tail(distance: Array, to_mode: Array) -> Array:
            share = jnp.minimum(distance / (high - low), 1)
            near = to_mode / (high - low)
            is_before_mode = (share <= near) & (near > 0)
            side = jnp.where(is_before_mode, near, 1 - near)
            beyond = (share * (2 - share) - near) / side
            tail = jnp.where(is_before_mode, share**2 / side, beyond)
            return log_of_positive(jnp.where(share <= 0, 0, tail))

        return tails.from_log_tails(log_tail(x - low, mode - low), log_tail(high - x, high - mode))

    def _log_pdf(self, x: Array) -> Array:
        low, mode, high = self._parameters
        is_left = (x < mode) | (mode == high)
        side = jnp.where(is_left, mode - low, high - mode)
        height = jnp.where(is_left, x - low, high - x) / jnp.where(side > 0, side, 1)
        return log_of_positive(jnp.where((x < low) | (x > high), 0, 2 * height / (high - low)))


def _is_ordered(low: Array, mode: Array, high: Array) -> Array:
    return (low <= mode) & (mode <= high)
