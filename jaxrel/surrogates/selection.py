"""Choosing among models by how well each predicts the points that it is not shown."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from jaxrel.surrogates.fitting import KrigingFitter
from jaxrel.surrogates.gaussian_process import Kriging
from jaxrel.surrogates.latent import Member
from jaxrel.surrogates.scaling import emphasis, softness_for

# All rivals are fitted again when the design has grown by this factor.
_GROWTH = 1.3
# Scores are logs of an error. A rival must be this much better, since it has been picked by them.
_MARGIN = 0.05
# One that is this far behind, a factor of 3 in error, sits out the next contest.
_HOPELESS = 1.1
# Latent errors this small are rounding, and no rival can do better.
_EXACT = 1e-4
# Errors are scored as Student's t with these degrees of freedom, so that no single one decides.
_FREEDOM = 4


class Fitter(Protocol):
    """Fits one growing design again and again."""

    def fit(self, points: np.ndarray, values: np.ndarray, tune: bool) -> Member:
        """A model of finite `values`. Without `tune` it may keep its last form."""


class Contest:
    """A `Fitter` that keeps the best of its rivals. The first is the favourite."""

    def __init__(self, rivals: Sequence[KrigingFitter]) -> None:
        self._rivals = rivals
        self._best = rivals[0]
        self._resting: list[KrigingFitter] = []
        self._n_at_contest = 0
        self._n_at_tuning = 0

    def fit(self, points: np.ndarray, values: np.ndarray, tune: bool) -> Kriging:
        n_points = len(points)
        if self._n_at_tuning:
            model = self._best.refitted(points, values)
            if not tune or n_points == self._n_at_tuning or _is_exact(model):
                return model
        self._n_at_tuning = n_points
        if n_points < _GROWTH * self._n_at_contest:
            return self._best.tuned(points, values, is_thorough=False)
        self._n_at_contest = n_points
        return self._winner(points, values)

    def _winner(self, points: np.ndarray, values: np.ndarray) -> Kriging:
        models = {}
        scores: dict[KrigingFitter, float] = {}
        for rival in self._rivals:
            if rival in self._resting or not self._is_entered(rival, points, scores):
                continue
            models[rival] = rival.tuned(points, values)
            scores[rival] = leave_one_out_score(models[rival]) - _MARGIN * (rival is self._best)
            if _is_exact(models[rival]):
                break
        self._best = min(scores, key=scores.__getitem__)
        self._resting = [x for x in scores if scores[x] > scores[self._best] + _HOPELESS]
        return models[self._best]

    def _is_entered(
        self, rival: KrigingFitter, points: np.ndarray, scores: dict[KrigingFitter, float]
    ) -> bool:
        """Rotating takes several fits, so it is tried in the leader's space alone."""
        if not rival.is_rotating or rival is self._best or not scores:
            return True
        return rival.can_rotate(points) and rival.space is min(scores, key=scores.__getitem__).space


def leave_one_out_score(model: Kriging) -> float:
    """Minus the mean log density of each value given the others, on g's own scale.

    Values near 0 count most, since pf depends on them alone.
    """
    values = model.values.reshape(len(model.values), -1)
    errors, std = (x.reshape(values.shape) for x in model.latent_leave_one_out())
    log_std = np.log(std) + np.log(model.units) - np.log(model.warp.slopes(values))
    losses = log_std + (_FREEDOM + 1) / 2 * np.log1p((errors / std) ** 2 / _FREEDOM)
    weights = np.stack([emphasis(column, softness_for(column)) for column in values.T], axis=1)
    return float(np.nan_to_num(np.average(losses, weights=weights), nan=np.inf))


def _is_exact(model: Kriging) -> bool:
    errors, std = model.latent_leave_one_out()
    return bool(np.median(std) < _EXACT and np.abs(errors).max() < 10 * _EXACT)
