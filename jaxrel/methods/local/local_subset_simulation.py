"""Local subset simulation: the options, and the estimate from its levels."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.active.bounds import PfBounds
from jaxrel.active.design import EarlierEvaluations, ExperimentalDesign
from jaxrel.active.first_design import latin_hypercube
from jaxrel.active.hidden import HiddenRegions
from jaxrel.active.level_samples import sampled_from
from jaxrel.active.levels import Level
from jaxrel.active.presets import is_paper, with_preset
from jaxrel.active.report import Outcome, no_failure_found, report
from jaxrel.active.verdicts import lacks_calls, vouched_for
from jaxrel.mcmc.plan import LevelPlan, level_plan
from jaxrel.methods.local.approximation import Approximation
from jaxrel.methods.local.chains import refined_levels
from jaxrel.methods.local.published import PublishedApproximation, PublishedRefinement
from jaxrel.methods.local.refinement import Refinement, RefinementOptions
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
@with_preset(
    steps_per_sample=1,
    batch_size=1,
    n_probes=0,
    tolerance=0.05,
    covariance="squared_exponential",
    trend="constant",
    random_directions=False,
)
def local_subset_simulation(
    key: Array,
    problem: Problem,
    *,
    preset: Literal["paper"] | None = None,
    n_samples: int = 1000,
    p0: float = 0.1,
    steps_per_sample: int = 2,
    max_levels: int | None = None,
    max_calls: int | None = None,
    n_initial: int | None = None,
    batch_size: int = 8,
    n_probes: int = 4,
    tolerance: float = 0.2,
    beta0: float = 1.0,
    beta1: float = 0.01,
    beta2: float = 2.0,
    local_model: Literal["gp", "quadratic"] = "gp",
    covariance: Literal["squared_exponential", "matern52", "matern32"] = "matern52",
    trend: Trend = "linear",
    n_neighbours: int | None = None,
    pls: bool | None = None,
    pca: Callable[[Any], ArrayLike] | None = None,
    random_directions: bool = True,
    evaluations: EarlierEvaluations | None = None,
    progress: bool | None = None,
) -> SurrogateResult:
    """Estimate pf for a costly g that may jump, by subset simulation on local surrogates.

    Each candidate of a chain is predicted from its nearest true evaluations, and g is called only
    where that leaves the move in doubt. After Šehić and Karamehmedović, "Estimation of failure
    probabilities via local subset approximations". Where g is too rough to predict, it costs about
    as much as plain subset simulation.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        preset: With "paper", it runs the published algorithm, and the defaults change to the
            paper's settings. Options that you give still stand.
        n_samples: The samples in each level.
        p0: The share of a level's samples that seeds the next level.
        steps_per_sample: The chain steps from one sample to the next. More steps lower the scatter,
            and cost few calls. After a level in which predictions were poor, there is only one.
        max_levels: Give up after this many levels. By default, enough to reach pf = 1e-30.
        max_calls: The most calls of g. Once they are spent, the run ends on predictions alone.
        n_initial: How many samples of the first level are evaluated at the start. By default it is
            a tenth, and with `pls` at least twice the dimension.
        batch_size: The most points that are evaluated at once to settle doubts. With `pls`, or
            where predictions are poor, it grows to a tenth of the doubtful points.
        n_probes: The most calls that are spent looking for a hidden failure region, nearer the
            origin than what was found.
        tolerance: g is called where the model's 95% band holds the threshold and is wider than this
            share of the fall of g in a level. Under the preset, wherever the band is wider than
            this share of the prediction.
        beta0: At step s of level j, g is also called near a candidate at random, with the
            probability beta1·s^(−beta0·j^beta2). So this sets how fast that falls along a chain.
        beta1: That probability at a chain's first step.
        beta2: How much faster that probability falls in later levels.
        local_model: "gp" for a Gaussian process, or "quadratic" for quadratic regression.
        covariance: The Gaussian process's covariance function.
        trend: Its trend: "constant", "linear" or "quadratic".
        n_neighbours: The number of evaluations that each local model is fitted to. By default it
            grows with the dimension, up to 64 unless the model needs more.
        pls: Whether to model g in a subspace found by partial least squares. By default, in more
            than 15 dimensions.
        pca: A cheap function that takes what g takes, and returns the array through which the
            inputs act, such as a load's history. The models then work on its principal components.
        random_directions: Whether the Markov chains on the surrogate also try a random direction at
            the same distance from the origin, which carries them between failure regions.
        evaluations: Earlier calls of g as `(x, values)`, such as a result's `design` or what
            `read_journal` gives. They do not count toward `max_calls`.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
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
    as_published = is_paper(preset)
    plan = level_plan(
        dimension,
        True,
        n_samples=n_samples,
        p0=p0,
        max_levels=max_levels,
        drop_threshold_seeds=not as_published,
    )
    approximation = (PublishedApproximation if as_published else Approximation)(
        design,
        local_model=local_model,
        covariance=covariance,
        trend=trend,
        pls=pls,
        pca=pca,
        n_neighbours=n_neighbours,
    )
    n_initial = approximation.usual_first_calls(plan.n_samples) if n_initial is None else n_initial
    options = RefinementOptions(
        n_initial=checks.whole_number("n_initial", n_initial, 1, plan.n_samples),
        tolerance=checks.fraction("tolerance", tolerance),
        batch_size=checks.whole_number("batch_size", batch_size, 1),
        beta0=_between("beta0", beta0, 0, 100),
        beta1=_between("beta1", beta1, 0, 1),
        beta2=_between("beta2", beta2, 0, 10),
    )
    kind = PublishedRefinement if as_published else Refinement
    refinement = kind(design, approximation, plan, options)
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
    outcome = hidden.checked(outcome)
    return report(
        design, vouched_for(design, outcome) if as_published else outcome, SurrogateResult
    )


def _between(name: str, value: float, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= value <= high:
        raise ValueError(f"{name} must be a number from {low} to {high}; got {value!r}.")
    return float(value)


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
