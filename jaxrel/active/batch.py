"""Choosing several points before any of them is evaluated."""

import numpy as np

from jaxrel.surrogates.gaussian_process import GaussianProcess


class Batch:
    """Candidates, and what the ones picked will do to the process's errors at the others.

    That does not depend on the values that g will return.

    Attributes:
        picks: the rows picked so far.
    """

    def __init__(self, process: GaussianProcess, candidates: np.ndarray, capacity: int) -> None:
        self._covariance = process.latent_covariance(candidates, capacity)
        self._least = 1e-9 * np.abs(self._covariance).max() + 1e-100  # above rounding
        self._first_variances = self._variances
        self.picks: list[int] = []

    @property
    def std_left(self) -> np.ndarray:
        """The share of each candidate's standard deviation that the picks will leave."""
        return np.sqrt(self._variances / self._first_variances)

    def worth_settled(self, worth: np.ndarray) -> np.ndarray:
        """For each candidate, the sum of `worth` times the share of variance its call removes."""
        spreads = np.sqrt(self._variances)[:, None] * np.sqrt(self._first_variances)[None]
        return np.clip(self._covariance / spreads, -1, 1) ** 2 @ worth

    def pick(self, merit: np.ndarray, among: np.ndarray | None = None) -> None:
        """Add the row of greatest `merit`, if `among` holds any that is not yet picked."""
        rows = np.setdiff1d(np.arange(len(merit)) if among is None else among, self.picks)
        if len(rows):
            self.picks.append(row := int(rows[np.argmax(merit[rows])]))
            column = self._covariance[row]
            self._covariance = self._covariance - np.outer(column, column / self._variances[row])

    @property
    def _variances(self) -> np.ndarray:
        return np.maximum(np.diag(self._covariance), self._least)
