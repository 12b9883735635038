"""A surrogate of the user's own, as active learning sees it."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import numpy as np
from jax.tree_util import Partial

from jaxrel.record import Fields
from jaxrel.surrogates.compiled import Predictor, ValueFunction
from jaxrel.surrogates.fits import FittedSurrogate, model_in
from jaxrel.surrogates.gaussian_process import Kriging
from jaxrel.surrogates.latent import ErrorStructure, Member
from jaxrel.surrogates.model import without_padding
from jaxrel.surrogates.scaling import spread_of

# Its leave-one-out errors take a fit each, so it gets those of this many folds instead.
_FOLDS = 10
# Latent. A claim of no error at all would leave U undefined.
_LEAST_STD = 1e-12


@dataclasses.dataclass(frozen=True)
class _Fitted:
    """The user's objects. All compare as equal, so that runs can be pooled."""

    fit: Callable[..., Any] = dataclasses.field(compare=False)
    models: list[Any] = dataclasses.field(compare=False)  # one for each output
    values: np.ndarray = dataclasses.field(compare=False)  # which tell whose they are


class ForeignModel(Member):
    """Its latent value is g over g's standard deviation at the training points."""

    fitted: _Fitted | None = dataclasses.field(metadata={"static": True})

    @property
    def models(self) -> list[Any]:
        """What the user's `fit` returned, for each output."""
        if self.fitted is None or not np.array_equal(self.fitted.values, self.values):
            raise TypeError(
                "A surrogate of your own is kept neither in files nor in pooled runs. Pass "
                "evaluations=result.design and max_calls=0 to fit it again."
            )
        return self.fitted.models

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return values / self._units

    def inflated(self, inflation: float) -> Self:
        return dataclasses.replace(self, inflation=np.float64(inflation))

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = self._predictions(self.models, points)
        return mean, std * float(self.inflation)

    @property
    def predictor(self) -> Predictor:
        def predictions(points: Any) -> Any:
            columns = zip(*(model.predict(points) for model in self.models), strict=True)
            shape = len(points), *self.values.shape[1:]
            mean, std = (jax.numpy.stack(x, axis=-1).reshape(shape) for x in columns)
            return mean, std * float(self.inflation)

        return Partial(predictions)

    @property
    def latent_predictor(self) -> Predictor:
        def predictions(points: Any) -> Any:
            mean, std = map(self.to_latent, self.predict(points))
            return mean, np.maximum(std, _LEAST_STD)

        return predictions

    @property
    def latent_mean_function(self) -> ValueFunction:
        return lambda points: self.latent_predictor(points)[0]

    def error_structure(self, points: np.ndarray, capacity: int) -> ErrorStructure:
        """It gives no covariance. So errors are taken to be alike as far as the nearest call."""
        from scipy.spatial.distance import cdist

        reach = np.median(cdist(points, self.points).min(axis=1)) + 1e-100
        return ErrorStructure.of_one(np.exp(-cdist(points, points, "sqeuclidean") / (2 * reach**2)))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        errors, std = np.full((2, *self.values.shape), np.nan)
        if self.fitted is None or len(self.points) < 3 or self.fitted.values.shape != errors.shape:
            return errors, std
        folds = np.arange(len(self.points)) % _FOLDS
        for fold in np.unique(folds):
            is_out = folds == fold
            models = _fit_each(self.fitted.fit, self.points[~is_out], self.values[~is_out])
            mean, std[is_out] = self._predictions(models, self.points[is_out])
            errors[is_out] = self.values[is_out] - mean
        return errors, std * float(self.inflation)

    def trimmed(self) -> Self:
        points, values = without_padding(self.points, self.values)
        return dataclasses.replace(self, points=points, values=values)

    def _predictions(self, models: list[Any], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = np.stack([_checked_predictions(model, points) for model in models], axis=-1)
        shape = len(points), *self.values.shape[1:]
        return mean.reshape(shape), std.reshape(shape)

    @functools.cached_property
    def _units(self) -> np.ndarray:
        return np.apply_along_axis(spread_of, 0, self.values)

    @classmethod
    def _encoded(cls, fields: Fields) -> Fields:
        return fields | {"fitted": None}  # It is the user's, and may hold code.


class ForeignFitter:
    """A `Fitter` for an object with `fit(x, y)`, or for such a function."""

    def __init__(self, surrogate: Any, options: dict[str, Any]) -> None:
        self._fit = functools.partial(_fit_one, surrogate, options)

    def fit(self, points: np.ndarray, values: np.ndarray, tune: bool) -> Member:
        models = _fit_each(self._fit, points, values)
        own = model_in(models[0]) if isinstance(models[0], FittedSurrogate) else None
        is_ours = isinstance(own, Kriging) and np.array_equal(own.points, points)
        if own is not None and is_ours and np.array_equal(own.values, values):
            return cast(Kriging, own)  # It can be compiled, stored and pooled.
        fitted = _Fitted(self._fit, models, values)
        return ForeignModel(points=points, values=values, inflation=np.float64(1), fitted=fitted)


def _fit_one(
    surrogate: Any, options: dict[str, Any], points: np.ndarray, values: np.ndarray
) -> Any:
    if not hasattr(surrogate, "fit"):
        return surrogate(points, values, **options)
    own = copy.deepcopy(surrogate)  # An estimator of scikit-learn fits itself.
    model = own.fit(points, values, **options)
    return own if model is None else model


def _fit_each(fit: Callable[..., Any], points: np.ndarray, values: np.ndarray) -> list[Any]:
    return [fit(points.copy(), column.copy()) for column in values.reshape(len(values), -1).T]


def _checked_predictions(model: Any, points: np.ndarray) -> np.ndarray:
    """(2, n)"""
    rule = "surrogate: fit(x, y) must return an object whose predict(x) gives (mean, std)"
    if not hasattr(model, "predict"):
        raise TypeError(f"{rule}; it returned {type(model).__name__}.")
    if not len(points):
        return np.zeros((2, 0))
    options = (
        {"return_std": True} if "return_std" in inspect.signature(model.predict).parameters else {}
    )
    found = model.predict(points, **options)
    if not isinstance(found, tuple | list) or [np.size(x) for x in found] != [len(points)] * 2:
        raise TypeError(f"{rule}, each with one number for each of the {len(points)} rows of x.")
    table = np.stack([np.asarray(x, np.float64).ravel() for x in found])
    if not np.isfinite(table).all() or (table[1] < 0).any():
        raise ValueError(f"{rule}, both finite and the std not negative.")
    return table
