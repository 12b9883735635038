"""The Gumbel, Weibull and Fréchet distributions, and the generalised laws of extremes."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxrel.inputs.distribution import log_of_positive
from jaxrel.inputs.parameters import Parameter, Shape, as_float
from jaxrel.inputs.quantiles import Quantiles
from jaxrel.inputs.statistics import LocationScale, ScaleShape, by_statistics
from jaxrel_kernels.tails import from_log_neg_log_cdf, log_cdf, log_neg_log_cdf

_GUMBEL_STD = math.pi / math.sqrt(6)


class _GumbelType(LocationScale):
    _NATIVE = ("loc", "scale")
    _SIGN: ClassVar[int]  # +1 for largest values, −1 for smallest

    def __init__(
        self,
        *,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        median: Parameter | None = None,
        quantiles: Quantiles | None = None,
        loc: Parameter | None = None,
        scale: Parameter | None = None,
        shape: Shape = None,
    ) -> None:
        statistics = {"mean": mean, "std": std, "cov": cov, "median": median}
        forms = by_statistics(*self._NATIVE)
        self._set(shape, forms, **statistics, quantiles=quantiles, loc=loc, scale=scale)
        self._require_solution()

    def _placed(self, shift: Array, scale: Array) -> tuple[Array, ...]:
        return shift, scale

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
    """The Gumbel distribution of largest values (type I), which is usual for yearly maximum loads.

    F(x) = exp(−exp(−(x − loc)/scale)). Give `loc` and `scale`, or any two statistics, as in
    `Gumbel(mean=2.0, cov=0.15)`: `mean`, `std` or `cov`, `median`, and the entries of `quantiles`.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        loc: The location, which is also the mode.
        scale: The scale, which is std·√6/π.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _SIGN = 1


class GumbelMin(_GumbelType):
    """The Gumbel distribution of smallest values (type I).

    F(x) = 1 − exp(−exp((x − loc)/scale)). Give `loc` and `scale`, or any two statistics: `mean`,
    `std` or `cov`, `median`, and the entries of `quantiles`.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        loc: The location, which is also the mode.
        scale: The scale, which is std·√6/π.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _SIGN = -1


class _PowerOfExponential(ScaleShape):
    """scale · E^power, with E a standard exponential and power = ±1/concentration."""

    _NATIVE = ("concentration", "scale")
    _SIGN: ClassVar[int]

    def _scaled(self, spread: Array, scale: Array) -> tuple[Array, ...]:
        return 1 / spread, scale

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
    """The Weibull distribution (smallest values, type III), as for a brittle strength.

    F(x) = 1 − exp(−((x − loc)/scale)^concentration). Give `concentration` and `scale`, or any two
    statistics: `mean`, `std` or `cov`, `median`, and the entries of `quantiles`.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        concentration: What is often called the shape parameter.
        scale: The scale parameter.
        loc: The lower bound, which is 0 by default. The statistics are still those of X itself.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _SIGN = 1


class Frechet(_PowerOfExponential):
    """The Fréchet distribution (largest values, type II), for a load with a heavy upper tail.

    F(x) = exp(−((x − loc)/scale)^−concentration). Give `concentration` and `scale`, or any two
    statistics: `mean`, `std` or `cov`, `median`, and the entries of `quantiles`.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        concentration: What is often called the shape parameter.
        scale: The scale parameter.
        loc: The lower bound, which is 0 by default. The statistics are still those of X itself.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _SIGN = -1


class _Generalised(LocationScale):
    """loc + scale·(exp(xi·Y) − 1)/xi, where Y has the law that xi = 0 gives."""

    _NATIVE = ("xi", "loc", "scale")

    def __init__(
        self,
        *,
        xi: Parameter,
        loc: Parameter | None = None,
        scale: Parameter | None = None,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        median: Parameter | None = None,
        quantiles: Quantiles | None = None,
        shape: Shape = None,
    ) -> None:
        statistics = {"mean": mean, "std": std, "cov": cov, "median": median}
        forms = [("xi", *form) for form in by_statistics("loc", "scale")]
        self._set(shape, forms, xi=xi, loc=loc, scale=scale, quantiles=quantiles, **statistics)
        if std is not None or cov is not None:
            self._require("only an xi below 0.5 has a variance", lambda xi: xi < 0.5, "xi")
        self._require_solution()

    @abc.abstractmethod
    def _reduced(self, u: Array) -> Array:
        """Y at a normal score."""

    @abc.abstractmethod
    def _score_of_reduced(self, y: Array) -> Array: ...

    def _placed(self, shift: Array, scale: Array) -> tuple[Array, ...]:
        return self._given["xi"], shift, scale

    def _from_normal(self, u: Array) -> Array:
        xi, loc, scale = self._parameters
        return loc + scale * _over_xi(jnp.expm1, 1, xi, self._reduced(u))

    def _to_normal(self, x: Array) -> Array:
        return self._score_of_reduced(self._reduced_at(x))

    def _reduced_at(self, x: Array) -> Array:
        xi, loc, scale = self._parameters
        standard = (x - loc) / scale
        is_outside = xi * standard <= -1
        y = _over_xi(jnp.log1p, -1, xi, jnp.where(is_outside, 0, standard))
        return jnp.where(is_outside, jnp.where(xi > 0, -jnp.inf, jnp.inf), y)


class GeneralisedExtremeValue(_Generalised):
    """The generalised extreme value distribution, for maxima with any kind of upper tail.

    F(x) = exp(−(1 + xi·(x − loc)/scale)^(−1/xi)). Besides `xi`, give `loc` and `scale`, or any two
    statistics: `mean`, `std` or `cov`, `median`, and the entries of `quantiles`.

    Args:
        xi: The shape parameter. A positive one gives a heavy upper tail, a negative one an upper
            bound, and 0 Gumbel's law. There is a variance only below 0.5. SciPy's `genextreme` has
            c = −xi.
        loc: The location parameter.
        scale: The scale parameter.
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    def _reduced(self, u: Array) -> Array:
        return -log_neg_log_cdf(u)

    def _score_of_reduced(self, y: Array) -> Array:
        return from_log_neg_log_cdf(-y)

    def _moves_a_bound(self, name: str) -> bool:
        return _may_have_density_at_top(self._given["xi"])

    def _moments(self) -> tuple[Array, Array]:
        from scipy.special import zeta

        xi, loc, scale = self._parameters
        # log Γ(1 − xi)/xi and log(1 + cov²)/xi², by their series where they would cancel.
        is_small = jnp.abs(xi) < 0.2
        small = jnp.where(is_small, xi, 0)
        large = jnp.where(is_small, -1, xi)
        orders = np.arange(40, 1, -1)
        series = jnp.polyval(as_float(np.append(zeta(orders) / orders, np.euler_gamma)), small)
        growth = jnp.where(is_small, series, gammaln(1 - large) / large)
        ratio = jnp.where(is_small, _ratio_over_square(small), _log_moment_ratio(-large) / large**2)
        mean = loc + scale * _over_xi(jnp.expm1, 1, xi, growth)
        std = scale * jnp.exp(xi * growth) * jnp.sqrt(_over_xi(jnp.expm1, 1, xi**2, ratio))
        return jnp.where(xi < 1, mean, jnp.inf), jnp.where(xi < 0.5, std, jnp.inf)


