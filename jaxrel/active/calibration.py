"""Holding a surrogate's standard deviations to its record."""

import collections

import numpy as np

# Enough scores to fix their size to about 13%, and few enough to forget the early, poor fits.
_MEMORY = 30
# Scores of 1 that stand at the start, so that the first miss does not decide alone.
_PRIOR_SCORES = 5
# In standard deviations. A sound model is off by more three times in a thousand.
_SURPRISE = 3.0
# One wild miss says that a place was new, and not that every error is that large.
_LARGEST_SCORE = 4.0


class Calibration:
    """Each new true value tests the prediction that was made without it."""

    def __init__(self) -> None:
        self._scores: collections.deque[float] = collections.deque([1.0] * _PRIOR_SCORES, _MEMORY)

    @property
    def inflation(self) -> float:
        """The factor by which recent errors exceeded the model's claims, and at least 1."""
        return max(float(np.sqrt(np.mean(np.square(self._scores)))), 1.0)

    def observe(self, errors: np.ndarray, std: np.ndarray) -> bool:
        """Record errors with the `std` claimed before inflation. Whether any was a surprise.

        With a column for each output, a point's score is their root mean square.
        """
        scores = np.abs(errors) / std
        if scores.ndim > 1:
            scores = np.sqrt(np.mean(scores**2, axis=1))
        is_surprise = bool((scores > _SURPRISE * self.inflation).any())
        self._scores.extend(np.minimum(scores, _LARGEST_SCORE * self.inflation))
        return is_surprise
