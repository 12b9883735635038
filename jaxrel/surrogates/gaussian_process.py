"""A Gaussian process about a polynomial trend, for the whole space.

With a sparse trend it is PC-Kriging, and with independent errors in place of the process it is a
polynomial chaos. One class holds them all, so that runs that chose differently can be pooled.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.record import Fields
from jaxrel.surrogates.compiled import Predictor, ValueFunction
from jaxrel.surrogates.latent import KINDS, ROTATED, ErrorStructure, Member
from jaxrel.surrogates.model import without_padding
from jaxrel.surrogates.scaling import spread_of
from jaxrel.surrogates.space import Space, Steps
from jaxrel.surrogates.trend import TrendBasis
from jaxrel.surrogates.warp import Squares, Warp
from jaxrel_kernels import kriging
from jaxrel_kernels.covariance import FAMILIES
from jaxrel_kernels.padding import bucket, padded

REGRESSION = FAMILIES.index("white")
# It keeps the correlations of clustered points factorisable in float64.
LEAST_NUGGET = 1e-10


class Kriging(Member):
    """Training data and hyperparameters. The factorisation is redone when first needed."""

    _stored_as = "GaussianProcess"

    kind: np.int32  # in `KINDS`
    space: Space
    warp: Warp
    trend: TrendBasis
    lengths: np.ndarray
    nugget: np.float64
    family: np.int32
    optimism: np.float64  # errors at new points over those claimed, as all points chose the form

    @property
    def choice(self) -> tuple[int, int, int]:
        return int(self.kind), int(self.space.scale), int(self.has_subspace)

    @property
    def has_subspace(self) -> bool:
        """Whether its directions are those of PLS."""
        return bool(self.space.directions.size and self.kind != ROTATED)

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        warped = self.warp.applied(np.reshape(values, (-1, len(self.units))))
        return (warped / self.units).reshape(np.shape(values))

    def from_latent(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latent predictions, on g's own scale."""
        columns = (x.reshape(len(x), len(self.units)) * self.units for x in (mean, std))
        found = self.warp.undone(*columns)
        return found[0].reshape(mean.shape), found[1].reshape(std.shape)

    @property
    def latent_predictor(self) -> Predictor:
        return Partial(_mean_and_std, self._compiled, self._factor)

    @property
    def latent_mean_function(self) -> ValueFunction:
        return Partial(_mean, self._compiled)

    @property
    def predictor(self) -> Predictor:
        return Partial(_predictions, self._compiled, self._factor, self.warp, self.units)

    def error_structure(self, points: np.ndarray, capacity: int) -> ErrorStructure:
        full = np.asarray(_covariance(self._compiled, padded(points, capacity)))
        return ErrorStructure.of_one(full[: len(points), : len(points)])

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.from_latent(*self.latent(points))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        errors, std = self.latent_leave_one_out()
        left_out = self.to_latent(self.values) - errors
        mean, std = self.from_latent(left_out, std * float(self.inflation))
        return self.values - mean, std

    def latent_leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """`leave_one_out` for the latent value, with the optimism and without the inflation."""
        left_out = self._conditioned[1] or _leave_one_out(self.posterior)
        errors, std = (
            np.asarray(each)[: len(self.values)].reshape(self.values.shape) for each in left_out
        )
        return errors * float(self.optimism), std * float(self.optimism)

    def squares(self) -> tuple[Squares, int]:
        """What it would leave of other values at its points, and the degrees of freedom of that."""
        terms = self.trend.at(self.space.features(self.points), np)
        n_points = len(terms)
        if int(self.family) == REGRESSION:
            basis = np.linalg.qr(terms[:, terms.any(axis=0)])[0]
            whitener = None
        else:
            basis = np.asarray(self.posterior.basis)[:n_points]
            whitener = np.asarray(self.posterior.whitener)[:n_points, :n_points]

        def squares(values: np.ndarray) -> np.ndarray:
            values = values if whitener is None else whitener @ values
            return np.sum((values - basis @ (basis.T @ values)) ** 2, axis=0)

        return squares, max(n_points - int(terms.any(axis=0).sum()), 1)

    def inflated(self, inflation: float) -> Self:
        other = dataclasses.replace(self, inflation=np.float64(inflation))
        vars(other).update(_conditioned=self._conditioned, units=self.units)
        return other

    def trimmed(self) -> Self:
        own = jax.tree.map(np.asarray, self)
        points, values = without_padding(own.points, own.values)
        return dataclasses.replace(
            own,
            points=points,
            values=values,
            space=own.space.trimmed(),
            trend=own.trend.trimmed(),
            lengths=own.lengths[~np.isnan(own.lengths)],
        )

    @functools.cached_property
    def units(self) -> np.ndarray:
        """(outputs,): the warped value that is a latent value of 1."""
        warped = self.warp.applied(self.values.reshape(len(self.values), -1))
        return np.array([spread_of(column) for column in warped.T])

    @property
    def posterior(self) -> kriging.Posterior:
        """Of the latent values."""
        return self._conditioned[0]

    @property
    def coefficients(self) -> np.ndarray:
        """(terms, outputs): of the trend's terms that are used, in g's units about g = 0."""
        latent = np.asarray(self.posterior.coefficients)[np.asarray(self.trend.is_used)]
        return latent * self._slopes_at_zero

    @property
    def variances(self) -> np.ndarray:
        """(outputs,): of the process, in those units squared."""
        return np.asarray(self.posterior.variance) * self._slopes_at_zero**2

    @property
    def _slopes_at_zero(self) -> np.ndarray:
        return self.units / self.warp.slopes(0 * self.units)

    def training_data(self) -> tuple[kriging.Data, np.ndarray]:
        """The features and latent values, and the trend's terms, all padded."""
        features = self.space.features(self.points)
        latent = self.to_latent(self.values).reshape(len(features), -1)
        tables = features, latent, np.ones(len(features), bool), self.trend.at(features, np)
        *data, terms = (padded(table, bucket(len(features))) for table in tables)
        return kriging.Data(*data), terms  # type: ignore[arg-type]

    @property
    def _factor(self) -> np.float64:
        return np.float64(float(self.inflation) * float(self.optimism))

    @functools.cached_property
    def _compiled(self) -> "_Compiled":
        one_point = np.zeros(self.values.shape[1:])
        return jax.device_put(_Compiled(self.space.steps, self.trend, self.posterior, one_point))

    @functools.cached_property
    def _conditioned(self) -> tuple[kriging.Posterior, tuple[Array, Array] | None]:
        """A regression's leave-one-out errors come with it."""
        data, terms = self.training_data()
        if int(self.family) == REGRESSION:
            return _regress(data, terms)
        nugget = float(self.nugget)
        while True:
            shape = kriging.Shape(self.lengths, np.float64(nugget), np.int32(self.family))
            posterior = _condition(data, terms, shape)
            if np.isfinite(np.asarray(posterior.deviance)) or nugget > 1:
                return posterior, None
            nugget *= 100  # Points too close together for the factorisation.

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        return fields if "space" in fields else fields | _from_format_2(fields)