class GeneralisedPareto(_Generalised):
    """The generalised Pareto distribution, for the peaks over a threshold.

    F(x) = 1 − (1 + xi·(x − loc)/scale)^(−1/xi) above loc. Besides `xi`, give `loc` and `scale`, or
    any two statistics: `mean`, `std` or `cov`, `median`, and the entries of `quantiles`.

    Args:
        xi: The shape parameter. A positive one gives a heavy tail, a negative one an upper bound,
            and 0 the exponential law. There is a variance only below 0.5.
        loc: The threshold.
        scale: The scale parameter.
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    def _reduced(self, u: Array) -> Array:
        return -log_cdf(-u)

    def _score_of_reduced(self, y: Array) -> Array:
        return -from_log_neg_log_cdf(log_of_positive(y))

    def _moves_a_bound(self, name: str) -> bool:
        is_fixed = name != "loc" and "loc" in self._given
        return not is_fixed or _may_have_density_at_top(self._given["xi"])

    def _moments(self) -> tuple[Array, Array]:
        xi, loc, scale = self._parameters
        excess = scale / (1 - xi)
        std = excess / jnp.sqrt(jnp.where(xi < 0.5, 1 - 2 * xi, 1))
        return jnp.where(xi < 1, loc + excess, jnp.inf), jnp.where(xi < 0.5, std, jnp.inf)

    def _log_pdf(self, x: Array) -> Array:
        xi, _, scale = self._parameters
        y = self._reduced_at(x)
        is_outside = (y < 0) | jnp.isinf(y)
        return jnp.where(
            is_outside, -jnp.inf, -(1 + xi) * jnp.where(is_outside, 0, y) - jnp.log(scale)
        )


def _may_have_density_at_top(xi: object) -> bool:
    """From −½ down, the density falls too steeply at the upper bound for a score function."""
    return not isinstance(xi, np.ndarray) or bool((xi <= -0.5).any())


def _over_xi(function: Callable[[Array], Array], bend: int, xi: Array, y: Array) -> Array:
    """function(xi·y)/xi, also at xi = 0. The function's derivatives at 0 are 1 and `bend`."""
    product = jnp.where((xi == 0) & jnp.isinf(y), 0, xi * y)
    is_small = jnp.abs(product) < jnp.finfo(product.dtype).eps ** 0.5
    exact = function(product) / jnp.where(is_small, 1, xi)
    return jnp.where(is_small, y * (1 + bend * product / 2), exact)


def _ratio_over_square(negated: Array) -> Array:
    """`_log_moment_ratio` over power², by its Taylor series in −power."""
    from scipy.special import zeta

    orders = np.arange(40, 1, -1)
    return jnp.polyval(as_float(zeta(orders) * (2.0**orders - 2) / orders), negated, unroll=1)


def _log_moment_ratio(power: Array) -> Array:
    """log(1 + cov²) = log Γ(1 + 2 power) − 2 log Γ(1 + power)."""
    # For small powers the two terms cancel, so there we sum the difference's Taylor series.
    small = jnp.abs(power) < 0.2
    negated = jnp.where(small, -power, 0)
    series = _ratio_over_square(negated)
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
