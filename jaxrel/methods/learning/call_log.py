"""All that a surrogate method has asked of g, and where the answer was NaN."""

import numpy as np

from jaxrel.results.nan_ledger import NanLedger

# No call is made this near a skipped point, relative to its distance from the nearest value.
_KEPT_CLEAR = 0.25


class CallLog:
    """Earlier evaluations, then the first design, then the calls that learning asked for.

    Attributes:
        points: (n, dimension) in standard normal space.
        values: (n,) g there, with its NaNs.
    """

    def __init__(self, dimension: int, on_nan: str) -> None:
        self.points = np.zeros((0, dimension))
        self.values = np.zeros(0)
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

    def add(self, points: np.ndarray, values: np.ndarray) -> None:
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

    def is_clear(self, points: np.ndarray) -> np.ndarray:
        """Which are away from all skipped points. A solver may well crash again next to one."""
        from scipy.spatial.distance import cdist

        is_clear = np.ones(len(points), bool)
        if self._skipped_names:
            skipped = self.points[self.is_nan]
            radii = _KEPT_CLEAR * cdist(skipped, self.points[~self.is_nan]).min(axis=1)
            is_clear = np.all(cdist(points, skipped) > radii, axis=1)
        return is_clear

    def ledger(self) -> NanLedger:
        """The calls after the first design are those near failure."""
        from scipy.special import chdtrc

        is_nan = self.is_nan
        if self._on_nan == "skip":
            probability = is_nan.mean()
        else:
            # Learning seeks out the edge of what counts as failure, so none is much nearer.
            nearest = np.sum(self.points[is_nan] ** 2, axis=1).min(initial=np.inf)
            probability = chdtrc(self.points.shape[1], nearest)
        first, later = np.split(is_nan, [self._n_first])
        with np.errstate(divide="ignore"):
            counts = (later.sum(), len(later)), (first.sum(), len(first))
            return NanLedger.of(np.log(probability), *counts).under(self._on_nan)
