"""What a learning function or a stopping rule gets to see."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.active.bounds import PfBounds
from jaxrel.active.candidates import Candidates
from jaxrel.active.design import Stage
from jaxrel.surrogates.latent import LatentModel, Member


class LearningState(NamedTuple):
    """One round of active learning.

    Attributes:
        model: the surrogate, fitted to all calls so far.
        candidates: with its predictions, on its latent scale.
        threshold: the value of g that learning aims at. It is 0 once that is failure itself.
        history: the rounds so far.
        coherence: of the model's errors; see `coherence.py`.
    """

    model: LatentModel
    candidates: Candidates
    threshold: float = 0.0
    history: Sequence[Stage] = ()
    coherence: float = 1.0

    @property
    def bounds(self) -> PfBounds:
        """On pf."""
        return self.candidates.pf_bounds(coherence=self.coherence)

    @property
    def latent_threshold(self) -> float:
        """`threshold` on the scale of the candidates' predictions."""
        if not self.threshold:
            return 0.0
        assert isinstance(self.model, Member)
        return float(self.model.to_latent(np.array([self.threshold]))[0])

    def shown(self) -> Round:
        """As the user's own functions see it."""
        candidates = self.candidates
        pf, pf_low, pf_high = map(math.exp, self.bounds)
        return Round(
            points=candidates.points.copy(),
            weights=np.exp(candidates.log_weights),
            mean=candidates.mean.copy(),
            std=candidates.std.copy(),
            pf=pf,
            pf_low=pf_low,
            pf_high=pf_high,
            n_calls=self.history[-1].n_calls,
            pf_history=np.exp([stage.log_probability for stage in self.history]),
        )


@dataclasses.dataclass(frozen=True)
class Round:
    """What your own learning function or stopping rule gets: candidates, and the estimate so far.

    `mean` and `std` have no units. They have g's sign and its zero, and are scaled so that the
    calls so far have a standard deviation of 1. So |mean| / std is U, for a system too.

    Attributes:
        points: The candidate points in standard normal space, of shape (n, dimension).
        weights: The probability that each candidate stands for.
        mean: The surrogate's prediction at each.
        std: The standard deviation of that prediction's error.
        pf: The probability that `mean` is at most 0.
        pf_low: Its lower 95% bound, for the surrogate's error.
        pf_high: Its upper 95% bound.
        n_calls: The calls of g so far.
        pf_history: `pf` in each round, with this one last.
    """

    points: np.ndarray
    weights: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    pf: float
    pf_low: float
    pf_high: float
    n_calls: int
    pf_history: np.ndarray
