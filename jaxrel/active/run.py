"""A whole run of active learning: the first design, the loop, and the estimate."""

import math
from typing import Any

import numpy as np

from jaxrel import checks
from jaxrel.active import correction
from jaxrel.active.bounds import SAMPLING_SHARE, PfBounds
from jaxrel.active.candidates import Candidates, edge_of, shells_of
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.discrete import staircases_of, with_outcomes
from jaxrel.active.emulator import Emulator
from jaxrel.active.final_estimate import Estimate, by_importance, estimate_pf, run_estimate
from jaxrel.active.levels import subset_levels
from jaxrel.active.loop import ActiveLearning, LearningOptions
from jaxrel.active.report import Outcome, concluded, no_failure_found
from jaxrel.active.state import LearningState
from jaxrel.active.summary import Sampled
from jaxrel.active.verdicts import vouched_for
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.results.status import Status
from jaxrel.surrogates.latent import LatentModel

# The final estimate is made once and needs only the mean, so its Monte Carlo pool may be this many
# times `n_samples`.
_FINAL_POOL_FACTOR = 300
# Latent. Beside a jump a smooth model's sign is in doubt this far from 0, whatever it claims.
_STD_BESIDE_A_JUMP = 0.15


def learn_and_estimate(
    design: ExperimentalDesign,
    first_points: np.ndarray,
    emulator: Emulator,
    options: LearningOptions,
    plan: LevelPlan,
    turns: bool,
) -> tuple[Outcome, dict[str, Any]]:
    """The outcome, and the fields that an `ActiveLearningResult` adds."""
    turns = checks.flag("random_directions", turns)
    loop = ActiveLearning(design, emulator, options)
    factor = 1.0
    with design.running():
        design.begin_with(with_outcomes(first_points, staircases_of(design.problem)))
        n_first = design.n_calls
        state, status = loop.learn()
        n_learned = design.n_calls
        is_rough = emulator.is_rough()
        can_correct = design.has_failure and design.n_left >= correction.FEWEST_CALLS
        if status is Status.NO_FAILURE:
            outcome = no_failure_found(design, status, state.model)
        elif options.corrects and can_correct and (status or is_rough):
            outcome, factor = _corrected(design, plan, state, options.target_cov, is_rough, turns)
        else:
            status = status or (Status.ROUGH_MODEL if is_rough else Status.OK)
            outcome = _on_the_surrogate(design, plan, state, status, options.target_cov, turns)
            outcome = outcome._replace(bounds=loop.probing.allowed_for(outcome.bounds))
    return outcome._replace(outputs=emulator.outputs, n_samples=plan.n_samples), {
        "n_probes": np.int32(loop.probing.n_calls),
        "n_corrections": np.int32(design.n_calls - n_learned),
        "correction": factor,
        "_n_first": np.int32(n_first),
        "_choices": np.array([(n, member, *choice) for n, member, choice in loop.choices], float),
    }


def _on_the_surrogate(
    design: ExperimentalDesign,
    plan: LevelPlan,
    state: LearningState,
    status: Status,
    target_cov: float,
    turns: bool,
) -> Outcome:
    model = state.model
    bounds = state.bounds
    sampled, pilot = _sampled(design, plan, model, turns)
    # More precision than a fifth of the surrogate's own error would change nothing.
    sampling_cov = max(SAMPLING_SHARE * target_cov, min(bounds.cov / 5, 0.1))
    found: Estimate | None = None
    function = model.latent_mean_function
    if pilot[0] > -math.inf and sampled.failures is not None:
        found, failures = by_importance(
            design.random, function, sampled.failures, pilot, sampling_cov
        )
        sampled = sampled._replace(failures=failures)
    if found is None:
        pool = _FINAL_POOL_FACTOR * plan.n_samples
        found = estimate_pf(
            plan, design.random, design.dimension, function, sampling_cov, pool, turns
        )
    if found.log_pf == -math.inf:
        return no_failure_found(design, status, model, bounds.log_high)._replace(sampled=sampled)
    return vouched_for(design, concluded(design, bounds, found, status, model, sampled))


def _corrected(
    design: ExperimentalDesign,
    plan: LevelPlan,
    state: LearningState,
    target_cov: float,
    is_rough: bool,
    turns: bool,
) -> tuple[Outcome, float]:
    model = state.model
    found = correction.correct(design, plan, model, target_cov, _STD_BESIDE_A_JUMP * is_rough)
    log_pf, cov, freedom = found.estimate
    status = Status.OK if found.is_sound else Status.POOR_SURROGATE
    status = Status.MAX_CALLS if cov > target_cov and not design.can_call else status
    # The surrogate's error is no longer part of the estimate's, unless it is plainly unsound.
    reach = 0 if found.is_sound else abs(math.log(found.factor))
    bounds = PfBounds(log_pf, log_pf - reach, min(log_pf + reach, 0))
    design.record_stage(0.0, log_pf, log_pf - 2 * cov, min(log_pf + 2 * cov, 0))
    sampled, _ = _sampled(design, plan, model, turns)
    return Outcome(bounds, cov, freedom, status, model, sampled), found.factor


def _sampled(
    design: ExperimentalDesign, plan: LevelPlan, model: LatentModel, turns: bool
) -> tuple[Sampled, tuple[float, float]]:
    """One subset simulation on the surrogate's mean, and its `run_estimate`."""
    mean = edge_of(model.latent_predictor, 0)
    levels = subset_levels(plan, design.random, design.dimension, mean, turns)
    points, log_weights, last = shells_of(levels)
    pilot = run_estimate(last)
    sampled = Sampled.of(design.random, model, points, log_weights, math.sqrt(pilot[1]))
    everywhere = Candidates(points, log_weights, *model.latent(points))
    failures = everywhere.rows(everywhere.mean <= 0)
    sampled = sampled._replace(failures=failures if len(failures.points) else None)
    return sampled.with_levels(last), pilot
