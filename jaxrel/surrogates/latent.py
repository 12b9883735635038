"""What active learning needs of a model."""

import abc
from typing import NamedTuple, Self

import numpy as np

from jaxrel.surrogates.compiled import Predictor, ValueFunction, predictions_at
from jaxrel.surrogates.model import FittedModel

KINDS = ("gaussian_process", "pc_kriging", "polynomial_chaos", "rotated_gaussian_process")
"""Stored surrogates hold positions in this list."""
ROTATED = KINDS.index("rotated_gaussian_process")
_KINDS_IN_WORDS = (
    "Gaussian process",
    "PC-Kriging",
    "sparse chaos",
    "rotated Gaussian process",
    "your own surrogate",
)
_SCALES_IN_WORDS = (" in normal space", " in the inputs", " in the inputs' logarithms", "")


def choice_in_words(kind: int, scale: int, has_subspace: int) -> str:
    """From positions in `KINDS` and in `space.SCALES`."""
    return "PLS and " * has_subspace + _KINDS_IN_WORDS[kind] + _SCALES_IN_WORDS[scale]


class ErrorStructure(NamedTuple):
    """How the errors at some points hang together.

    Attributes:
        covariances: (n, n) for each of some members of the model, each up to a factor.
        owners: (n,) the one of those members that decides each point's sign.
        informs: (n, members): those that a call at each point would teach.
    """

    covariances: list[np.ndarray]
    owners: np.ndarray
    informs: np.ndarray

    @classmethod
    def of_one(cls, covariance: np.ndarray) -> Self:
        """For a model that has no other members."""
        n_points = len(covariance)
        return cls([covariance], np.zeros(n_points, int), np.ones((n_points, 1), bool))


class LatentModel(FittedModel):
    """It predicts a latent value, which has g's sign and zero, and no units.

    The latent values of the training points have a standard deviation of 1. A model of several
    outputs has `values` (n, outputs), and so have its predictions.
    """

    @property
    @abc.abstractmethod
    def latent_predictor(self) -> Predictor:
        """The latent value's mean and standard deviation."""

    @property
    @abc.abstractmethod
    def latent_mean_function(self) -> ValueFunction:
        """The mean alone, which may be much cheaper."""

    @abc.abstractmethod
    def error_structure(self, points: np.ndarray, capacity: int) -> ErrorStructure:
        """At `points`, of which there are at most `capacity`."""

    def latent(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`latent_predictor` at `points` (n, dimension)."""
        return predictions_at(self.latent_predictor, points)


class Member(LatentModel):
    """A model that is fitted to values, and not put together from other models."""

    inflation: np.float64  # a factor on every standard deviation

    @property
    def choice(self) -> tuple[int, int, int]:
        """Its kind, its scale and whether it has a subspace, as `choice_in_words` takes them."""
        return -1, -1, 0

    @property
    def label(self) -> str:
        return choice_in_words(*self.choice)

    @abc.abstractmethod
    def to_latent(self, values: np.ndarray) -> np.ndarray:
        """Values of g, on the scale that is modelled."""

    @abc.abstractmethod
    def inflated(self, inflation: float) -> Self:
        """The same model with another inflation."""
