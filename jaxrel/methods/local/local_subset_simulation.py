"""Local subset simulation: the options, and the estimate from its levels."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.active.bounds import PfBounds
from jaxrel.active.design import EarlierEvaluations, ExperimentalDesign
from jaxrel.active.first_design import latin_hypercube
from jaxrel.active.hidden import HiddenRegions
from jaxrel.active.level_samples import sampled_from
from jaxrel.active.levels import Level
from jaxrel.active.report import Outcome, no_failure_found, report
from jaxrel.active.verdicts import lacks_calls
from jaxrel.mcmc.plan import LevelPlan, level_plan
from jaxrel.methods.local.approximation import Approximation
from jaxrel.methods.local.chains import refined_levels
from jaxrel.methods.local.refinement import Refinement
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results import intervals
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.status import Status
from jaxrel.results.subset import is_poorly_mixed, last_level
from jaxrel.results.surrogate import BAND, SurrogateResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.trend import Trend
from jaxrel.surrogates.warped import Warped


@register
def local_subset_simulation(
    key: Array,
    problem: Problem,
    *,
    n_samples: int = 1000,
    p0: float = 0.1,
    steps_per_sample: int = 2,
    max_levels: int | None = None,
    max_calls: int | None = None,
    n_initial: int | None = None,
    batch_size: int = 8,
    n_probes: int = 4,
    tolerance: float = 0.2,
    local_model: Literal["gp", "quadratic"] = "gp",
    covariance: Literal["squared_exponential", "matern52", "matern32"] = "matern52",
    trend: Trend = "linear",
    n_neighbours: int | None = None,
    pls: bool | None = None,
    random_directions: bool = True,
    evaluations: EarlierEvaluations | None = None,
    progress: bool | None = None,
) -> SurrogateResult:
    """Subset simulation in which local models of g take the place of most calls.

    Each candidate of a chain is predicted from its nearest true evaluations, and g is called only
    where that leaves the move in doubt. After Šehić and Karamehmedović, "Estimation of failure
    probabilities via local subset approximations". Where g is too rough to predict, it costs
    about as much as plain subset simulation.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        n_samples: the samples in each level.
        p0: the share of them that seeds the next level.
        steps_per_sample: chain steps from one sample to the next. More lower the scatter, and
            cost few calls. After a level in which predictions were poor, there is only one.
        max_levels: give up after this many levels. By default, enough to reach pf = 1e-30.
        max_calls: never call g more often than this. The run then ends on predictions alone.
        n_initial: how many samples of the first level are evaluated at the start. By default a
            tenth, and with PLS at least twice the dimension.
        batch_size: the most points that are evaluated at once to settle doubts. With PLS, or
            where predictions are poor, it grows to a tenth of the doubtful points.
        n_probes: the most calls that look for failure nearer the origin than what was found.
        tolerance: g is called where the model's 95% band holds the threshold and is wider than
            this share of the fall of g in a level.
        local_model: a Gaussian process, or quadratic regression.
        covariance: the Gaussian process's covariance function.
        trend: its trend.
        n_neighbours: the evaluations that each local model is fitted to.
        pls: whether to model g in a subspace found by partial least squares. By default, in more
            than 15 dimensions.
        random_directions: whether the chains also try turning about the origin.
        evaluations: earlier calls of g as (x, values), such as a result's `design`.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 4 - u.sum() / 2**0.5, rel.Normal(0.0, 1.0, shape=2))
        >>> result = rel.local_subset_simulation(jax.random.key(0), problem)
        >>> print(f"{result.beta:.0f}", result.n_calls < 200)
        4 True
    """
    from scipy.special import ndtri

    problem = checked_problem(problem)
    design = ExperimentalDesign(key, problem, max_calls, evaluations, progress)
    dimension = problem.dimension
    plan = level_plan(dimension, True, n_samples=n_samples, p0=p0, max_levels=max_levels)
    approximation = Approximation(
        design,
        local_model=local_model,
        covariance=covariance,
        trend=trend,
        pls=pls,
        n_neighbours=n_neighbours,
    )
    if n_initial is None:
        least = max(approximation.n_neighbours, 2 * dimension * approximation.has_subspace)
        n_initial = min(max(plan.n_samples // 10, least), plan.n_samples)
    refinement = Refinement(
        design,
        approximation,
        plan,
        n_initial=checks.whole_number("n_initial", n_initial, 1, plan.n_samples),
        tolerance=checks.fraction("tolerance", tolerance),
        batch_size=checks.whole_number("batch_size", batch_size, 1),
    )
    steps_per_sample = checks.whole_number("steps_per_sample", steps_per_sample, 1)
    is_turning = checks.flag("random_directions", random_directions)
    hidden = HiddenRegions(design, n_probes)
    with design.running():
        first = ndtri(latin_hypercube(design.random, plan.n_samples, dimension))
        refinement.begin_with(first)
        while True:
            run = refined_levels(
                plan, design.random, first, refinement, steps_per_sample, is_turning
            )
            levels, bounds = _followed(run, design, refinement)
            if levels[-1].state.threshold > 0:
                break
            if not hidden.surprise(lambda points: approximation.predict(points)[0], bounds.beta):
                break
        approximation.update(first, tune=False)
        outcome = _outcome(plan, levels, bounds, design, refinement, approximation.finished())
    return report(design, hidden.checked(outcome), SurrogateResult)


def _followed(
    run: Iterable[Level], design: ExperimentalDesign, refinement: Refinement
) -> tuple[list[Level], PfBounds]:
    """The levels, and the bounds that the predictions' errors put on the last one's probability."""
    levels = []
    squares = np.zeros(2)
    for level in run:
        levels.append(level)
        # Different levels' errors are independent.
        squares += refinement.band_widths(level) ** 2
        centre = float(level.state.log_probability)
        below, above = np.sqrt(squares)
        bounds = PfBounds(centre, centre - below, min(centre + above, 0))
        design.record_stage(float(level.state.threshold), *bounds)
    return levels, bounds


def _outcome(
    plan: LevelPlan,
    levels: list[Level],
    bounds: PfBounds,
    design: ExperimentalDesign,
    refinement: Refinement,
    model: Warped,
) -> Outcome:
    state = levels[-1].state
    history = LevelRecord.unpacked(state.history)
    _, variance, freedom, share = map(float, last_level(state.history, state.n_levels))
    is_cut_short = refinement.has_left_doubts or lacks_calls(design)
    status = Status.MAX_CALLS if is_cut_short else Status.OK
    sampled = sampled_from(design.random, model, levels)
    if state.threshold > 0 and is_cut_short:
        return no_failure_found(design, status, model, bounds.log_high)._replace(sampled=sampled)
    if state.threshold > 0:
        bound = bounds.log_high + BAND * math.sqrt(variance)
        if share == 1:  # The last level is all plateau, and none of its chains left it.
            bound += math.log(intervals.binomial(0, np.array(plan.n_chains), 0.95)[1])
        status = Status.STALLED if share == 1 else Status.MAX_LEVELS
        return Outcome.bound(bound, status, model)._replace(sampled=sampled)
    status = status or (Status.POOR_MIXING if is_poorly_mixed(history) else Status.OK)
    return Outcome(bounds, math.sqrt(math.expm1(variance)), freedom, status, model, sampled)
