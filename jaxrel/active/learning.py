"""Learning functions: which of the candidates g is called at next."""

from collections.abc import Callable

import numpy as np

from jaxrel.active.batch import Batch
from jaxrel.active.candidates import priority_sample
from jaxrel.active.state import LearningState
from jaxrel_kernels.padding import bucket

LearningFunction = Callable[[LearningState, int, np.random.Generator], np.ndarray]
"""(state, batch_size, random) -> points (n, dimension) in standard normal space."""

# A batch needs the covariance between its candidates, so it is picked from a shortlist, which
# is several times as long as the batch.
_SHORTLIST = 256
_LISTED_FOR_EACH_PICK = 4


def least_u(state: LearningState, batch_size: int, random: np.random.Generator) -> np.ndarray:
    """The candidate of least U, as in AK-MCS. Later picks allow for what earlier ones will tell."""
    size = _shortlist_size(batch_size)
    listed = state.candidates.rows(np.argsort(state.candidates.u)[:size])
    batch = Batch(state.process, listed.points, size)
    for _ in range(batch_size):
        batch.pick(-listed.u / batch.std_left)
    return listed.points[batch.picks]


def weighted_u(state: LearningState, batch_size: int, random: np.random.Generator) -> np.ndarray:
    """The candidate i that maximises Σⱼ wⱼ·Φ(−Uⱼ)·ρᵢⱼ².

    Here w is a candidate's weight, and ρ² the share of the variance at j that a call at i removes.
    """
    size = _shortlist_size(batch_size)
    log_risk = state.candidates.log_risk
    rows, gains = priority_sample(random, log_risk, size)
    risk = np.exp(log_risk[rows] + gains - log_risk.max())
    points = state.candidates.points[rows]
    batch = Batch(state.process, points, size)
    for _ in range(batch_size):
        batch.pick(batch.worth_settled(risk))
    return points[batch.picks]


LEARNING_FUNCTIONS: dict[str, LearningFunction] = {"weighted_u": weighted_u, "u": least_u}


def _shortlist_size(batch_size: int) -> int:
    return max(_SHORTLIST, bucket(_LISTED_FOR_EACH_PICK * batch_size))
