"""What all fitted models have."""

import abc
from typing import Self

import numpy as np

from jaxrel.record import Record
from jaxrel.surrogates.compiled import Predictor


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

    @property
    @abc.abstractmethod
    def predictor(self) -> Predictor:
        """`predict` in JAX, as a `Partial`."""

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """What kind of model it is, in words."""

    def trimmed(self) -> Self:
        """Without the padding that pooling with other runs added, if that would get in its way."""
        return self


def without_padding(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Training data as NumPy arrays, less the rows that pooling with longer runs added."""
    used = ~np.isnan(points[:, 0])
    return np.asarray(points)[used], np.asarray(values)[used]
