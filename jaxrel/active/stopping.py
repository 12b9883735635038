"""Stopping rules: whether the surrogate is good enough."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxrel.active.state import LearningState

StoppingRule = Callable[[LearningState], bool]


def has_converged(rules: Sequence[StoppingRule], state: LearningState) -> bool:
    """Whether all rules hold. Each is asked only if those before it do."""
    return all(rule(state) for rule in rules)


@dataclasses.dataclass(frozen=True)
class NarrowBounds:
    """The bounds on pf are close enough for a result with this coefficient of variation."""

    target_cov: float

    def __call__(self, state: LearningState) -> bool:
        return state.candidates.pf_bounds().meets(self.target_cov)


@dataclasses.dataclass(frozen=True)
class SettledFailureDomain:
    """A `share` of the predicted failure domain `is_settled` (Hristov et al., section 4.3)."""

    variance_floor: float
    share: float

    def __call__(self, state: LearningState) -> bool:
        failed = state.candidates.rows(state.candidates.mean <= 0)
        if not len(failed.points):
            return False
        weights = np.exp(failed.log_weights - failed.log_weights.max())
        settled = is_settled(state._replace(candidates=failed), self.variance_floor)
        return bool(np.average(settled, weights=weights) >= self.share)


def is_settled(state: LearningState, variance_floor: float) -> np.ndarray:
    """For each candidate, whether σ² is at most this share of the training values' variance."""
    process = state.process
    return state.candidates.std**2 <= variance_floor * np.var(process.to_latent(process.values))
