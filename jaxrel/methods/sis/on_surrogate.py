"""Sequential importance sampling on a subspace surrogate.

The surrogate is constant across the subspace, so the chains run within it, however many inputs
there are. A sample gets its other coordinates only if it may be evaluated.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.active.levels import as_evaluation, new_stream
from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.methods.sis.levels import SisState, before_first_level, next_level
from jaxrel.methods.sis.plan import SisPlan
from jaxrel.surrogates.pls_pce import PlsPce, Reduced
from jaxrel_kernels.moves import Evaluation


class SisRun(NamedTuple):
    """The last level of a run."""

    coordinates: np.ndarray
    state: SisState  # after that level

    @property
    def has_reached_failure(self) -> bool:
        return math.isinf(self.state.density.sharpness)

    def estimate(self) -> tuple[float, float]:
        """log pf, and the variance of that."""
        log_pf = float(self.state.log_probability) if self.has_reached_failure else -math.inf
        return log_pf, float(self.state.log_variance)


def run_on(
    plan: SisPlan, random: np.random.Generator, model: PlsPce, n_levels: float = math.inf
) -> SisRun:
    """From the inputs' own density, for `n_levels` levels or until the run ends."""
    state, storage = _blank(plan, model.frame.shape[1], n_components=0)
    while True:
        state, storage = _level(plan, model.reduced, new_stream(random), state, storage)
        if np.asarray(state.is_last) or np.asarray(state.n_levels) >= n_levels:
            return SisRun(np.asarray(storage)[: plan.n_samples], jax.device_get(state))


def lifted(random: np.random.Generator, model: PlsPce, coordinates: np.ndarray) -> np.ndarray:
    """Points with these coordinates in the subspace, and standard normal ones across it."""
    noise = random.standard_normal((len(coordinates), len(model.frame)))
    return noise + (coordinates - noise @ model.frame) @ model.frame.T


_blank = kept(static=("plan", "dimension", "n_components"))(before_first_level)


@kept(Effort.FULL, static=("plan",))
def _level(
    plan: SisPlan, reduced: Reduced, stream: Array, state: SisState, storage: Array
) -> tuple[SisState, Array]:
    def evaluate(coordinates: Array) -> Evaluation:
        return as_evaluation(reduced(coordinates))

    after, population = next_level(plan, evaluate, stream, state, state.n_levels, storage)
    return after, population.points
