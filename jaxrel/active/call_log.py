"""All that a surrogate method has asked of g, and where the answer was NaN."""

from collections.abc import Callable
from typing import cast

import numpy as np
from jax import Array

from jaxrel.results.nan_ledger import SIGNIFICANT_EXCESS, NanLedger, excess_of

# No call is made this near a skipped point, relative to its distance from the nearest value.
_KEPT_CLEAR = 0.25
# In standard errors. The test is made after every NaN, so chance must almost never pass it.
_BEYOND_DOUBT = 6.0
# Where little fails, these shares of the lowest values stand for the nearness of failure.
_LOWEST_SHARES = (0.05, 0.2)


class CallLog:
    """Earlier evaluations, then the first design, then the calls that learning asked for.

    Attributes:
        points: (n, dimension) in standard normal space.
        values: (n,) g there, with its NaNs. It is 0 where some component was not asked.
        table: (n, width) each component's value, with its NaNs.
        was_asked: (n, width) which of those are known.
        is_whole: (n,) where g itself is known.
    """

    def __init__(self, dimension: int, width: int, on_nan: str) -> None:
        self.points = np.zeros((0, dimension))
        self.values = np.zeros(0)
        self.table = np.zeros((0, width))
        self.was_asked = np.zeros((0, width), bool)
        self.is_whole = np.zeros(0, bool)
        self._on_nan = on_nan
        self._names: set[bytes] = set()
        self._skipped_names: set[bytes] = set()
        self._n_earlier = self._n_first = 0

    def __contains__(self, name: bytes) -> bool:
        return name in self._names

    @property
    def is_nan(self) -> np.ndarray:
        return np.isnan(self.values)

    @property
    def n_nan(self) -> int:
        """Among this run's own calls."""
        return int(self.is_nan[self._n_earlier :].sum())

    @property
    def is_all_skipped(self) -> bool:
        return len(self._skipped_names) == len(self._names)

    @property
    def is_used(self) -> np.ndarray:
        """(n,): not skipped."""
        return ~self.is_nan | (self._on_nan != "skip")

    @property
    def is_earlier(self) -> np.ndarray:
        return np.arange(len(self.values)) < self._n_earlier

    def add(
        self, points: np.ndarray, values: np.ndarray, table: np.ndarray, was_asked: np.ndarray
    ) -> None:
        self.table = np.concatenate([self.table, table])
        self.was_asked = np.concatenate([self.was_asked, was_asked])
        # Earlier evaluations of a system may hold its value, and none of its components'.
        self.is_whole = np.append(self.is_whole, was_asked.all(axis=1) | ~was_asked.any(axis=1))
        self.points = np.concatenate([self.points, points])
        self.values = np.append(self.values, values)
        self._names.update(point.tobytes() for point in points)
        if self._on_nan == "skip":
            self._skipped_names.update(point.tobytes() for point in points[np.isnan(values)])

    def mark_earlier(self) -> None:
        """What is here so far cost this run nothing."""
        self._n_earlier = len(self.values)

    def mark_first_design(self) -> None:
        """What follows is aimed at failure."""
        self._n_first = len(self.values)

    def was_skipped(self, points: np.ndarray) -> np.ndarray:
        """For each of `points`."""
        if not self._skipped_names:
            return np.zeros(len(points), bool)
        return np.array([point.tobytes() in self._skipped_names for point in points], bool)

    def is_new(self, points: np.ndarray) -> np.ndarray:
        """For each of `points`."""
        return np.array([point.tobytes() not in self._names for point in points], bool)

    def is_clear(self, points: np.ndarray) -> np.ndarray:
        """Which are away from all skipped points. A solver may well crash again next to one."""
        from scipy.spatial.distance import cdist

        is_clear = np.ones(len(points), bool)
        if self._skipped_names:
            skipped = self.points[self.is_nan]
            radii = _KEPT_CLEAR * cdist(skipped, self.points[~self.is_nan]).min(axis=1)
            is_clear = np.all(cdist(points, skipped) > radii, axis=1)
        return is_clear

    def is_hopeless(self) -> bool:
        """Whether skipped calls cluster so plainly that further ones cannot give a sound result."""
        if self._on_nan != "skip" or not self._n_first:
            return False
        return self._excess_among(self._is_later) > _BEYOND_DOUBT

    def ledger(self, predict: Callable[[np.ndarray], np.ndarray]) -> NanLedger:
        """`predict` is the final model of g, which says where the skipped points lie."""
        from scipy.special import chdtrc

        is_nan = self.is_nan
        is_near = self._is_later
        if self._on_nan != "skip":
            # Learning seeks out the edge of what counts as failure, so none is much nearer.
            nearest = np.sum(self.points[is_nan] ** 2, axis=1).min(initial=np.inf)
            probability = chdtrc(self.points.shape[1], nearest)
        else:
            probability = is_nan.mean()
            if is_nan.any() and not is_nan.all():
                is_near = self._near_failure(predict(self.points[is_nan]))
        with np.errstate(divide="ignore"):
            counts = self._counts_in(is_near), self._counts_in(~is_near)
            return NanLedger.of(np.log(probability), *counts).under(self._on_nan)

    @property
    def _is_later(self) -> np.ndarray:
        return np.arange(len(self.values)) >= self._n_first

    def _near_failure(self, predictions: np.ndarray) -> np.ndarray:
        """The calls that learning asked for, unless skipped ones cluster among the lowest values.

        Always taking the best of several groups would show an excess when runs are pooled.
        """
        values = self.values.copy()
        values[self.is_nan] = predictions
        groups = [values <= limit for limit in (0, *np.quantile(values, _LOWEST_SHARES))]
        best = max(groups, key=self._excess_among)
        return best if self._excess_among(best) > SIGNIFICANT_EXCESS else self._is_later

    def _counts_in(self, group: np.ndarray) -> tuple[Array, Array]:
        n_nan = np.float64(self.is_nan[group].sum())
        n_calls = np.float64(group.sum())
        return cast(Array, n_nan), cast(Array, n_calls)

    def _excess_among(self, group: np.ndarray) -> float:
        return float(excess_of(self._counts_in(group), self._counts_in(~group)))
