"""Any model, fitted to warped values and predicting g."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.surrogates.compiled import Predictor
from jaxrel.surrogates.model import FittedModel, without_padding
from jaxrel.surrogates.trend import SPARE_POINTS
from jaxrel.surrogates.warp import Squares, Warp, deviance_of, likeliest_warp

# A warp is judged at this many points, spread over the design.
_MOST_JUDGED = 400
# By processes with these length scales, in units of the distance between two typical points.
_LENGTHS = (0.5, 2.0, 8.0)
_NUGGET = 1e-8


class Warped(FittedModel):
    """The inner model's values are `scaled` ones."""

    inner: FittedModel
    warp: Warp

    @classmethod
    def around(cls, inner: FittedModel, warp: Warp) -> Self:
        """For a model of `scaled` values."""
        values = unscaled(warp, np.asarray(inner.values), 0 * np.asarray(inner.values))[0]
        return cls(points=inner.points, values=values, inner=inner, warp=warp)

    @property
    def label(self) -> str:
        return self.inner.label

    @property
    def predictor(self) -> Predictor:
        return Partial(_predictions, self.inner.predictor, self.warp, _unit(self.warp))

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return unscaled(self.warp, *self.inner.predict(points))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        errors, std = self.inner.leave_one_out()
        mean, std = unscaled(self.warp, scaled(self.warp, self.values) - errors, std)
        return self.values - mean, std

    def trimmed(self) -> Self:
        points, values = without_padding(self.points, self.values)
        return dataclasses.replace(self, points=points, values=values)


def scaled(warp: Warp, values: np.ndarray) -> np.ndarray:
    """Warped `values` (n,), which are g itself to first order about 0."""
    return warp.applied(values[:, None])[:, 0] * _unit(warp)


def unscaled(warp: Warp, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `scaled`, for predictions."""
    found = warp.undone(mean[:, None] / _unit(warp), std[:, None] / _unit(warp))
    return found[0][:, 0], found[1][:, 0]


def warp_for(features: np.ndarray, values: np.ndarray) -> Warp:
    """For a method whose own model has no likelihood. A few plain processes stand in for it."""
    n_points, dimension = features.shape
    rows = np.linspace(0, n_points - 1, min(n_points, _MOST_JUDGED + dimension)).astype(int)
    column = values[rows, None]
    found = []
    for squares, freedom, log_determinant in _stand_ins(features[rows]):
        warp = likeliest_warp(column, squares, freedom)
        found.append((deviance_of(warp, column, squares, freedom) + log_determinant, warp))
    return min(found, key=lambda pair: pair[0])[1] if found else Warp.none(values[:, None])


def _stand_ins(features: np.ndarray) -> Iterator[tuple[Squares, int, float]]:
    """Each with a linear trend: its `Squares`, their freedom, and the rest of its deviance."""
    from scipy.linalg import cholesky, solve_triangular
    from scipy.spatial.distance import cdist

    n_points, dimension = features.shape
    has_slopes = n_points > dimension + SPARE_POINTS
    terms = np.hstack([np.ones((n_points, 1)), features[:, : dimension * has_slopes]])
    # Contrasts that no trend changes, which is what restricted likelihood is about.
    contrasts = np.linalg.qr(terms, mode="complete")[0][:, terms.shape[1] :]
    if not contrasts.size:
        return
    for length in _LENGTHS:
        distances = cdist(features, features) * math.sqrt(5 / (2 * dimension)) / length
        matern = (1 + distances + distances**2 / 3) * np.exp(-distances)
        gram = contrasts.T @ matern @ contrasts + _NUGGET * np.eye(contrasts.shape[1])
        factor = cholesky(gram, lower=True)
        whitener = solve_triangular(factor, contrasts.T, lower=True)

        def squares(values: np.ndarray, whitener: np.ndarray = whitener) -> np.ndarray:
            return np.sum((whitener @ values) ** 2, axis=0)

        yield squares, len(gram), 2 * float(np.log(np.diag(factor)).sum())


def _unit(warp: Warp) -> np.float64:
    return np.float64(1 / warp.slopes(np.zeros((1, 1)))[0, 0])


def _predictions(inner: Predictor, warp: Warp, unit: Array, points: Array) -> tuple[Array, Array]:
    mean, std = warp.undone(*(x[:, None] / unit for x in inner(points)), jnp)
    return mean[:, 0], std[:, 0]
