"""What all fitted models have."""

import abc

import numpy as np

from jaxrel.record import Record


class FittedModel(Record, abc.ABC):
    """A model of g in standard normal space. Its fields are stored, and may be padded with NaN."""

    points: np.ndarray
    values: np.ndarray

    @abc.abstractmethod
    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g at `points` (n, dimension), and the standard deviation of its error."""

    @abc.abstractmethod
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """At each training point, its value less the prediction without it, and the std of that."""


def without_padding(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Training data as NumPy arrays, less the rows that pooling with longer runs added."""
    used = ~np.isnan(values)
    return np.asarray(points)[used], np.asarray(values)[used]
