"""Subset simulation driven from Python, on a function that may change between steps.

Proposals, thresholds, adaptation and the error estimate are those of `subset_simulation`. The
points stay on the host, so one compiled program serves every dimension and every surrogate.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.mcmc.level import Filled, SubsetState, before_first_level, close_level
from jaxrel.mcmc.plan import LevelPlan, level_plan
from jaxrel.mcmc.threshold import next_threshold
from jaxrel_kernels import moves

# Turns are given up, from the next level on, once fewer than this share succeed.
_USEFUL_TURNS = 0.02


class Landscape:
    """A function to descend on. This one is fixed; a subclass may learn as it is asked.

    Attributes:
        is_cheap: whether the next level can afford extra moves that only improve its mixing.
    """

    is_cheap = True

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def first_level(self, points: np.ndarray) -> np.ndarray:
        """The values at the first level's points."""
        return self._function(points)

    def candidates(self, points: np.ndarray, states: np.ndarray, threshold: float) -> np.ndarray:
        """The values at `points`, proposed from `states` for the region below `threshold`."""
        return self._function(points)

    def filled_level(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The values by which a filled level is to be cut."""
        return values


class Level(NamedTuple):
    """A level's samples, and the state after cutting it."""

    points: np.ndarray
    values: np.ndarray
    log_weight: float  # the probability that each sample stands for
    state: SubsetState


def plan_for(dimension: int, n_samples: int, p0: float, max_levels: int | None) -> LevelPlan:
    """The checked options."""
    return level_plan(dimension, True, n_samples=n_samples, p0=p0, max_levels=max_levels)


def descend(
    plan: LevelPlan,
    random: np.random.Generator,
    first_points: np.ndarray,
    landscape: Landscape,
    steps_per_sample: int = 1,
) -> Iterator[Level]:
    """The levels, from `first_points` (n_samples, dimension) down to values ≤ 0."""
    state = _blank(plan)
    points = first_points
    values = landscape.first_level(first_points)
    is_new = np.ones(len(points), bool)
    started_by = np.zeros(plan.n_chains, np.int32)
    is_turning = True
    log_probability = 0.0
    while True:
        values = landscape.filled_level(points, values)
        missing = (0, plan.larger_size - len(values))
        table = np.pad(values, missing, constant_values=np.nan), np.pad(is_new, missing)
        state = jax.device_get(_close(plan, state, *table, started_by, np.float32(random.random())))
        yield Level(points, values, log_probability - math.log(len(values)), state)
        if state.is_last:
            return
        log_probability = float(state.log_probability)
        seeds = state.seeds[:, 0]
        spacing = plan.n_seeds / plan.n_chains
        started_by = ((np.arange(plan.n_chains) + random.random()) * spacing).astype(np.int32)
        chains = _Chains(points[seeds[started_by]], values[seeds[started_by]], state, landscape)
        rows = [(points[seeds], values[seeds], np.zeros(plan.n_seeds, bool))]
        n_turned = 0
        stride = steps_per_sample if landscape.is_cheap else 1
        for step in range(1, plan.n_chain_steps * stride + 1):
            if is_turning and landscape.is_cheap:
                n_turned += chains.try_moves(_turn(new_stream(random), chains.points)).sum()
            moved = chains.try_moves(_propose(new_stream(random), chains.points, state.spread))
            if step % stride == 0:
                rows.append((chains.points, chains.values, moved))
        is_turning = n_turned >= _USEFUL_TURNS * plan.n_new * stride
        points, values, is_new = map(np.concatenate, zip(*rows, strict=True))


class _Chains:
    def __init__(
        self, points: np.ndarray, values: np.ndarray, state: SubsetState, landscape: Landscape
    ) -> None:
        self.points = points
        self.values = values
        self._threshold = float(state.threshold)
        self._landscape = landscape

    def try_moves(self, proposed: Array) -> np.ndarray:
        candidates = np.asarray(proposed)
        found = self._landscape.candidates(candidates, self.points, self._threshold)
        moved = found <= self._threshold
        self.points = np.where(moved[:, None], candidates, self.points)
        self.values = np.where(moved, found, self.values)
        return moved


def new_stream(random: np.random.Generator) -> np.ndarray:
    """For a compiled kernel."""
    return random.integers(2**32, size=2, dtype=np.uint32)


_propose = jax.jit(moves.conditional_sampling)
_turn = jax.jit(moves.random_direction)


@partial(jax.jit, static_argnums=0)
def _blank(plan: LevelPlan) -> SubsetState:
    # A sample's row stands in for its coordinates.
    return before_first_level(plan, 1, 0)._replace(seeds=jnp.zeros((plan.n_seeds, 1), jnp.int32))


@partial(jax.jit, static_argnums=0)
def _close(
    plan: LevelPlan,
    state: SubsetState,
    values: Array,
    is_new: Array,
    started_by: Array,
    offset: Array,
) -> SubsetState:
    rows = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    failed_components = jnp.zeros((len(values), 0), bool)
    population = moves.Population.of(moves.Points(rows, values, failed_components), is_new)
    filled = Filled(population, started_by, offset)
    return close_level(plan, state, state.n_levels, filled, next_threshold(plan, population))
