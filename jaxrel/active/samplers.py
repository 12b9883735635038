"""Where a round's candidates come from."""

import math
from collections.abc import Callable

import numpy as np

from jaxrel.active.candidates import (
    Candidates,
    edge_of,
    monte_carlo_candidates,
    sample_candidates,
)
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.state import LearningState
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.runtime.memory import require_memory
from jaxrel.surrogates.latent import LatentModel, Member

CandidateSampler = Callable[[LatentModel], LearningState]
"""Draws new candidates for a surrogate, dense where the method is looking."""

# A pool is `n_samples` times this, about what a subset simulation would sample.
_POOL_FACTOR = 10
# Fewer would trace the limit state too coarsely, and fix pf to worse than 5%.
_FEWEST_FAILURES_IN_POOL = 400
# Intermediate thresholds are given up after this many rounds in which the lowest g kept this
# share of its value. A g that cannot fail would otherwise hold the run above 0 for ever.
_PATIENCE = 3
_HARDLY_LOWER = 0.95


class PoolOrSubsets:
    """Candidates by Monte Carlo while enough of them may fail, and else by subset simulation."""

    def __init__(self, design: ExperimentalDesign, plan: LevelPlan, turns: bool) -> None:
        self._random = design.random
        self._dimension = design.dimension
        self._plan = plan
        self._turns = turns
        self._pool_size = _POOL_FACTOR * plan.n_samples
        n_bytes = 3 * 8 * self._pool_size * design.dimension  # three copies, in float64
        require_memory(n_bytes, f"A pool of {self._pool_size:,} samples", "Lower n_samples.")
        self._is_pool_enough = False

    def __call__(self, model: LatentModel) -> LearningState:
        predictor = model.latent_predictor
        if self._is_pool_enough:
            pool = monte_carlo_candidates(self._random, self._pool_size, self._dimension, predictor)
            if self._would_fill_pool(pool):
                return LearningState(model, pool)
        candidates = sample_candidates(
            self._plan, self._random, self._dimension, predictor, is_turning=self._turns
        )
        self._is_pool_enough = self._would_fill_pool(candidates)
        return LearningState(model, candidates)

    def _would_fill_pool(self, candidates: Candidates) -> bool:
        log_least = math.log(_FEWEST_FAILURES_IN_POOL / self._pool_size)
        return candidates.pf_bounds().log_high >= log_least


class FallingThreshold:
    """GPSS's candidates: by subset simulation toward a threshold that falls to 0.

    Args:
        as_published: the levels follow the mean alone, and the threshold goes to 0 only when the
            emulator's mean fails somewhere (equation 10 of Hristov et al.).
    """

    def __init__(
        self, design: ExperimentalDesign, plan: LevelPlan, turns: bool, as_published: bool = False
    ) -> None:
        self._design = design
        self._plan = plan
        self._turns = turns
        self._as_published = as_published
        self._threshold = math.inf
        self._lowest: list[float] = []

    def __call__(self, model: LatentModel) -> LearningState:
        # A system has no one scale on which to set a threshold.
        if not isinstance(model, Member):
            return self._toward(model, 0.0)
        self._lowest.append(model.values.min())
        if self._as_published and (at_zero := self._toward(model, 0.0)).candidates.mean.min() <= 0:
            return at_zero
        self._threshold = intermediate_threshold(self._threshold, model.values)
        if self._has_stalled() and not self._as_published:
            self._threshold = 0.0
        return self._toward(model, self._threshold)

    def _toward(self, model: LatentModel, threshold: float) -> LearningState:
        design = self._design
        predictor = model.latent_predictor
        toward = edge_of(predictor, 0) if self._as_published else None
        if threshold > 0 and isinstance(model, Member):
            toward = edge_of(predictor, 0, -model.to_latent(np.array([threshold]))[0])
        candidates = sample_candidates(
            self._plan,
            design.random,
            design.dimension,
            predictor,
            toward=toward,
            is_turning=self._turns,
        )
        return LearningState(model, candidates, threshold)

    def _has_stalled(self) -> bool:
        if len(self._lowest) <= _PATIENCE:
            return False
        return self._lowest[-1] > _HARDLY_LOWER * self._lowest[-1 - _PATIENCE]


def intermediate_threshold(last: float, values: np.ndarray) -> float:
    """Equation 11: the mean value at first, then halfway to the mean of those below `last`.

    It is 0 once g has been seen to fail, or when it can go no lower.
    """
    below = values[values < last]
    if not len(below) or (values <= 0).any():
        return 0.0
    return float(below.mean() if last == math.inf else (below.mean() + last) / 2)
