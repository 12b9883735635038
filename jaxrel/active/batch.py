"""Choosing several points before any of them is evaluated."""

import numpy as np

from jaxrel.surrogates.latent import LatentModel


class Batch:
    """Candidates, and what the ones picked will do to the model's errors at the others.

    That does not depend on the values that g will return. In a system, a candidate's error is that
    of the component that decides its sign.

    Attributes:
        picks: the rows picked so far.
    """

    def __init__(self, model: LatentModel, candidates: np.ndarray, capacity: int) -> None:
        covariances, self._owners, self._informs = model.error_structure(candidates, capacity)
        self._members = [_Errors(covariance) for covariance in covariances]
        self.picks: list[int] = []

    @property
    def std_left(self) -> np.ndarray:
        """The share of each candidate's standard deviation that the picks will leave."""
        shares = np.stack([member.std_left for member in self._members])
        return shares[self._owners, np.arange(len(self._owners))]

    def worth_settled(self, worth: np.ndarray) -> np.ndarray:
        """For each candidate, the sum of `worth` times the share of variance its call removes."""
        settled = [
            member.worth_settled(worth * (self._owners == number))
            for number, member in enumerate(self._members)
        ]
        return np.sum(np.transpose(settled) * self._informs, axis=1)

    def pick(self, merit: np.ndarray, among: np.ndarray | None = None) -> None:
        """Add the row of greatest `merit`, if `among` holds any that is not yet picked."""
        rows = np.setdiff1d(np.arange(len(merit)) if among is None else among, self.picks)
        if len(rows):
            self.picks.append(row := int(rows[np.argmax(merit[rows])]))
            for number in np.flatnonzero(self._informs[row]):
                self._members[number].observe(row)


class _Errors:
    """One member's covariance between the candidates, given the calls picked so far."""

    def __init__(self, covariance: np.ndarray) -> None:
        self._covariance = covariance
        self._least = 1e-9 * np.abs(covariance).max() + 1e-100  # above rounding
        self._first_variances = self._variances

    @property
    def std_left(self) -> np.ndarray:
        return np.sqrt(self._variances / self._first_variances)

    def worth_settled(self, worth: np.ndarray) -> np.ndarray:
        spreads = np.sqrt(self._variances)[:, None] * np.sqrt(self._first_variances)[None]
        return np.clip(self._covariance / spreads, -1, 1) ** 2 @ worth

    def observe(self, row: int) -> None:
        # Once variances are down to rounding, covariances beyond their bound would grow unchecked.
        bound = np.sqrt(self._variances) * np.sqrt(self._variances[row])
        column = np.clip(self._covariance[row], -bound, bound)
        self._covariance = self._covariance - np.outer(column, column / self._variances[row])

    @property
    def _variances(self) -> np.ndarray:
        return np.maximum(np.diag(self._covariance), self._least)
