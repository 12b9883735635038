"""Boxes of quantile space. Their sides are kept as normal scores, which stay exact near 1."""

from typing import NamedTuple, Self

import numpy as np


class Box(NamedTuple):
    """low < u ≤ high in standard normal space."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def everywhere(cls, dimension: int) -> Self:
        return cls(np.full(dimension, -np.inf), np.full(dimension, np.inf))

    @property
    def log_probability(self) -> float:
        _, _, log_low, log_high = self._in_lower_tail()
        return float(np.sum(log_high + np.log(-np.expm1(log_low - log_high))))

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which of `points` (n, dimension) are inside."""
        cut = self._cut
        return np.all((self.low[cut] < points[:, cut]) & (points[:, cut] <= self.high[cut]), axis=1)

    def squeezed_in(self, points: np.ndarray) -> np.ndarray:
        """The map that takes standard normal `points` to the box's conditional distribution."""
        from scipy.special import log_ndtr, ndtri_exp

        cut, signs, log_low, log_high = self._in_lower_tail()
        if not len(cut):
            return points
        scores = signs * points[:, cut]
        inside = points.copy()
        log_cdf = np.logaddexp(log_low + log_ndtr(-scores), log_high + log_ndtr(scores))
        inside[:, cut] = np.clip(signs * ndtri_exp(log_cdf), self.low[cut], self.high[cut])
        return inside

    def split(self, axis: int, at: float) -> tuple["Box", "Box"]:
        """The parts below and above."""
        high = self.high.copy()
        low = self.low.copy()
        high[axis] = low[axis] = at
        return Box(self.low, high), Box(low, self.high)

    @property
    def _cut(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))

    def _in_lower_tail(self) -> tuple[np.ndarray, ...]:
        """The axes with a side, ±1 to mirror each into the lower tail, and log Φ of its ends."""
        from scipy.special import log_ndtr

        cut = self._cut
        signs = np.where(self.low[cut] + self.high[cut] > 0, -1.0, 1.0)
        ends = np.sort(signs * np.stack([self.low[cut], self.high[cut]]), axis=0)
        return cut, signs, *log_ndtr(ends)
