"""The levels of local subset simulation.

Any step may call g and change the model, so Python drives these chains. Their proposals, and all
that happens between levels, are the compiled ones.
"""

from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxrel.active.levels import Level, LevelSamples, cut_level, new_stream
from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.mcmc.level import SubsetState
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.mcmc.turning import are_turns_useful
from jaxrel.methods.local.refinement import Refinement
from jaxrel_kernels import moves

_step = kept(Effort.FULL)(moves.conditional_sampling)
_turn = kept(Effort.FULL)(moves.random_direction)


def refined_levels(
    plan: LevelPlan,
    random: np.random.Generator,
    first_points: np.ndarray,
    refinement: Refinement,
    steps_per_sample: int,
) -> Iterator[Level]:
    """The levels, from `first_points` (n_samples, dimension) down to values ≤ 0."""
    refinement.begin_with(first_points)
    samples = LevelSamples.independent(plan, first_points, refinement.level_values(first_points))
    level = cut_level(plan, random, None, samples)
    yield level
    is_turning = True
    while not level.state.is_last:
        # Moves that only improve the mixing are made while predictions spare most calls.
        stride = steps_per_sample if refinement.is_cheap else 1
        is_turning = is_turning and refinement.is_cheap
        samples, n_turned = _fill(plan, random, level.state, refinement, stride, is_turning)
        is_turning = are_turns_useful(n_turned, plan.n_new * stride)
        level = cut_level(plan, random, level, samples)
        yield level


def _fill(
    plan: LevelPlan,
    random: np.random.Generator,
    state: SubsetState,
    refinement: Refinement,
    stride: int,
    is_turning: bool,
) -> tuple[LevelSamples, int]:
    """The next level, and the number of accepted turns."""
    threshold = float(state.threshold)

    def moved(states: np.ndarray, proposed: Array) -> tuple[np.ndarray, np.ndarray]:
        candidates = np.asarray(proposed)
        accepted = refinement.candidate_values(candidates, states, threshold) <= threshold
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
    return LevelSamples(points, refinement.level_values(points), is_new, started_by), n_turned
