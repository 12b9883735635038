"""When and where local subset simulation calls g.

Equations and algorithms are those of Šehić and Karamehmedović.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel.active.criteria import u_function
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.first_design import spread_out
from jaxrel.active.levels import Level
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.methods.local.approximation import Approximation
from jaxrel.results.surrogate import BAND
from jaxrel.surrogates.warped import on_own_scale, scaled

# Each trial for the least U costs a local fit, and any low U will do.
_TRIALS_IN_BALL = 8
# A level that calls g for more than this share of its samples shows that predictions are poor.
_CHEAP_SHARE = 0.15
# The checks of a threshold: this many at a time, among this share of the samples.
_CHECKS = 4
_NEAR_SHARE = 0.05


class RefinementOptions(NamedTuple):
    """See `local_subset_simulation`."""

    n_initial: int
    tolerance: float
    batch_size: int
    beta0: float
    beta1: float
    beta2: float


class Refinement:
    """g as the chains see it: predicted where that decides a move, and evaluated where not.

    The chains get values on g's own scale, since the warp may change from one level to the next.

    Attributes:
        std: the standard deviations of the values of the level last filled, on the warped scale.
        is_cheap: whether that level called g for few of its samples.
        has_left_doubts: whether the budget has kept it from settling one.
    """

    def __init__(
        self,
        design: ExperimentalDesign,
        approximation: Approximation,
        plan: LevelPlan,
        options: RefinementOptions,
    ) -> None:
        self.design = design
        self.approximation = approximation
        self.plan = plan
        self.options = options
        self._level = 0
        self._step = 0
        self._scale = 0.0  # how far g falls in a level
        self._n_known_at_states = 0
        self._n_calls = 0
        self.std = np.zeros(0)
        self.is_cheap = True
        self.has_left_doubts = False

    @property
    def random_rate(self) -> float:
        """Equation 14, at this step of this level. It catches a model that is falsely sure."""
        options = self.options
        return float(options.beta1 * self._step ** -(options.beta0 * self._level**options.beta2))

    def next_threshold(self, values: np.ndarray) -> float:
        """That of a level with these values."""
        return max(np.partition(values, self.plan.n_seeds - 1)[self.plan.n_seeds - 1], 0.0)

    def begin_with(self, points: np.ndarray) -> None:
        """Algorithm 7: evaluate some of the points, and leave the others to the model."""
        design = self.design
        design.begin_with(self.first_design(points))
        self.approximation.rewarp(points)
        if design.is_offline:
            self.approximation.calibrate_on_left_out()

    def first_design(self, points: np.ndarray) -> np.ndarray:
        """Those of the first level's points that are evaluated in any case."""
        return points[spread_out(points, self.options.n_initial, points[:0], self.design.squeezes)]

    def restart(self) -> None:
        """Before a first level."""
        self._level = 0
        self._n_calls = self.design.n_calls

    def accepts(self, points: np.ndarray, states: np.ndarray, threshold: float) -> np.ndarray:
        """Which candidates lie within the level."""
        self._step += 1
        warp = self.approximation.warping.warp
        mean = self.candidate_values(points, states, scaled(warp, np.array([threshold]))[0])
        return on_own_scale(warp, mean) <= threshold

    def level_values(self, points: np.ndarray) -> np.ndarray:
        """Those of a filled level."""
        self._level += 1
        self._step = 0
        self.approximation.rewarp(points)
        mean = self.corrected(points)
        return on_own_scale(self.approximation.warping.warp, mean)

    def band_widths(self, level: Level) -> np.ndarray:
        """By how much the log of the share of the level last filled could be lower, and higher."""
        warp = self.approximation.warping.warp
        mean = scaled(warp, level.values)
        threshold = scaled(warp, np.array([level.state.threshold]))
        edges = mean + BAND * self.std, mean, mean - BAND * self.std
        counts = [np.sum(edge <= threshold) for edge in edges]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.diff(np.log(counts))

    def candidate_values(
        self, points: np.ndarray, states: np.ndarray, threshold: float
    ) -> np.ndarray:
        """Algorithm 3, for one step of all chains. A candidate and its state are treated alike."""
        pairs = np.concatenate([points, states])
        if n_random := self.design.random.binomial(len(points), self.random_rate):
            chosen = pairs[self.design.random.choice(len(pairs), n_random, replace=False)]
            self.approximation.evaluate(self._least_u_near(chosen, 0.0, whole_ball=True))
        # A state's prediction can only have changed if the design has.
        if len(self.design.values) == self._n_known_at_states:
            pairs = points
        self._n_known_at_states = len(self.design.values)
        mean, std = self.approximation.predict(pairs)
        self._settle(pairs, mean, std, lambda: threshold)

        # The nestedness fallback: the model now says that a state never belonged to its level.
        outside = len(points) + np.flatnonzero(mean[len(points) :] > threshold)
        self.approximation.evaluate(pairs[outside])
        return mean[: len(points)]

    def corrected(self, points: np.ndarray) -> np.ndarray:
        """Algorithms 4 and 5: correct the level's threshold, or at 0 its count of failures."""
        mean, std = self.approximation.predict(points)

        def threshold() -> float:
            return self.next_threshold(mean)

        while True:
            self._scale = fall_in_level(mean, self.plan) or self._scale
            self._settle(points, mean, std, threshold)
            errors = self.approximation.evaluate(self._checks(points, mean, std, threshold()))
            before = mean <= threshold()
            (mean[:], std[:]) = self.approximation.predict(points)
            has_moved = (
                np.sum(before != (mean <= threshold())) > self.options.tolerance / 2 * before.sum()
            )
            was_right = np.all(np.abs(errors) <= self.options.tolerance * self._scale)
            if not len(errors) or (was_right and not has_moved):
                n_calls = self.design.n_calls - self._n_calls
                self._n_calls = self.design.n_calls
                self.is_cheap = n_calls <= _CHEAP_SHARE * len(points)
                # On a plateau, rounding alone would put all of it in doubt.
                self.std = np.where(std > 1e-3 * self._scale, std, 0)
                return mean

    def _settle(
        self, points: np.ndarray, mean: np.ndarray, std: np.ndarray, threshold: Callable[[], float]
    ) -> None:
        """Refine until no point's side of `threshold()` is in doubt. Updates `mean` and `std`."""
        approximation = self.approximation
        was_tried = np.full(len(points), not self.is_cheap)
        while True:
            level = threshold()
            errors = error_indicator(mean, std, level, self._scale)
            doubtful = np.flatnonzero(errors > self.options.tolerance)
            doubtful = doubtful[~self.design.log.was_skipped(points[doubtful])]
            if not len(doubtful):
                return
            if not self.design.can_call:
                self.has_left_doubts = True
                return
            batch = self._apart(points, doubtful[np.argsort(-errors[doubtful], kind="stable")])
            # If a call beside a point has not settled it, or would not, g is called at the point.
            chosen = points[batch]
            is_first = ~was_tried[batch]
            if is_first.any():
                chosen[is_first] = self._least_u_near(chosen[is_first], level, whole_ball=False)
            approximation.evaluate(chosen)
            was_tried[batch] = True
            mean[doubtful], std[doubtful] = approximation.predict(points[doubtful])

    def _apart(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The first of `rows`, and later ones that calls at those would be unlikely to settle."""
        from scipy.spatial.distance import cdist

        # In a subspace every call improves the directions, and a poor model settles no neighbours.
        if self.approximation.has_subspace or not self.is_cheap:
            return rows[: max(self.options.batch_size, len(rows) // 10)]
        rows = rows[: 20 * self.options.batch_size]
        model = self.approximation.model
        reaches = np.median(model.neighbours(points[rows])[1], axis=1)
        distances = cdist(*[model.coordinates(points[rows])] * 2)
        picks = [0]
        for index in range(1, len(rows)):
            if (
                len(picks) < self.options.batch_size
                and distances[index, picks].min() > reaches[index]
            ):
                picks.append(index)
        return rows[picks]

    def _least_u_near(self, centres: np.ndarray, level: float, whole_ball: bool) -> np.ndarray:
        """Equation 18: near each centre, the point whose side of `level` is least sure."""
        if self.approximation.has_subspace:
            return centres  # A ball in a subspace does not say where to go in the whole space.
        n_centres, dimension = centres.shape
        distances = self.approximation.model.neighbours(centres)[1]
        radii = np.minimum(distances[:, -1] if whole_ball else distances[:, 0] / 2, 2)
        offsets = self.design.random.standard_normal((n_centres, _TRIALS_IN_BALL, dimension))
        lengths = self.design.random.random((n_centres, _TRIALS_IN_BALL, 1)) ** (1 / dimension)
        offsets *= lengths * radii[:, None, None] / np.linalg.norm(offsets, axis=2, keepdims=True)
        offsets[:, 0] = 0
        trials = centres[:, None] + offsets
        mean, std = self.approximation.predict(trials.reshape(-1, dimension))
        u = u_function(mean, std, level)
        return trials[np.arange(n_centres), u.reshape(n_centres, -1).argmin(axis=1)]

    def _checks(
        self, points: np.ndarray, mean: np.ndarray, std: np.ndarray, level: float
    ) -> np.ndarray:
        """Samples near the threshold and far from the design, where a model may be falsely sure."""
        predicted = np.flatnonzero((std > 0) & ~self.design.log.was_skipped(points))
        order = predicted[np.argsort(np.abs(mean[predicted] - level), kind="stable")]
        near = points[order[: math.ceil(_NEAR_SHARE * len(points))]]
        design = self.design
        return near[spread_out(near, _CHECKS, design.points, design.squeezes)]


def error_indicator(
    mean: np.ndarray, std: np.ndarray, threshold: float, scale: float
) -> np.ndarray:
    """The band's width over `scale`, where it holds `threshold`, and otherwise 0.

    Equation 16 divides by the mean instead, which passes through 0 at the limit state.
    """
    is_doubtful = u_function(mean, std, threshold) < BAND
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(is_doubtful, 2 * BAND * std / scale, 0)


def fall_in_level(values: np.ndarray, plan: LevelPlan) -> float:
    """About how far g falls while its probability falls tenfold, near the next threshold."""
    share = min(plan.n_seeds / plan.n_samples, 0.25)
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0.0
    low, high = np.quantile(finite, [share / 3, share * 10 / 3])
    return float(high - low)
