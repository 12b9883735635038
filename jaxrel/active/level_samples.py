"""What a result shows of one subset simulation on a warped model."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxrel.active.candidates import Candidates, shells_of
from jaxrel.active.final_estimate import run_estimate
from jaxrel.active.levels import Level
from jaxrel.active.summary import N_FAILURE_SAMPLES, Sampled, evenly_thinned
from jaxrel.mcmc.level import SubsetState
from jaxrel.results.exceedance import Levels
from jaxrel.results.level_record import LevelRecord
from jaxrel.surrogates.model import FittedModel
from jaxrel.surrogates.warp import Warp
from jaxrel.surrogates.warped import on_own_scale

# A local model of too few points claims an infinite error, which the curve's band cannot take.
_LARGEST_STD = 1e300


def sampled_from(
    random: np.random.Generator,
    model: FittedModel,
    levels: Sequence[Level],
    warp: Warp | None = None,
    lift: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Sampled:
    """From a run's levels.

    Args:
        warp: that of the levels' values, if they are not g's own.
        lift: from the levels' coordinates to standard normal space.
    """
    points, log_weights, state = shells_of(levels)
    points, log_weights = evenly_thinned(random, points, log_weights)
    points = lift(points)
    mean, std = model.predict(points)
    samples = Candidates(points, log_weights, mean, np.minimum(std, _LARGEST_STD))
    last = levels[-1]
    rows = random.permutation(np.flatnonzero(last.values <= 0))[:N_FAILURE_SAMPLES]
    alike = np.zeros(len(rows))
    failures = Candidates(lift(last.points[rows]), alike, last.values[rows], alike)
    return Sampled(samples, math.sqrt(run_estimate(state)[1]), levels_of(state, warp), failures)


def levels_of(state: SubsetState, warp: Warp | None) -> Levels:
    """Those of a finished run, with the thresholds on g's own scale."""
    history = LevelRecord.unpacked(state.history[: int(state.n_levels)])
    thresholds = np.asarray(history.threshold)
    return Levels(
        threshold=thresholds if warp is None else on_own_scale(warp, thresholds),
        probability=np.exp(history.log_probability),
        acceptance_rate=np.asarray(history.acceptance_rate),
    )