def _from_format_2(fields: Fields) -> Fields:
    """Of one run or many: a complete trend in standard normal space, and a warp about 0."""
    squeezes = fields["squeezes"]
    degree = fields["degree"]
    dimension = squeezes.shape[-1]
    own = {
        "kind": np.int32(KINDS.index("gaussian_process")),
        "space": Space.plain(dimension),
        "trend": TrendBasis.complete(dimension, int(degree.max())),
        "optimism": np.float64(1),
    }
    own = jax.tree.map(lambda x: np.broadcast_to(x, degree.shape + x.shape).copy(), own)
    softness = fields["softness"][..., None]
    is_used = own["trend"].degrees.sum(axis=-1) <= degree[..., None]
    return own | {
        "space": dataclasses.replace(own["space"], squeezes=squeezes),
        "trend": dataclasses.replace(own["trend"], is_used=is_used),
        "warp": Warp(centre=0 * softness, softness=softness),
    }


class _Compiled(NamedTuple):
    steps: Steps
    trend: TrendBasis
    posterior: kriging.Posterior
    one_point: np.ndarray  # of the shape of one point's values

    def queries(self, points: Array) -> tuple[Array, Array]:
        features = self.steps.features(points)
        return features, self.trend.at(features)

    def shaped(self, columns: Array) -> Array:
        return columns.reshape(len(columns), *self.one_point.shape)


_condition = kept(Effort.SOME)(kriging.condition)
_regress = kept(Effort.SOME)(kriging.regress)
_leave_one_out = kept(Effort.SOME)(kriging.leave_one_out)


@kept(Effort.SOME)
def _covariance(model: _Compiled, points: Array) -> Array:
    return kriging.covariance(model.posterior, *model.queries(points))


def _mean(model: _Compiled, points: Array) -> Array:
    return model.shaped(kriging.mean(model.posterior, *model.queries(points)))


def _mean_and_std(model: _Compiled, factor: Array, points: Array) -> tuple[Array, Array]:
    std = factor * kriging.std(model.posterior, *model.queries(points))
    return _mean(model, points), model.shaped(std)


def _predictions(
    model: _Compiled, factor: Array, warp: Warp, units: Array, points: Array
) -> tuple[Array, Array]:
    latent = _mean_and_std(model, factor, points)
    mean, std = (x.reshape(len(x), len(units)) * units[None] for x in latent)
    mean, std = warp.undone(mean, std, jnp)
    return model.shaped(mean), model.shaped(std)
