"""What a learning function or a stopping rule gets to see."""

from typing import NamedTuple

from jaxrel.active.candidates import Candidates
from jaxrel.surrogates.gaussian_process import GaussianProcess


class LearningState(NamedTuple):
    """One round of active learning.

    Attributes:
        process: the surrogate, fitted to all calls so far.
        candidates: with its predictions, on its latent scale.
        threshold: the value of g that learning aims at. It is 0 once that is failure itself.
    """

    process: GaussianProcess
    candidates: Candidates
    threshold: float = 0.0

    @property
    def latent_threshold(self) -> float:
        """`threshold` on the scale of the candidates' predictions."""
        return float(self.process.to_latent(self.threshold))
