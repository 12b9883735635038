"""The levels of local subset simulation.

Any step may call g and change the model, so Python drives these chains. Their proposals, and all
that happens between levels, are the compiled ones.
"""

from collections.abc import Iterator

import numpy as np

from jaxrel.active.levels import Level, LevelSamples, chains_in_python, cut_level
from jaxrel.mcmc.level import SubsetState
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.mcmc.turning import are_turns_useful
from jaxrel.methods.local.refinement import Refinement


def refined_levels(
    plan: LevelPlan,
    random: np.random.Generator,
    first_points: np.ndarray,
    refinement: Refinement,
    steps_per_sample: int,
    is_turning: bool,
) -> Iterator[Level]:
    """The levels, from `first_points` (n_samples, dimension) down to values ≤ 0."""
    refinement.restart()
    samples = LevelSamples.independent(plan, first_points, refinement.level_values(first_points))
    level = cut_level(plan, random, None, samples)
    yield level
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

    def accepts(candidates: np.ndarray, states: np.ndarray) -> np.ndarray:
        return refinement.accepts(candidates, states, float(state.threshold))

    samples, n_turned = chains_in_python(plan, random, state, accepts, is_turning, stride)
    return samples._replace(values=refinement.level_values(samples.points)), n_turned
