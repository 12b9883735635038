"""Learning functions: which of the candidates g is called at next."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.active.batch import Batch
from jaxrel.active.candidates import priority_sample
from jaxrel.active.criteria import expected_feasibility, log_expected_improvement, u_function
from jaxrel.active.modes import BestInEachMode
from jaxrel.active.state import LearningState, Round
from jaxrel_kernels.padding import bucket

LearningFunction = Callable[[LearningState, int, np.random.Generator], np.ndarray]
"""(state, batch_size, random) -> points (n, dimension) in standard normal space."""
Merit = Callable[[Round], ArrayLike]
"""What a call would be worth at each candidate."""

# A batch needs the covariance between its candidates, so it is picked from a shortlist, which
# is several times as long as the batch.
_SHORTLIST = 256
_LISTED_FOR_EACH_PICK = 4


@dataclasses.dataclass(frozen=True)
class GreatestMerit:
    """The best candidate. Later picks see the std that the earlier ones will leave."""

    merit: Merit

    def __call__(
        self, state: LearningState, batch_size: int, random: np.random.Generator
    ) -> np.ndarray:
        shown = state.shown()
        merits = self._of(shown)
        size = _shortlist_size(batch_size)
        rows = np.argsort(-merits, kind="stable")[:size]
        if batch_size == 1:
            return state.candidates.points[rows[:1]]
        batch = Batch(state.model, state.candidates.points[rows], size)
        for _ in range(batch_size):
            batch.pick(merits[rows])
            std = state.candidates.std.copy()
            std[rows] *= batch.std_left
            merits = self._of(dataclasses.replace(shown, std=std))
        return state.candidates.points[rows[batch.picks]]

    def _of(self, shown: Round) -> np.ndarray:
        merits = np.asarray(self.merit(shown))
        if merits.shape != shown.mean.shape or merits.dtype.kind not in "biuf":
            raise TypeError(
                f"learning must return one number for each candidate, of shape {shown.mean.shape}; "
                f"got shape {merits.shape}."
            )
        if np.isnan(merits).all():
            raise ValueError("learning returned NaN for every candidate.")
        return np.where(np.isnan(merits), -np.inf, merits.astype(float))


def weighted_u(state: LearningState, batch_size: int, random: np.random.Generator) -> np.ndarray:
    """The candidate i that maximises Σⱼ wⱼ·Φ(−Uⱼ)·ρᵢⱼ².

    Here w is a candidate's weight, and ρ² the share of the variance at j that a call at i removes.
    """
    size = _shortlist_size(batch_size)
    log_risk = state.candidates.log_risk
    rows, gains = priority_sample(random, log_risk, size)
    risk = np.exp(log_risk[rows] + gains - log_risk.max())
    points = state.candidates.points[rows]
    batch = Batch(state.model, points, size)
    for _ in range(batch_size):
        batch.pick(batch.worth_settled(risk))
    return points[batch.picks]


LEARNING_FUNCTIONS: dict[str, LearningFunction] = {
    "weighted_u": weighted_u,
    "u": GreatestMerit(lambda seen: -u_function(seen.mean, seen.std)),
    "eff": GreatestMerit(lambda seen: expected_feasibility(seen.mean, seen.std)),
    "expected_improvement": GreatestMerit(
        lambda seen: log_expected_improvement(seen.mean, seen.std)
    ),
    "expected_improvement_by_mode": BestInEachMode(),
}


def learning_function_for(learning: str | Merit) -> LearningFunction:
    """The checked option."""
    if callable(learning):
        return GreatestMerit(learning)
    return LEARNING_FUNCTIONS[checks.one_of("learning", learning, LEARNING_FUNCTIONS)]


def _shortlist_size(batch_size: int) -> int:
    return max(_SHORTLIST, bucket(_LISTED_FOR_EACH_PICK * batch_size))
