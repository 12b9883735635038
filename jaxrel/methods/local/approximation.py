"""The local model of g, kept up to date with the design."""

import dataclasses
import math

import numpy as np

from jaxrel import checks
from jaxrel.active.calibration import Calibration
from jaxrel.active.design import ExperimentalDesign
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

    def __init__(
        self,
        design: ExperimentalDesign,
        *,
        local_model: str,
        covariance: str,
        trend: str,
        pls: bool | None,
        n_neighbours: int | None,
    ) -> None:
        self._design = design
        dimension = design.dimension
        self.has_subspace = (
            dimension > _LARGEST_WITHOUT_PLS if pls is None else checks.flag("pls", pls)
        )
        family = FAMILIES.index(checks.one_of("covariance", covariance, FAMILIES[:REGRESSION]))
        degree = degree_for(trend)
        if checks.one_of("local_model", local_model, ("gp", "quadratic")) == "quadratic":
            family = REGRESSION
            degree = 2
        n_axes = LOCAL_COMPONENTS if self.has_subspace else dimension
        fewest = n_terms(n_axes, degree) + SPARE_POINTS
        if n_neighbours is None:
            n_neighbours = max(min(8 + 6 * n_axes, _MOST_NEIGHBOURS), 2 * fewest)
            n_neighbours = max(n_neighbours, 48 * self.has_subspace)
        self.n_neighbours = checks.whole_number("n_neighbours", n_neighbours, fewest, 2000)
        self.model = LocalModel(
            points=design.points,
            values=design.values,
            squeezes=design.squeezes,
            directions=np.zeros((dimension, 0)),
            n_neighbours=np.int32(self.n_neighbours),
            lengths=np.ones(n_axes),
            nugget=np.float64(1 if family == REGRESSION else 1e-6),
            family=np.int32(family),
            degree=np.int32(degree),
            inflation=np.float64(1),
        )
        self.warping = Warping(design.squeezes, is_on=True)
        self._calibration = Calibration()
        self._n_at_tuning = 0
        self._subspace: Subspace | None = None

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and their standard deviations, which are 0 where g is known."""
        mean = scaled(self.warping.warp, self._design.known(points))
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
        design = self._design
        n_before = len(self._design.values)
        design.evaluate(points)
        if len(design.values) == n_before:
            return np.zeros(0)
        mean, std = self.model.predict(design.points[n_before:])
        errors = self._values()[n_before:] - mean
        if np.isfinite(std).all():
            self._calibration.observe(errors, std / self._calibration.inflation)
        self.update(points, tune=len(design.values) >= _GROWTH * self._n_at_tuning)
        return errors

    def update(self, centres: np.ndarray, tune: bool) -> None:
        """Take in the design as it is now. Tuning is for the neighbourhoods of `centres`."""
        design = self._design
        directions = self.model.directions
        values = self._values()
        inflation = self._calibration.inflation
        if self.has_subspace:
            if tune:
                spread = features(design.points, design.squeezes)
                sample = Sample(spread, values, np.ones(len(values)), _RIDGES)
                self._subspace = find_subspace(sample, self._subspace)
            assert self._subspace is not None
            directions = padded(self._subspace.directions.T, _RIDGES.most_directions).T
            inflation *= self._subspace.optimism
        self.model = dataclasses.replace(
            self.model,
            points=design.points,
            values=values,
            directions=directions,
            inflation=np.float64(inflation),
        )
        if tune:
            self._n_at_tuning = len(values)
            if len(values) >= self.n_neighbours and math.isfinite(inflation):
                self.model = self.model.tuned(self._latest(centres))

    def rewarp(self, centres: np.ndarray) -> None:
        """`update`, with the warp chosen again. Earlier predictions are then on another scale."""
        design = self._design
        self.update(centres, tune=self.warping.renew(design.points, design.training_values()))

    def calibrate_on_left_out(self) -> None:
        """Where no new call can test the model, the calls nearest the limit state do."""
        errors, std = self.model.leave_one_out()
        nearest_last = np.argsort(-np.abs(self.model.values), kind="stable")
        if np.isfinite(std).all():
            self._calibration.observe(errors[nearest_last], std[nearest_last])
        self.update(self._design.points, tune=False)

    def finished(self) -> Warped:
        """The model of g itself."""
        return Warped.around(self.model, self.warping.warp)

    def _values(self) -> np.ndarray:
        return scaled(self.warping.warp, self._design.training_values())

    def _latest(self, centres: np.ndarray) -> np.ndarray:
        """Few centres would speak for one spot only, so the latest evaluations join them."""
        return np.concatenate([centres, self._design.points[-32:]])
