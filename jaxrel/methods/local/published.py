"""Local subset approximations as Šehić and Karamehmedović published them.

The record of the predictions' errors steers nothing here. It enters only the result's interval.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxrel.active.criteria import u_function
from jaxrel.active.design import ExperimentalDesign
from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.methods.local.approximation import Approximation
from jaxrel.methods.local.refinement import Refinement, RefinementOptions, fall_in_level
from jaxrel.surrogates.local import LOCAL_COMPONENTS, LocalModel
from jaxrel.surrogates.scaling import size_of
from jaxrel_kernels.padding import bucket, padded
from jaxrel_kernels.pls import pls1

_Z = 1.96  # of equation 15
# Equation 18 is solved by trying this many points of the ball.
_TRIALS_IN_BALL = 256
# The paper leaves ΔN and ε_s of Algorithms 4 and 5 open. The first is a share of the samples. The
# second is a share of the fall of g in a level, or of the samples.
_CORRECTED_SHARE = 0.01
_SETTLED = 1e-3

_pls1 = kept(Effort.FULL, static=("n_components",))(pls1)


class PublishedApproximation(Approximation):
    """Sections 3 and 4."""

    is_warped = False

    @property
    def inflation(self) -> float:
        return 1.0

    def usual_neighbours(self, fewest: int) -> int:
        """N₀."""
        d = self.n_variables
        count = d + 1 if self.has_subspace else math.ceil(math.sqrt(d) * (d + 1) * (d + 2) / 2)
        return max(count, fewest)

    def usual_first_calls(self, n_samples: int) -> int:
        """M."""
        return max(n_samples // 10, 1)

    def with_subspace(self, model: LocalModel, tune: bool) -> LocalModel:
        """PLS on all calls finds the neighbours, and PLS on those, in all variables, their axes."""
        tables = self.variables(), model.values / size_of(model.values), np.isfinite(model.values)
        size = bucket(len(model.values), 256)
        weights = _pls1(*(padded(x, size) for x in tables), LOCAL_COMPONENTS).weights
        basis = np.eye(self.design.dimension) if self.components is None else self.components
        return dataclasses.replace(model, directions=basis @ np.asarray(weights).T, basis=basis)

    def tuned(self, centres: np.ndarray) -> LocalModel:
        """By maximum likelihood."""
        return self.model.tuned(centres, has_prior=False)


class PublishedRefinement(Refinement):
    """Algorithms 3, 4, 5 and 7. A sample keeps the value that it had when it was proposed."""

    def __init__(
        self,
        design: ExperimentalDesign,
        approximation: Approximation,
        plan: LevelPlan,
        options: RefinementOptions,
    ) -> None:
        super().__init__(design, approximation, plan, options)
        self._proposed: dict[bytes, tuple[float, float]] = {}

    def first_design(self, points: np.ndarray) -> np.ndarray:
        return points[: self.options.n_initial]

    def begin_with(self, points: np.ndarray) -> None:
        """Algorithm 7. Predictions do not join the design, where they would pass for exact."""
        super().begin_with(points)
        mean, std = self.approximation.predict(points)
        self._remember(points, mean, std)
        is_unsure = _error_indicator(mean, std) >= self.options.tolerance
        for batch in self._batches(np.flatnonzero(is_unsure)):
            mean, std = self.approximation.predict(points[batch])
            self._remember(points[batch], mean, std)
            self._refine_at(points[batch][_error_indicator(mean, std) >= self.options.tolerance])

    def candidate_values(
        self, points: np.ndarray, states: np.ndarray, threshold: float
    ) -> np.ndarray:
        """Algorithm 3, for each chain in turn, with at most one refinement."""
        pairs = np.stack([points, states], axis=1)
        mean, std = self._predict_pairs(pairs)
        is_random = self.design.random.random(len(points)) < self.random_rate
        is_unsure = _error_indicator(mean, std).max(axis=1) >= self.options.tolerance
        for batch in self._batches(np.flatnonzero(is_random | is_unsure)):
            # Calls for the chains before these may have settled them.
            errors = _error_indicator(*self._predict_pairs(pairs[batch]))
            for_errors = []
            for pair, error, by_chance in zip(pairs[batch], errors, is_random[batch], strict=True):
                if by_chance:
                    near = self._least_u(self.design.random.choice(pair), threshold)
                    self.approximation.evaluate(near[None])
                elif error.max() >= self.options.tolerance:
                    for_errors.append(self._least_u(pair[np.argmax(error)], 0.0))
            self._refine_at(np.reshape(for_errors, (-1, self.design.dimension)))
            mean[batch], std[batch] = self._predict_pairs(pairs[batch])

        # Lines 13 and 14: a model that puts a state outside its level does not decide the move.
        is_not_nested = (mean[:, 1] > threshold) & (std[:, 1] > 0)
        self._refine_at(points[is_not_nested])
        mean, std = self._with_known(points, mean[:, 0], std[:, 0])
        self._remember(points, mean, std)
        return mean

    def corrected(self, points: np.ndarray) -> np.ndarray:
        """Algorithms 4 and 5: evaluate samples near the threshold until it, or pf, stays put."""
        remembered = np.array([self._proposed[point.tobytes()] for point in points])
        mean, std = self._with_known(points, *remembered.T)
        count = math.ceil(_CORRECTED_SHARE * len(points))
        firsts = np.unique(points, axis=0, return_index=True)[1]
        while True:
            threshold = self.next_threshold(mean)
            share = np.mean(mean <= 0)
            rows = firsts[(std[firsts] > 0) & ~self.design.log.was_skipped(points[firsts])]
            nearest = rows[np.argsort(np.abs(mean[rows] - threshold), kind="stable")[:count]]
            self.approximation.evaluate(points[nearest])
            mean, std = self._with_known(points, mean, std)
            move = abs(self.next_threshold(mean) - threshold)
            has_moved = move > _SETTLED * fall_in_level(mean, self.plan)
            has_changed = threshold == 0 and abs(np.mean(mean <= 0) - share) > _SETTLED
            if not (has_moved or has_changed):
                self.std = std * self.approximation.calibration.inflation
                return mean

    def _least_u(self, centre: np.ndarray, threshold: float) -> np.ndarray:
        """Equation 18. With PLS, the ball is that of the subspace."""
        model = self.approximation.model
        random = self.design.random
        axes = model.directions.T if self.approximation.has_subspace else np.eye(len(centre))
        offsets = random.standard_normal((_TRIALS_IN_BALL, len(axes)))
        lengths = random.random(_TRIALS_IN_BALL) ** (1 / len(axes))
        lengths *= model.neighbours(centre[None])[1].max() / np.linalg.norm(offsets, axis=1)
        trials = centre + lengths[:, None] * offsets @ axes
        return trials[np.argmin(u_function(*model.predict_about(centre, trials), threshold))]

    def _refine_at(self, points: np.ndarray) -> None:
        if len(points):
            self.has_left_doubts |= not self.design.can_call
            self.approximation.evaluate(points)

    def _batches(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        size = self.options.batch_size
        return (rows[start : start + size] for start in range(0, len(rows), size))

    def _predict_pairs(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = self.approximation.predict(pairs.reshape(-1, self.design.dimension))
        return mean.reshape(-1, 2), std.reshape(-1, 2)

    def _with_known(
        self, points: np.ndarray, mean: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        known = self.approximation.known(points)
        return np.where(np.isnan(known), mean, known), np.where(np.isnan(known), std, 0)

    def _remember(self, points: np.ndarray, mean: np.ndarray, std: np.ndarray) -> None:
        names = (point.tobytes() for point in points)
        self._proposed.update(zip(names, zip(mean, std, strict=True), strict=True))


def _error_indicator(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Equation 16, over |μ|: with μ itself, no failed sample would ever be refined."""
    with np.errstate(divide="ignore"):
        return 2 * _Z / u_function(mean, std)
