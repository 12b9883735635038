"""Active Kriging: AK-MCS, which goes over to subset simulation for small probabilities."""

import math
from typing import Literal

from jax import Array

from jaxrel import checks
from jaxrel.active.candidates import Candidates, monte_carlo_candidates, sample_candidates
from jaxrel.active.design import EarlierEvaluations, ExperimentalDesign
from jaxrel.active.learning import LEARNING_FUNCTIONS
from jaxrel.active.levels import subset_plan
from jaxrel.active.loop import ActiveLearning, default_budget
from jaxrel.active.report import report
from jaxrel.active.state import LearningState
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.surrogate import SurrogateResult
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.registry import register
from jaxrel.surrogates.gaussian_process import (
    Covariance,
    GaussianProcess,
    GaussianProcessFitter,
    Trend,
)

# A pool is `n_samples` times this for learning, about what a subset simulation would sample.
_POOL_FACTOR = 10
# The final estimate is made once and needs only the mean, so its pool may be this many times.
_FINAL_POOL_FACTOR = 300
# Fewer would trace the limit state too coarsely, and fix pf to worse than 7%.
_FEWEST_FAILURES_IN_POOL = 200


@register
def active_kriging(
    key: Array,
    problem: Problem,
    *,
    target_cov: float = 0.05,
    max_calls: int | None = None,
    n_initial: int | None = None,
    batch_size: int = 1,
    learning: Literal["weighted_u", "u"] = "weighted_u",
    covariance: Covariance = "auto",
    trend: Trend = "linear",
    n_samples: int = 10_000,
    p0: float = 0.1,
    max_levels: int | None = None,
    evaluations: EarlierEvaluations | None = None,
    progress: bool | None = None,
) -> SurrogateResult:
    """Estimate pf on a Gaussian process, calling g where the sign of its prediction is in doubt.

    The doubt is measured by U = |mean| / std, after Echard, Gayton and Lemaire, "AK-MCS". It needs
    the fewest calls on a smooth g of up to about 20 inputs.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        target_cov: stop when `cov`, which includes the surrogate's error, is at most this.
        max_calls: never call g more often than this. By default 300, and 10 for each dimension.
        n_initial: the size of the first design. By default 10, and 2 for each dimension.
        batch_size: how many points are evaluated at once. Set it to the executor's workers.
        learning: "u" takes the sample of least U. "weighted_u" takes the one that settles the
            most probability among the samples of low U.
        covariance: the process's covariance function. With "auto", the likelihood chooses.
        trend: the process's trend. It is lowered while there are too few points for it.
        n_samples: the samples in each level of subset simulation on the surrogate. The Monte Carlo
            pool, which is used while it holds enough failures, is ten times that.
        p0: the probability of each such level.
        max_levels: their greatest number. By default, enough to reach pf = 1e-30.
        evaluations: earlier calls of g as (x, values), such as a result's `design`.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 4 - u.sum() / 2**0.5, rel.Normal(0.0, 1.0, shape=2))
        >>> result = rel.active_kriging(jax.random.key(0), problem)
        >>> print(f"{result.beta:.1f}", result.n_calls < 30)
        4.0 True
    """
    problem = checked_problem(problem)
    budget = default_budget(max_calls, problem.dimension)
    design = ExperimentalDesign(key, problem, budget, evaluations, progress)
    plan = subset_plan(problem.dimension, n_samples, p0, max_levels)
    loop = ActiveLearning(
        design,
        fitter=GaussianProcessFitter.checked(design.squeezes, covariance, trend),
        sampler=_PoolOrSubsets(design, plan),
        learning=LEARNING_FUNCTIONS[checks.one_of("learning", learning, LEARNING_FUNCTIONS)],
        target_cov=target_cov,
        n_initial=10 + 2 * problem.dimension if n_initial is None else n_initial,
        batch_size=batch_size,
        plan=plan,
        largest_pool=_FINAL_POOL_FACTOR * plan.n_samples,
    )
    return report(design, loop.run(), SurrogateResult)


class _PoolOrSubsets:
    """Candidates by Monte Carlo while enough of them may fail, and else by subset simulation."""

    def __init__(self, design: ExperimentalDesign, plan: LevelPlan) -> None:
        self._random = design.random
        self._dimension = design.dimension
        self._plan = plan
        self._pool_size = _POOL_FACTOR * plan.n_samples
        n_bytes = 3 * 8 * self._pool_size * design.dimension  # three copies, in float64
        require_memory(n_bytes, f"A pool of {self._pool_size:,} samples", "Lower n_samples.")
        self._is_pool_enough = True

    def __call__(self, process: GaussianProcess) -> LearningState:
        predictor = process.latent_predictor
        if self._is_pool_enough:
            pool = monte_carlo_candidates(self._random, self._pool_size, self._dimension, predictor)
            if self._would_fill_pool(pool):
                return LearningState(process, pool)
        candidates = sample_candidates(self._plan, self._random, self._dimension, predictor)
        self._is_pool_enough = self._would_fill_pool(candidates)
        return LearningState(process, candidates)

    def _would_fill_pool(self, candidates: Candidates) -> bool:
        log_least = math.log(_FEWEST_FAILURES_IN_POOL / self._pool_size)
        return candidates.pf_bounds().log_high >= log_least
