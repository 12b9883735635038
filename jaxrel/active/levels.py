"""Subset simulation on a surrogate, by the compiled chains of `mcmc`.

Python only steps from one level to the next. Filling a level is compiled for each kind and padded
size of surrogate, unless only Python can call that surrogate. Cutting it is compiled apart from
that, and once for all of them.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.mcmc.level import Filled, SubsetState, before_first_level, close_level
from jaxrel.mcmc.plan import LevelPlan, level_plan
from jaxrel.mcmc.threshold import next_threshold
from jaxrel.mcmc.turning import are_turns_useful, fill_level_with_turns
from jaxrel.settings import on_cpu_device
from jaxrel.surrogates.compiled import ValueFunction, is_compiled, values_at
from jaxrel_kernels import moves
from jaxrel_kernels.moves import Evaluation, Points, Population

LevelFunction = ValueFunction
"""What stands in for g. `surrogates.compiled` says which of these the compiled chains take."""
Acceptance = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(candidates, the chains' states) -> which candidates lie within the level."""

_step = kept(Effort.FULL)(moves.conditional_sampling)
_turn = kept(Effort.FULL)(moves.random_direction)


class LevelSamples(NamedTuple):
    """A filled level, on the host: the kept seeds, and then the chains' states step by step."""

    points: np.ndarray
    values: np.ndarray
    is_new: np.ndarray  # no repeat of an earlier sample
    started_by: np.ndarray  # the seed of each chain

    @classmethod
    def independent(cls, plan: LevelPlan, points: np.ndarray, values: np.ndarray) -> "LevelSamples":
        """A first level."""
        return cls(points, values, np.ones(len(points), bool), np.zeros(plan.n_chains, np.int32))


class Level(NamedTuple):
    """A level's samples, and the state after cutting it."""

    points: np.ndarray
    values: np.ndarray
    log_weight: float  # the probability that each sample stands for
    state: SubsetState


def subset_plan(dimension: int, n_samples: int, p0: float, max_levels: int | None) -> LevelPlan:
    """The checked options, with blocks for the CPU, where a surrogate's chains run."""
    with on_cpu_device():
        return level_plan(dimension, False, n_samples=n_samples, p0=p0, max_levels=max_levels)


def subset_levels(
    plan: LevelPlan,
    random: np.random.Generator,
    dimension: int,
    function: LevelFunction,
    is_turning: bool = True,
) -> Iterator[Level]:
    """The levels of one run toward `function` ≤ 0. A level is sampled only when it is asked for."""
    points = random.standard_normal((plan.n_samples, dimension))
    samples = LevelSamples.independent(plan, points, values_at(function, points))
    level = cut_level(plan, random, None, samples)
    yield level
    while not level.state.is_last:
        if is_compiled(function):
            filled = _fill(plan, function, new_stream(random), level.state, np.bool_(is_turning))
            *columns, n_turned = jax.device_get(filled)
            samples = LevelSamples(*columns)
        else:
            samples, n_turned = _fill_by_python(plan, random, function, level.state, is_turning)
        is_turning = are_turns_useful(n_turned, plan.n_new)
        level = cut_level(plan, random, level, samples)
        yield level


def chains_in_python(
    plan: LevelPlan,
    random: np.random.Generator,
    state: SubsetState,
    accepts: Acceptance,
    is_turning: bool,
    stride: int = 1,
) -> tuple[LevelSamples, int]:
    """The next level without its values, and the number of accepted turns.

    Python steps all chains at once, by the compiled proposals. A sample takes `stride` steps.
    """

    def moved(states: np.ndarray, proposed: Array) -> tuple[np.ndarray, np.ndarray]:
        candidates = np.asarray(proposed)
        accepted = accepts(candidates, states)
        return np.where(accepted[:, None], candidates, states), accepted

    spacing = plan.n_seeds / plan.n_chains
    started_by = ((np.arange(plan.n_chains) + random.random()) * spacing).astype(np.int32)
    seeds = np.asarray(state.seeds)
    states = seeds[started_by]
    rows = [(seeds, np.zeros(plan.n_seeds, bool))]
    n_turned = 0
    for _ in range(plan.n_chain_steps):
        for _ in range(stride):
            if is_turning:
                states, accepted = moved(states, _turn(new_stream(random), states))
                n_turned += int(accepted.sum())
            states, accepted = moved(states, _step(new_stream(random), states, state.spread))
        rows.append((states, accepted))
    points, is_new = map(np.concatenate, zip(*rows, strict=True))
    return LevelSamples(points, np.zeros(0), is_new, started_by), n_turned


def _fill_by_python(
    plan: LevelPlan,
    random: np.random.Generator,
    function: LevelFunction,
    state: SubsetState,
    is_turning: bool,
) -> tuple[LevelSamples, int]:
    def accepts(candidates: np.ndarray, _: np.ndarray) -> np.ndarray:
        return values_at(function, candidates) <= float(state.threshold)

    samples, n_turned = chains_in_python(plan, random, state, accepts, is_turning)
    return samples._replace(values=values_at(function, samples.points)), n_turned


def cut_level(
    plan: LevelPlan, random: np.random.Generator, last: Level | None, samples: LevelSamples
) -> Level:
    """Set the threshold of the level that follows `last`, and draw its seeds."""
    # Rows stand in for the points, so that one program serves every dimension.
    before = _blank(plan) if last is None else last.state
    before = before._replace(seeds=jax.device_put(np.zeros(0)))
    missing = (0, plan.larger_size - len(samples.values))
    values = np.pad(samples.values, missing, constant_values=np.nan)
    is_new = np.pad(samples.is_new, missing)
    seed_offset = np.float32(random.random())
    state = jax.device_get(_close(plan, before, values, is_new, samples.started_by, seed_offset))
    state = state._replace(seeds=samples.points[state.seeds[:, 0]])
    log_weight = float(before.log_probability) - math.log(len(samples.values))
    return Level(samples.points, samples.values, log_weight, state)


def new_stream(random: np.random.Generator) -> np.ndarray:
    """The random numbers of one compiled program."""
    return random.integers(2**32, size=2, dtype=np.uint32)


def as_evaluation(values: Array) -> Evaluation:
    """A surrogate's values as the chains take them: with no NaN, no journal and no components."""
    never = jnp.zeros(len(values), bool)
    return Evaluation(values, never, never, jnp.zeros((len(values), 0), bool))


@kept(static=("plan",))
def _blank(plan: LevelPlan) -> SubsetState:
    return before_first_level(plan, dimension=0, n_components=0)


@kept(Effort.FULL, static=("plan",))
def _fill(
    plan: LevelPlan, function: LevelFunction, stream: Array, state: SubsetState, is_turning: Array
) -> tuple[Array, ...]:
    """The fields of `LevelSamples`, and the number of accepted turns."""

    def evaluate(points: Array) -> Evaluation:
        return as_evaluation(function(points))

    filled, n_turned = fill_level_with_turns(plan, evaluate, stream, state, is_turning)
    population = filled.population
    return population.points, population.values, population.is_new, filled.started_by, n_turned


@kept(Effort.SOME, static=("plan",))
def _close(
    plan: LevelPlan,
    state: SubsetState,
    values: Array,
    is_new: Array,
    started_by: Array,
    seed_offset: Array,
) -> SubsetState:
    rows = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    no_components = jnp.zeros((len(values), 0), bool)
    population = Population.of(Points(rows, values, no_components), is_new)
    filled = Filled(population, started_by, seed_offset)
    return close_level(plan, state, state.n_levels, filled, next_threshold(plan, population))
