"""The inputs on their own scales, on which models tend to be sparser than in normal space."""

from typing import Self

import numpy as np

from jaxrel.record import Record
from jaxrel.surrogates.boxes import Box
from jaxrel.surrogates.chaos import recurrence_for

_REACH = 12.0
_STEP = 1 / 32
GRID = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
_N_NODES = 48
_TAIL = 7.0


class Marginals(Record):
    """Tables, so that a stored surrogate needs no distributions."""

    members: np.ndarray  # the coordinates that a copula mixes
    factor: np.ndarray  # and its Cholesky factor
    curved: np.ndarray  # the coordinates whose marginal is not normal
    quantiles: np.ndarray  # (curved, GRID): theirs, with a median of 0 and a spread of about 1

    @classmethod
    def of(cls, quantiles: np.ndarray, members: np.ndarray, factor: np.ndarray) -> Self:
        """From each coordinate's `quantiles` (dimension, len(GRID))."""
        middle = len(GRID) // 2
        unit = round(1 / _STEP)
        spread = (quantiles[:, [middle + unit]] - quantiles[:, [middle - unit]]) / 2
        with np.errstate(all="ignore"):
            standard = (quantiles - quantiles[:, [middle]]) / spread
        is_usable = np.isfinite(standard).all(axis=1) & (np.abs(standard).max(axis=1) < 1e30)
        curved = np.flatnonzero(is_usable & (np.abs(standard - GRID).max(axis=1) > 1e-4))
        members = members.astype(np.int32)
        curved = curved.astype(np.int32)
        return cls(members=members, factor=factor, curved=curved, quantiles=standard[curved])

    def variables(self, points: np.ndarray) -> np.ndarray:
        """The inputs, shifted and scaled, at standard normal `points` (n, dimension)."""
        return self._from_scores(self._scores(points))

    def recurrence(self, box: Box, inside: np.ndarray, degree: int) -> np.ndarray:
        """Polynomials of each variable, orthonormal under its marginal cut to the box.

        Dependent inputs have no sides of their own. They get those of the box that envelops the
        points `inside`.
        """
        low, high = (side.copy() for side in box)
        members = np.asarray(self.members)
        scores = self._scores(inside)
        low[members] = scores.min(axis=0)[members]
        high[members] = scores.max(axis=0)[members]
        low, high = (
            np.maximum(low, np.minimum(high, 0) - _TAIL),
            np.minimum(high, low.clip(0) + _TAIL),
        )
        nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
        scores = low + (high - low) * (nodes[:, None] + 1) / 2
        logs = -(scores**2) / 2
        masses = weights[:, None] * np.exp(logs - logs.max(axis=0))
        return recurrence_for(self._from_scores(scores).T, masses.T, degree)

    def _scores(self, points: np.ndarray) -> np.ndarray:
        if not len(members := np.asarray(self.members)):
            return points
        scores = points.copy()
        scores[:, members] = points[:, members] @ np.asarray(self.factor).T
        return scores

    def _from_scores(self, scores: np.ndarray) -> np.ndarray:
        if not len(curved := np.asarray(self.curved)):
            return scores
        places = (scores[:, curved] + _REACH) / _STEP
        result = scores.copy()
        cells = np.clip(places, 0, len(GRID) - 2).astype(int)
        rows = np.arange(len(curved))
        below, above = (np.asarray(self.quantiles)[rows, cells + i] for i in (0, 1))
        result[:, curved] = below + (places - cells) * (above - below)
        return result
