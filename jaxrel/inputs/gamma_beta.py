"""The gamma, beta and Student's t distributions, whose quantiles have no closed form."""

from __future__ import annotations

import abc
import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.inputs.distribution import Distribution, by_moments, log_of_positive
from jaxrel.inputs.parameters import Parameter, Shape, as_float
from jaxrel.inputs.quantiles import Quantiles
from jaxrel.inputs.statistics import LocationScale, ScaleShape, by_statistics
from jaxrel_kernels import log_concave, student, tables, tails
from jaxrel_kernels.tables import Table

# A table takes as long as 150 draws of each element, and holds 1152 numbers for it.
_MOST_TABLES = 2000


class _LogConcave(Distribution):
    """x is a simple function of a variable y whose density is log-concave."""

    @abc.abstractmethod
    def _log_density(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def _first_guess(self, u: Array) -> Array:
        """At y, from the outer side."""

    @abc.abstractmethod
    def _x_at(self, y: Array) -> Array: ...

    def _from_normal(self, u: Array) -> Array:
        finite = jnp.where(jnp.isinf(u), 0, u)
        table = self._given.get("table")
        return self._x_at(
            jnp.where(jnp.isinf(u), u, table.at(finite) if table else self._y_at(finite))
        )

    def _y_at(self, u: Array) -> Array:
        return log_concave.quantile(_log_density_of(self), u, self._first_guess(u))

    def _for_batches(self) -> Distribution:
        shape = jnp.broadcast_shapes(*(leaf.shape for leaf in self._parameters))
        columns = jax.tree.map(lambda leaf: leaf[..., None], self)
        if math.prod(shape) > _MOST_TABLES:
            return columns
        return self._replaced(columns.parameters | {"table": _table_of(columns, shape)})


@partial(jax.jit, static_argnums=1)
def _table_of(columns: _LogConcave, shape: tuple[int, ...]) -> Table:
    nodes = as_float(tables.nodes())
    return Table.of(columns._y_at(jnp.broadcast_to(nodes, (*shape, len(nodes)))))


class Gamma(_LogConcave, ScaleShape):
    """The gamma distribution, for a positive quantity such as a sustained live load.

    The density is proportional to y^(concentration − 1) exp(−y/scale), with y = x − loc. Give
    `concentration` and `scale`, or any two statistics: `mean`, `std` or `cov`, `median`, and the
    entries of `quantiles`.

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

    _NATIVE = ("concentration", "scale")

    def _scaled(self, spread: Array, scale: Array) -> tuple[Array, ...]:
        return 1 / spread**2, scale * spread**2

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        return (mean / std) ** 2, std * (std / mean)

    def _moments(self) -> tuple[Array, Array]:
        concentration, scale = self._parameters
        return concentration * scale, jnp.sqrt(concentration) * scale

    def _log_density(self, y: Array) -> Array:
        """Of y = log(x / mean)."""
        return -self._parameters[0] * _exp_remainder(jnp.minimum(y, 40))

    def _first_guess(self, u: Array) -> Array:
        concentration, _ = self._parameters
        distance = jnp.abs(u) / jnp.sqrt(concentration) + u**2 / (2 * concentration)
        return jnp.where(u > 0, jnp.log1p(distance), -distance)

    def _x_at(self, y: Array) -> Array:
        concentration, scale = self._parameters
        return concentration * scale * jnp.exp(y)

    def _to_normal(self, x: Array) -> Array:
        concentration, scale = self._parameters
        return _normal_score(self, log_of_positive(x / (concentration * scale)), 30)


class Beta(_LogConcave):
    """The beta distribution, for a quantity that is bounded on both sides.

    The density is proportional to (x − low)^(alpha − 1) (high − x)^(beta − 1). Give `alpha` and
    `beta`, or `mean` with `std` or `cov`.

    Args:
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        alpha: The shape parameter of the lower end.
        beta: The shape parameter of the upper end.
        low: The lower bound.
        high: The upper bound.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _NATIVE = ("alpha", "beta", "low", "high")

    def __init__(
        self,
        *,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        alpha: Parameter | None = None,
        beta: Parameter | None = None,
        low: Parameter = 0.0,
        high: Parameter = 1.0,
        shape: Shape = None,
    ) -> None:
        forms = [(*form, "low", "high") for form in by_moments("alpha", "beta")]
        self._set(
            shape, forms, mean=mean, std=std, cov=cov, alpha=alpha, beta=beta, low=low, high=high
        )
        self._require("low must be below high", lambda low, high: low < high, "low", "high")
        bounds = ("mean", "low", "high")
        self._require("mean must lie between low and high", lambda *x: _room(*x) > 0, *bounds)
        rule = "{} is too large: the variance must be below (mean - low)(high - mean)"
        self._require(rule.format("std"), lambda std, *x: std**2 < _room(*x), "std", *bounds)
        self._require(
            rule.format("cov"), lambda cov, *x: (cov * x[0]) ** 2 < _room(*x), "cov", *bounds
        )

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        low = self._given["low"]
        high = self._given["high"]
        total = (mean - low) / std * (high - mean) / std - 1
        return total * (mean - low) / (high - low), total * (high - mean) / (high - low), low, high

    def _moments(self) -> tuple[Array, Array]:
        alpha, beta, low, high = self._parameters
        unit = (high - low) / (alpha + beta)
        return low + unit * alpha, unit * jnp.sqrt(alpha * beta / (alpha + beta + 1))

    def _log_density(self, y: Array) -> Array:
        """Of y = log((x − low)/(high − x)) − log(alpha/beta)."""
        alpha, beta, _, _ = self._parameters
        left = alpha / (alpha + beta)
        right = beta / (alpha + beta)
        # log(left e^(right y) + right e^(−left y)), with the linear terms cancelled by hand.
        rising = right * y
        falling = -left * y
        far = jnp.maximum(rising, falling) > 30
        excess = left * _exp_remainder(jnp.where(far, 0, rising)) + right * _exp_remainder(
            jnp.where(far, 0, falling)
        )
        exact_far = jnp.logaddexp(jnp.log(left) + rising, jnp.log(right) + falling)
        return -(alpha + beta) * jnp.where(far, exact_far, jnp.log1p(excess))

    def _first_guess(self, u: Array) -> Array:
        alpha, beta, _, _ = self._parameters

        def outward(near: Array, opposite: Array) -> Array:
            # The tail's own exponent, plus the slower growth that the opposite one allows.
            half_square = u**2 / 2
            distance = jnp.abs(u) * jnp.sqrt(1 / near + 1 / opposite) + half_square / opposite
            return half_square / near + jnp.log1p(distance)

        return jnp.where(u > 0, outward(beta, alpha), -outward(alpha, beta))

    def _x_at(self, y: Array) -> Array:
        alpha, beta, low, high = self._parameters
        logit = y + jnp.log(alpha / beta)
        from_nearer_end = (high - low) * jax.nn.sigmoid(-tails.magnitude(logit))
        return jnp.where(logit > 0, high - from_nearer_end, low + from_nearer_end)

    def _to_normal(self, x: Array) -> Array:
        alpha, beta, low, high = self._parameters
        below = (x - low) / (high - low)
        above = (high - x) / (high - low)
        y = log_of_positive(below * (beta / alpha)) - log_of_positive(above)
        return _normal_score(self, y, jnp.inf)


class StudentT(_LogConcave, LocationScale):
    """Student's t distribution, which is like the normal one but has heavier tails.

    X = loc + scale·T, where T has the standard t law. Besides the degrees of freedom, give `loc`
    and `scale`, or any two statistics: `mean`, `std` or `cov`, `median`, and the entries of
    `quantiles`.

    Args:
        degrees_of_freedom: At least 1. The fewer there are, the heavier the tails. There is a
            variance only above 2.
        loc: The centre. It is 0 unless it or some statistics are given.
        scale: The scale. It is 1 unless it or some statistics are given.
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / mean, as a fraction and not a percentage.
        median: The median.
        quantiles: Values by the probability of a lower value, such as `{0.05: 355.0}`. Each entry
            counts as one statistic.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _NATIVE = ("degrees_of_freedom", "loc", "scale")

    def __init__(
        self,
        degrees_of_freedom: Parameter,
        *,
        loc: Parameter | None = None,
        scale: Parameter | None = None,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        median: Parameter | None = None,
        quantiles: Quantiles | None = None,
        shape: Shape = None,
    ) -> None:
        given = {"mean": mean, "std": std, "cov": cov, "median": median, "quantiles": quantiles}
        if all(value is None for value in given.values()):
            loc = 0.0 if loc is None else loc
            scale = 1.0 if scale is None else scale
        name = "degrees_of_freedom"
        forms = [(name, *form) for form in by_statistics("loc", "scale")]
        self._set(
            shape, forms, degrees_of_freedom=degrees_of_freedom, loc=loc, scale=scale, **given
        )
        self._require(f"{name} must be at least 1", lambda freedom: freedom >= 1, name)
        if std is not None or cov is not None:
            self._require(f"only {name} above 2 give a variance", lambda x: x > 2, name)
        self._require_solution()

    def _placed(self, shift: Array, scale: Array) -> tuple[Array, ...]:
        return self._given["degrees_of_freedom"], shift, scale

    def _moments(self) -> tuple[Array, Array]:
        freedom, loc, scale = self._parameters
        std = scale * jnp.sqrt(freedom / jnp.where(freedom > 2, freedom - 2, 1))
        return jnp.where(freedom > 1, loc, jnp.nan), jnp.where(freedom > 2, std, jnp.inf)

    def _log_density(self, y: Array) -> Array:
        """Of y = arsinh(T/√ν)."""
        return student.log_density(self._parameters[0], y)

    def _first_guess(self, u: Array) -> Array:
        return student.first_guess(self._parameters[0], u)

    def _x_at(self, y: Array) -> Array:
        freedom, loc, scale = self._parameters
        return loc + scale * jnp.sqrt(freedom) * jnp.sinh(y)

    def _to_normal(self, x: Array) -> Array:
        freedom, loc, scale = self._parameters
        return _normal_score(self, jnp.arcsinh((x - loc) / (scale * jnp.sqrt(freedom))), jnp.inf)


def _room(mean: Array, low: Array, high: Array) -> Array:
    return (mean - low) * (high - mean)


def _log_density_of(distribution: _LogConcave) -> log_concave.LogDensity:
    return jax.tree_util.Partial(_log_density_at, distribution)


@jax.jit
def _log_density_at(distribution: _LogConcave, y: Array) -> Array:
    return distribution._log_density(y)


def _normal_score(distribution: _LogConcave, y: Array, largest: float) -> Array:
    outside = (y == -jnp.inf) | (y >= largest)
    score = log_concave.normal_score(_log_density_of(distribution), jnp.where(outside, 0, y))
    return jnp.where(outside, jnp.where(y > 0, jnp.inf, -jnp.inf), score)


def _exp_remainder(y: Array) -> Array:
    """exp(y) − 1 − y, without the cancellation that a large concentration would magnify."""
    small = jnp.abs(y) < 0.25
    near = jnp.where(small, y, 0)
    series = jnp.ones_like(y)
    for order in range(12 if y.dtype == jnp.float64 else 7, 2, -1):
        series = 1 + series * near * (1 / order)
    return jnp.where(small, series * near**2 / 2, jnp.exp(y) - 1 - y)
