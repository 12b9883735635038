"""One Gaussian process for the whole space, with hyperparameters by maximum likelihood.

It models the latent value asinh(g / softness), which has g's sign. A large softness leaves g as
it is, and a small one tames heavy tails; the likelihood chooses.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel import checks
from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.surrogates.compiled import Predictor, ValueFunction, predictions_at
from jaxrel.surrogates.model import FittedModel, without_padding
from jaxrel.surrogates.optimise import minimise
from jaxrel.surrogates.scaling import features, size_of, squeezed
from jaxrel_kernels import kriging
from jaxrel_kernels.covariance import FAMILIES
from jaxrel_kernels.padding import bucket, padded
from jaxrel_kernels.polynomials import Table

TRENDS = ("constant", "linear", "quadratic")
# It keeps the correlations of clustered points factorisable in float64.
LEAST_NUGGET = 1e-10
# Spare points, beyond the trend's terms, that it takes to estimate a variance.
SPARE_POINTS = 3


Covariance = Literal["auto", "squared_exponential", "matern52", "matern32"]
Trend = Literal["constant", "linear", "quadratic"]


def families_for(covariance: str) -> list[int]:
    """The checked option, as the families among which the likelihood chooses."""
    checks.one_of("covariance", covariance, ("auto", *FAMILIES[:3]))
    return [0, 1, 2] if covariance == "auto" else [FAMILIES.index(covariance)]


def degree_for(trend: str) -> int:
    """The checked option."""
    return TRENDS.index(checks.one_of("trend", trend, TRENDS))


class GaussianProcess(FittedModel):
    """Training data and hyperparameters. The factorisation is redone when first needed."""

    squeezes: np.ndarray
    lengths: np.ndarray
    nugget: np.float64
    softness: np.float64
    family: np.int32
    degree: np.int32
    inflation: np.float64  # a factor on every standard deviation

    def to_latent(self, values: np.ndarray | float) -> np.ndarray:
        """Values of g, on the scale that is modelled."""
        return np.arcsinh(values / float(self.softness)) / self._unit

    def latent(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The latent value's mean and standard deviation at `points` (n, dimension)."""
        return predictions_at(self.latent_predictor, points)

    @property
    def latent_predictor(self) -> Predictor:
        """`latent`, for compiled code."""
        inflation = np.float64(self.inflation)
        return Partial(_mean_and_std, self._posterior, self._squeezes_if_any, inflation)

    @property
    def latent_mean_function(self) -> ValueFunction:
        """The mean alone, which is much cheaper."""
        return Partial(_mean, self._posterior, self._squeezes_if_any)

    def latent_covariance(self, points: np.ndarray, size: int) -> np.ndarray:
        """The errors' covariance, noise aside, between at most `size` points."""
        queries = padded(self.features(points), size)
        full = np.asarray(_covariance(self._posterior, queries, int(self.degree)))
        return full[: len(points), : len(points)] * float(self.inflation) ** 2

    def features(self, points: np.ndarray) -> np.ndarray:
        """The coordinates in which the process is stationary."""
        return features(points, np.asarray(self.squeezes))

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._from_latent(*self.latent(points))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        values = self._data[1]
        errors, std = self.latent_leave_one_out()
        mean, std = self._from_latent(self.to_latent(values) - errors, std * float(self.inflation))
        return values - mean, std

    def latent_leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """`leave_one_out` for the latent value, without the inflation."""
        errors, std = jax.device_get(_leave_one_out(self._posterior))
        return errors[: len(self._data[1])], std[: len(self._data[1])]

    def inflated(self, inflation: float) -> "GaussianProcess":
        """The same process with another inflation, and the factorisation kept."""
        other = dataclasses.replace(self, inflation=np.float64(inflation))
        vars(other)["_posterior"] = self._posterior
        return other

    def _from_latent(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angle = np.clip(mean * self._unit, -300, 300)
        softness = float(self.softness)
        return softness * np.sinh(angle), softness * np.cosh(angle) * std * self._unit

    @property
    def _squeezes_if_any(self) -> np.ndarray | None:
        return np.asarray(self.squeezes) if np.any(self.squeezes) else None

    @functools.cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        return without_padding(self.points, self.values)

    @functools.cached_property
    def _unit(self) -> float:
        return size_of(np.arcsinh(self._data[1] / float(self.softness)))

    @functools.cached_property
    def _posterior(self) -> kriging.Posterior:
        points, values = self._data
        data = _padded_data(self.features(points), self.to_latent(values))
        nugget = float(self.nugget)
        while True:
            shape = kriging.Shape(
                np.asarray(self.lengths), np.float64(nugget), np.int32(self.family)
            )
            posterior = _condition(data, shape, int(self.degree))
            if np.isfinite(np.asarray(posterior.deviance)) or nugget > 1:
                return posterior
            nugget *= 100  # Points too close together for the factorisation.


class GaussianProcessFitter:
    """Fits one growing design again and again, each time starting from the last optimum.

    Args:
        families: the covariance families among which the likelihood chooses.
        degree: the trend's. It is lowered while there are too few points for it.
    """

    def __init__(self, squeezes: np.ndarray, families: Sequence[int], degree: int) -> None:
        self._squeezes = squeezes
        self._degree = degree
        self._optima: dict[int, np.ndarray | None] = dict.fromkeys(families)
        self._family = families[0]
        self._scale = 0.0

    @classmethod
    def checked(cls, squeezes: np.ndarray, covariance: str, trend: str) -> "GaussianProcessFitter":
        """From the user's options."""
        return cls(squeezes, families_for(covariance), degree_for(trend))

    def fit(self, points: np.ndarray, values: np.ndarray, tune: bool = True) -> GaussianProcess:
        """A process through finite `values`. Without `tune`, it keeps the last hyperparameters."""
        dimension = points.shape[1]
        degree = affordable_degree(len(points), dimension, self._degree)
        if not self._scale or size_of(values) > 1e3 * self._scale:
            self._scale = size_of(np.median(np.abs(values), keepdims=True) + 1e-3 * values)
        if tune or self._optima[self._family] is None:
            data = _padded_data(features(points, self._squeezes), values / self._scale)
            scores = {family: self._tune(data, family, degree) for family in self._optima}
            self._family = min(scores, key=scores.__getitem__)
        optimum = self._optima[self._family]
        assert optimum is not None
        lengths, nugget, softness = _unpacked(optimum, np)
        return GaussianProcess(
            points=points,
            values=values,
            squeezes=self._squeezes,
            lengths=lengths,
            nugget=np.float64(nugget),
            softness=np.float64(softness * self._scale),
            family=np.int32(self._family),
            degree=np.int32(degree),
            inflation=np.float64(1),
        )

    def _tune(self, data: kriging.Data, family: int, degree: int) -> float:
        score = partial(_score, data=jax.device_put(data), family=np.int32(family), degree=degree)
        dimension = len(self._squeezes)
        last = self._optima[family]
        # Fresh starts compete with the warm one, which may be stuck or no longer factorise.
        starts = [_start(dimension, factor) for factor in (0.15, 0.4, 1.0, 3.0)]
        starts = starts if last is None else [last, starts[1], starts[3]]
        start = starts[np.argmin(np.nan_to_num([float(score(x)[0]) for x in starts], nan=np.inf))]
        steps = 15 if start is last else 60
        self._optima[family], value = minimise(score, start, max_steps=steps, tolerance=0.03)
        return value


def affordable_degree(n_points: int, dimension: int, wanted: int) -> int:
    """The highest degree of trend, up to `wanted`, that this many points can support."""
    fits = [kriging.n_terms(dimension, k) + SPARE_POINTS <= n_points for k in range(1, wanted + 1)]
    return sum(fits)


def _padded_data(points: np.ndarray, values: np.ndarray) -> kriging.Data:
    size = bucket(len(points))
    return kriging.Data(*(padded(x, size) for x in (points, values, np.ones(len(points), bool))))  # type: ignore[arg-type]


def _usual_length(dimension: int) -> float:
    """About the distance between two standard normal points."""
    return math.sqrt(2 * dimension)


def _start(dimension: int, factor: float) -> np.ndarray:
    return np.append(np.full(dimension, math.log(factor * _usual_length(dimension))), [-16.0, 1.0])


def _unpacked(vector: Table, xp: ModuleType) -> tuple[Table, Table, Table]:
    """Lengths, nugget and softness."""
    positive = xp.exp(xp.clip(vector, -40, 12))
    return positive[:-2], LEAST_NUGGET + positive[-2], 0.5 + positive[-1]


@kept(Effort.FULL, static=("degree",))
@jax.value_and_grad
def _score(vector: Array, data: kriging.Data, family: Array, degree: int) -> Array:
    """The deviance, with weak priors that keep a small design from wild hyperparameters."""
    lengths, nugget, softness = _unpacked(vector, jnp)
    # Dividing by the mean slope, as Box and Cox do, makes likelihoods of all softnesses comparable.
    ratios = data.values / softness
    log_slope = -jnp.sum(jnp.log1p(ratios**2)) / (2 * jnp.sum(data.used, dtype=float))
    latent = softness * jnp.arcsinh(ratios) / jnp.exp(log_slope)
    shape = kriging.Shape(lengths, nugget, family)
    logs = vector[:-2] - math.log(_usual_length(len(lengths)))
    prior = jnp.sum((logs - logs.mean()) ** 2) + (logs.mean() / 1.5) ** 2
    prior += ((vector[-2] + 16) / 6) ** 2 + ((vector[-1] - 2) / 3) ** 2
    return kriging.deviance(data._replace(values=latent), shape, degree) + prior


_condition = kept(Effort.FULL, static=("degree",))(kriging.condition)
_covariance = kept(Effort.FULL, static=("degree",))(kriging.covariance)
_leave_one_out = kept(Effort.FULL)(kriging.leave_one_out)


def _features(points: Array, squeezes: Array | None) -> Array:
    return points if squeezes is None else squeezed(points, squeezes, jnp, jax.lax.erf)


def _mean(fit: kriging.Posterior, squeezes: Array | None, points: Array) -> Array:
    return kriging.mean(fit, _features(points, squeezes), kriging.degree_of(fit))


def _mean_and_std(
    fit: kriging.Posterior, squeezes: Array | None, inflation: Array, points: Array
) -> tuple[Array, Array]:
    queries = _features(points, squeezes)
    degree = kriging.degree_of(fit)
    return kriging.mean(fit, queries, degree), inflation * kriging.std(fit, queries, degree)
