"""The local model of g, kept up to date with the design."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.active.calibration import Calibration
from jaxrel.active.design import ExperimentalDesign
from jaxrel.methods.local.pca import principal_axes
from jaxrel.surrogates.gaussian_process import REGRESSION
from jaxrel.surrogates.local import LOCAL_COMPONENTS, LocalModel
from jaxrel.surrogates.scaling import features
from jaxrel.surrogates.subspace import Ridges, Sample, Subspace, find_subspace
from jaxrel.surrogates.trend import SPARE_POINTS, degree_for
from jaxrel.surrogates.truncation import Truncation
from jaxrel.surrogates.warped import Warped, Warping, scaled
from jaxrel_kernels.covariance import FAMILIES
from jaxrel_kernels.kriging import n_terms
from jaxrel_kernels.padding import padded

# Beyond this dimension, nearest neighbours are no nearer than any others.
_LARGEST_WITHOUT_PLS = 15
# A local fit costs the cube of this, and is made for every candidate.
_MOST_NEIGHBOURS = 64
# A full cubic in four directions has 35 terms.
_RIDGES = Ridges(most_directions=4, truncation=Truncation(3), most_terms=35)
# Hyperparameters and the subspace are renewed when the design has grown by this factor.
_GROWTH = 1.15


class Approximation:
    """Predictions of g. Only true evaluations train it, and it is exact at each of them.

    Attributes:
        model: of the values as `warping` has them, which is the scale of all predictions here.
    """

    is_warped = True  # in its values, and along bounded inputs

    def __init__(
        self,
        design: ExperimentalDesign,
        *,
        local_model: str,
        covariance: str,
        trend: str,
        pls: bool | None,
        pca: Callable[[Any], ArrayLike] | None,
        n_neighbours: int | None,
    ) -> None:
        self.design = design
        dimension = design.dimension
        wants_pls = dimension > _LARGEST_WITHOUT_PLS or pca is not None
        self.has_subspace = wants_pls if pls is None else checks.flag("pls", pls)
        if pca is not None and not self.has_subspace:
            raise ValueError("pca needs PLS, which works on its components. Leave out pls=False.")
        family = FAMILIES.index(checks.one_of("covariance", covariance, FAMILIES[:REGRESSION]))
        degree = degree_for(trend)
        if checks.one_of("local_model", local_model, ("gp", "quadratic")) == "quadratic":
            family = REGRESSION
            degree = 2
        squeezes = design.squeezes * self.is_warped
        self.components = None if pca is None else principal_axes(design, pca, squeezes)
        n_axes = LOCAL_COMPONENTS if self.has_subspace else dimension
        fewest = n_terms(n_axes, degree) + SPARE_POINTS
        n_neighbours = self.usual_neighbours(fewest) if n_neighbours is None else n_neighbours
        self.n_neighbours = checks.whole_number("n_neighbours", n_neighbours, fewest, 2000)
        self.model = LocalModel(
            points=design.points,
            values=design.values,
            squeezes=squeezes,
            directions=np.zeros((dimension, 0)),
            basis=np.zeros((dimension, 0)),
            n_neighbours=np.int32(self.n_neighbours),
            lengths=np.ones(n_axes),
            nugget=np.float64(1 if family == REGRESSION else 1e-6),
            family=np.int32(family),
            degree=np.int32(degree),
            inflation=np.float64(1),
        )
        self.warping = Warping(squeezes, self.is_warped)
        self.calibration = Calibration()
        self._n_at_tuning = 0
        self._subspace: Subspace | None = None

    @property
    def n_variables(self) -> int:
        """The inputs, or their principal components."""
        return self.design.dimension if self.components is None else self.components.shape[1]

    @property
    def inflation(self) -> float:
        """The part of the calibration that predictions already carry."""
        return self.calibration.inflation

    def usual_neighbours(self, fewest: int) -> int:
        """The default of `n_neighbours`, where a model needs the `fewest`."""
        n_axes = LOCAL_COMPONENTS if self.has_subspace else self.design.dimension
        return max(min(8 + 6 * n_axes, _MOST_NEIGHBOURS), 2 * fewest, 48 * self.has_subspace)

    def usual_first_calls(self, n_samples: int) -> int:
        """The default of `n_initial`."""
        least = max(self.n_neighbours, 2 * self.n_variables * self.has_subspace)
        return min(max(n_samples // 10, least), n_samples)

    def variables(self) -> np.ndarray:
        """(calls, `n_variables`): the design, as PLS takes it."""
        spread = features(self.design.points, self.model.squeezes)
        return spread if self.components is None else spread @ self.components

    def known(self, points: np.ndarray) -> np.ndarray:
        """The values at those of `points` that have been evaluated, and NaN at the others."""
        return scaled(self.warping.warp, self.design.known(points))

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and their standard deviations, which are 0 where g is known."""
        mean = self.known(points)
        std = np.zeros(len(points))
        if (unknown := np.isnan(mean)).any():
            # Repeats of a state must tie exactly, and need not be fitted twice.
            names = [point.tobytes() for point in points[unknown]]
            _, firsts, places = np.unique(np.array(names, object), True, True)
            found = self.model.predict(points[unknown][firsts])
            mean[unknown] = found[0][places]
            std[unknown] = found[1][places]
        return mean, std

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Call g at `points` and learn from it. Returns the errors of the predictions replaced."""
        design = self.design
        n_before = len(self.design.values)
        design.evaluate(points)
        if len(design.values) == n_before:
            return np.zeros(0)
        mean, std = self.model.predict(design.points[n_before:])
        errors = self._values()[n_before:] - mean
        if np.isfinite(std).all():
            self.calibration.observe(errors, std / self.inflation)
        self.update(points, tune=len(design.values) >= _GROWTH * self._n_at_tuning)
        return errors

    def update(self, centres: np.ndarray, tune: bool) -> None:
        """Take in the design as it is now. Tuning is for the neighbourhoods of `centres`."""
        model = dataclasses.replace(
            self.model,
            points=self.design.points,
            values=self._values(),
            inflation=np.float64(self.inflation),
        )
        self.model = self.with_subspace(model, tune) if self.has_subspace else model
        if tune:
            self._n_at_tuning = len(model.values)
            # Few centres would speak for one spot only, so the latest evaluations join them.
            self.model = self.tuned(np.concatenate([centres, model.points[-32:]]))

    def with_subspace(self, model: LocalModel, tune: bool) -> LocalModel:
        """With the directions in which its neighbours are found."""
        if tune:
            sample = Sample(self.variables(), model.values, np.ones(len(model.values)), _RIDGES)
            self._subspace = find_subspace(sample, self._subspace)
        assert self._subspace is not None
        directions, optimism = self._subspace
        directions = directions if self.components is None else self.components @ directions
        return dataclasses.replace(
            model,
            directions=padded(directions.T, _RIDGES.most_directions).T,
            inflation=model.inflation * optimism,
        )

    def tuned(self, centres: np.ndarray) -> LocalModel:
        """The model with new hyperparameters, if it has the points for them."""
        model = self.model
        can_tune = len(model.values) >= self.n_neighbours and math.isfinite(model.inflation)
        return model.tuned(centres) if can_tune else model

    def rewarp(self, centres: np.ndarray) -> None:
        """`update`, with the warp chosen again. Earlier predictions are then on another scale."""
        design = self.design
        self.update(centres, tune=self.warping.renew(design.points, design.training_values()))

    def calibrate_on_left_out(self) -> None:
        """Where no new call can test the model, the calls nearest the limit state do."""
        errors, std = self.model.leave_one_out()
        nearest_last = np.argsort(-np.abs(self.model.values), kind="stable")
        if np.isfinite(std).all():
            self.calibration.observe(errors[nearest_last], std[nearest_last])
        self.update(self.design.points, tune=False)

    def finished(self) -> Warped:
        """The model of g itself, with its errors held to their record."""
        inflation = self.model.inflation * self.calibration.inflation / self.inflation
        return Warped.around(
            dataclasses.replace(self.model, inflation=inflation), self.warping.warp
        )

    def _values(self) -> np.ndarray:
        return scaled(self.warping.warp, self.design.training_values())
