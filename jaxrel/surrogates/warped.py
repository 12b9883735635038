"""Any model, fitted to warped values and predicting g."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.surrogates.compiled import Predictor
from jaxrel.surrogates.model import FittedModel, without_padding
from jaxrel.surrogates.scaling import features, size_of
from jaxrel.surrogates.trend import SPARE_POINTS
from jaxrel.surrogates.warp import Squares, Warp, deviance_of, likeliest_warp

# A warp is judged at this many points, spread over the design.
_MOST_JUDGED = 400
# By processes with these length scales, in units of the distance between two typical points.
_LENGTHS = (0.5, 2.0, 8.0)
_NUGGET = 1e-8
# A warp is chosen again when the design has grown by this factor.
_GROWTH = 1.3
# A change must lower the log of a model's typical error by this much.
_LEAST_GAIN = 0.25

LeftOut = Callable[[np.ndarray], np.ndarray]
"""values (n,) -> the leave-one-out errors of a model that is fitted to them."""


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


class Warping:
    """The warp of a growing design.

    Attributes:
        warp: the latest choice. It leaves the values as they are unless this `is_on`.
    """

    def __init__(self, squeezes: np.ndarray, is_on: bool) -> None:
        self._squeezes = squeezes
        self._is_on = is_on
        self._n_at_choice = 0
        self._is_bent = False
        self.warp = Warp.none(np.ones((1, 1)))

    def renew(
        self, points: np.ndarray, values: np.ndarray, left_out: LeftOut | None = None
    ) -> bool:
        """Choose again, if that is due. Whether a model must be fitted anew.

        With `left_out`, the method's own model must gain by the warp. A polynomial g, for one, is
        best left as it is for a polynomial, whatever a process makes of it.
        """
        centre = float(self.warp.centre[0])
        has_crossed = centre != 0 and bool(np.any(values / centre > 1))
        if len(values) < _GROWTH * self._n_at_choice and not has_crossed:
            return False
        is_first = not self._n_at_choice
        self._n_at_choice = len(values)
        plain = Warp.none(values[:, None])
        proposed = self._proposed(points, values) if self._is_on else plain
        if np.allclose(scaled(proposed, values), values, rtol=1e-6, atol=0):
            proposed = plain
        last = self.warp if self._is_bent else plain
        chosen = proposed
        if left_out is not None and not (proposed is plain and last is plain):
            rivals = [plain, proposed] if has_crossed or last is plain else [last, plain, proposed]
            errors = np.array([_log_error(each, values, left_out) for each in rivals])
            errors[1:] += _LEAST_GAIN
            chosen = rivals[int(np.argmin(errors))]
        self.warp = chosen
        self._is_bent = chosen is not plain
        return is_first or chosen is not last

    def _proposed(self, points: np.ndarray, values: np.ndarray) -> Warp:
        # A plateau would have an unbounded likelihood under a logarithm that begins at it.
        rows = np.sort(np.unique(values, return_index=True)[1])
        return warp_for(features(points[rows], self._squeezes), values[rows])


def scaled(warp: Warp, values: np.ndarray) -> np.ndarray:
    """Warped `values` (n,), which are g itself to first order about 0."""
    return warp.applied(values[:, None])[:, 0] * _unit(warp)


def unscaled(warp: Warp, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `scaled`, for predictions."""
    found = warp.undone(mean[:, None] / _unit(warp), std[:, None] / _unit(warp))
    return found[0][:, 0], found[1][:, 0]


def on_own_scale(warp: Warp, values: np.ndarray) -> np.ndarray:
    """The inverse of `scaled`. Rounding changes no sign, and infinities stay."""
    sizes = np.abs(unscaled(warp, values, np.zeros(len(values)))[0])
    return np.where(np.isinf(values), values, np.sign(values) * sizes)


def warp_for(places: np.ndarray, values: np.ndarray) -> Warp:
    """For a method whose own model has no likelihood. A few plain processes stand in for it."""
    n_points, dimension = places.shape
    rows = np.linspace(0, n_points - 1, min(n_points, _MOST_JUDGED + dimension)).astype(int)
    column = values[rows, None]
    found = []
    for squares, freedom, log_determinant in _stand_ins(places[rows]):
        warp = likeliest_warp(column, squares, freedom)
        found.append((deviance_of(warp, column, squares, freedom) + log_determinant, warp))
    return min(found, key=lambda pair: pair[0])[1] if found else Warp.none(values[:, None])


def _log_error(warp: Warp, values: np.ndarray, left_out: LeftOut) -> float:
    """The mean log of the leave-one-out errors, carried back to g's own scale."""
    slopes = warp.slopes(values[:, None])[:, 0] * _unit(warp)
    errors = np.abs(left_out(scaled(warp, values))) / slopes
    return float(np.mean(np.log(errors + 1e-12 * size_of(values))))


def _stand_ins(places: np.ndarray) -> Iterator[tuple[Squares, int, float]]:
    """Each with a linear trend: its `Squares`, their freedom, and the rest of its deviance."""
    from scipy.linalg import cholesky, solve_triangular
    from scipy.spatial.distance import cdist

    n_points, dimension = places.shape
    has_slopes = n_points > dimension + SPARE_POINTS
    terms = np.hstack([np.ones((n_points, 1)), places[:, : dimension * has_slopes]])
    # Contrasts that no trend changes, which is what restricted likelihood is about.
    contrasts = np.linalg.qr(terms, mode="complete")[0][:, terms.shape[1] :]
    if not contrasts.size:
        return
    for length in _LENGTHS:
        distances = cdist(places, places) * math.sqrt(5 / (2 * dimension)) / length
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
    mean, std = inner(points)
    mean, std = warp.undone(mean[:, None] / unit, std[:, None] / unit, jnp)
    return mean[:, 0], std[:, 0]
