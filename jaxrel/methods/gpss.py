"""Gaussian process subset simulation. Equations are those of Hristov et al."""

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
    """Estimate pf on a Gaussian process that is improved in each of its failure regions.

    Subset simulation on the process samples its failure domain, or a wider one until g has been
    seen to fail. DBSCAN splits the samples into modes, and g is called in each at the greatest
    expected improvement. After Hristov, DiazDelaO, Kubiak and Farooq, "Adaptive emulation-based
    reliability analysis".

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        preset: "paper" runs the published algorithm, and changes the defaults to its settings.
        target_cov: go on until `cov`, which includes the surrogate's error, is at most this.
        max_calls: never call g more often than this. By default 300, and 10 for each dimension.
        n_initial: the size of the first design. By default 10, and 5 for each dimension.
        batch_size: the fewest points evaluated at once; each mode in doubt gets one in any case.
            Set it to the executor's workers.
        n_probes: the most calls that look for failure nearer the origin than what was found.
        variance_floor: a prediction counts as settled when its variance is below this share of
            the variance of g. A run goes on until a share `p0` of the failure domain is.
        covariance: the process's covariance function. With "auto", the likelihood chooses.
        trend: the process's trend. It is lowered while there are too few points for it.
        n_samples: the samples in each level of subset simulation on the surrogate.
        p0: the probability of each such level.
        max_levels: their greatest number. By default, enough to reach pf = 1e-30.
        random_directions: whether their chains also try turning about the origin.
        evaluations: earlier calls of g as (x, values), such as a result's `design`.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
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
