"""Gaussian process subset simulation. Equations are those of Hristov et al."""

from __future__ import annotations

from typing import Literal

from jax import Array

from jaxrel import checks
from jaxrel.active.design import EarlierEvaluations, ExperimentalDesign
from jaxrel.active.emulator import Emulator
from jaxrel.active.first_design import plain_design, wide_design
from jaxrel.active.forms import fitters_for, plain_fitter
from jaxrel.active.levels import subset_plan
from jaxrel.active.loop import LearningOptions, default_budget
from jaxrel.active.modes import BestInEachMode
from jaxrel.active.presets import is_paper, with_preset
from jaxrel.active.report import report
from jaxrel.active.run import learn_and_estimate
from jaxrel.active.samplers import FallingThreshold
from jaxrel.active.stopping import NarrowBounds, SettledFailureDomain, StoppingRule
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.active_learning import ActiveLearningResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.fitting import Covariance, Form
from jaxrel.surrogates.trend import Trend


@register
@with_preset(
    variance_floor=1e-5,
    covariance="squared_exponential",
    n_samples=3000,
    n_probes=0,
    random_directions=False,
)
def gpss(
    key: Array,
    problem: Problem,
    *,
    preset: Literal["paper"] | None = None,
    target_cov: float = 0.1,
    max_calls: int | None = None,
    n_initial: int | None = None,
    batch_size: int = 1,
    n_probes: int = 4,
    variance_floor: float = 1e-3,
    covariance: Covariance = "auto",
    trend: Trend = "constant",
    n_samples: int = 10_000,
    p0: float = 0.1,
    max_levels: int | None = None,
    random_directions: bool = True,
    evaluations: EarlierEvaluations | None = None,
    progress: bool | None = None,
) -> ActiveLearningResult:
    """Estimate pf for a costly g with separate failure regions, on a Gaussian process (GPSS).

    Subset simulation on the process samples its failure domain, or a wider one until g has been
    seen to fail. DBSCAN splits the samples into modes, and g is called in each at the greatest
    expected improvement. After Hristov, DiazDelaO, Kubiak and Farooq, "Adaptive emulation-based
    reliability analysis".

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        preset: With "paper", it runs the published algorithm, and the defaults change to the
            paper's settings. Options that you give still stand.
        target_cov: Go on until `cov`, the estimate's coefficient of variation with the surrogate's
            error included, is at most this.
        max_calls: The most calls of g. By default it is 300, plus 10 for each dimension. With 0,
            only `evaluations` are used.
        n_initial: The number of calls before the first fit. By default it is 10, plus 5 for each
            dimension.
        batch_size: The fewest points that are evaluated at once. Set it to the number of the
            executor's workers. Each mode in doubt gets one in any case.
        n_probes: The most calls that are spent looking for a hidden failure region, nearer the
            origin than what was found.
        variance_floor: A prediction counts as settled when its variance is below this share of the
            variance of g. A run goes on until a share `p0` of the failure domain is settled.
        covariance: The process's covariance function: "squared_exponential", "matern52" or
            "matern32". With "auto", the likeliest is taken.
        trend: The process's trend: "constant", "linear" or "quadratic". It is lowered while there
            are too few points for it.
        n_samples: The samples in each level of subset simulation on the surrogate.
        p0: The probability of each level of that subset simulation within the one before.
        max_levels: The most such levels. By default, enough to reach pf = 1e-30.
        random_directions: Whether the Markov chains on the surrogate also try a random direction at
            the same distance from the origin, which carries them between failure regions.
        evaluations: Earlier calls of g as `(x, values)`, such as a result's `design` or what
            `read_journal` gives. They do not count toward `max_calls`.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> result = rel.gpss(jax.random.key(0), rel.problems.get("gaussian_mixture").problem)
        >>> print(f"{result.beta:.0f}", result.n_calls < 80)
        2 True
    """
    problem = checked_problem(problem)
    budget = default_budget(max_calls, problem.dimension)
    design = ExperimentalDesign(key, problem, budget, evaluations, progress)
    plan = subset_plan(problem.dimension, n_samples, p0, max_levels)
    as_published = is_paper(preset)
    variance_floor = checks.fraction("variance_floor", variance_floor)
    rules: list[StoppingRule] = [] if as_published else [NarrowBounds(target_cov)]
    options = LearningOptions(
        sampler=FallingThreshold(design, plan, random_directions, as_published),
        learning=BestInEachMode(variance_floor, as_published),
        rules=[*rules, SettledFailureDomain(variance_floor, plan.n_seeds / plan.n_samples)],
        target_cov=target_cov,
        batch_size=batch_size,
        n_probes=n_probes,
        is_guarded=not as_published,
    )
    n_initial = 10 + 5 * problem.dimension if n_initial is None else n_initial
    n_initial = checks.whole_number("n_initial", n_initial, 2, 10_000)
    process = {"covariance": covariance, "trend": trend}
    if as_published:
        form = Form.checked("gaussian_process", process)._replace(
            is_warped=False, may_be_noisy=False
        )
        emulator = Emulator(design, plain_fitter(design, form), by_component=False)
        first = plain_design(design.random, n_initial, problem.dimension)
    else:
        emulator = Emulator(design, fitters_for(design, "gaussian_process", process))
        first = wide_design(design.random, n_initial, design.squeezes)
    outcome, fields = learn_and_estimate(design, first, emulator, options, plan, random_directions)
    return report(design, outcome, ActiveLearningResult, **fields)
