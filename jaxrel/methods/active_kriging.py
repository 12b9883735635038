"""Active Kriging: AK-MCS, which goes over to subset simulation for small probabilities."""

import math
from typing import Any, Literal

import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.active import survey
from jaxrel.active.batch import Batch
from jaxrel.active.emulator import Emulation, default_budget
from jaxrel.active.experiment import Experiment
from jaxrel.active.report import report
from jaxrel.active.survey import Cloud
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.surrogate import SurrogateResult
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.registry import register
from jaxrel.surrogates.gaussian_process import Covariance, GaussianProcess, Trend
from jaxrel_kernels.padding import bucket

_SHORTLIST = 256
# A pool is `n_samples` times this for learning, and up to the second for the final estimate.
_POOL_FACTOR = 10
_FINAL_POOL_FACTOR = 300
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
    evaluations: Any = None,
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
    experiment = Experiment(key, problem, budget, evaluations, progress)
    method = _ActiveKriging(
        experiment,
        learning=learning,
        target_cov=target_cov,
        n_initial=10 + 2 * problem.dimension if n_initial is None else n_initial,
        batch_size=batch_size,
        covariance=covariance,
        trend=trend,
        n_samples=n_samples,
        p0=p0,
        max_levels=max_levels,
    )
    return report(experiment, method.run())


class _ActiveKriging(Emulation):
    def __init__(self, experiment: Experiment, learning: str, **options: Any) -> None:
        super().__init__(experiment, **options)
        self._is_weighted = checks.one_of("learning", learning, ("weighted_u", "u")) != "u"
        self._pool_size = _POOL_FACTOR * self.plan.n_samples
        n_bytes = 3 * 8 * self._pool_size * experiment.dimension
        require_memory(n_bytes, f"A pool of {self._pool_size:,} samples", "Lower n_samples.")
        self._log_plausible = 0.0
        self.largest_pool = _FINAL_POOL_FACTOR * self.plan.n_samples

    def survey(self, process: GaussianProcess) -> Cloud:
        least = math.log(_FEWEST_FAILURES_IN_POOL / self._pool_size)
        if self._log_plausible >= least:
            pool = self.random.standard_normal((self._pool_size, self.experiment.dimension))
            cloud = survey.by_pool(pool, process.latent)
            self._log_plausible = cloud.band().log_high
        if self._log_plausible < least:
            cloud = self.by_subsets(process, survey.lower_edge(process.latent))
            self._log_plausible = cloud.band().log_high
        return cloud

    def choose(self, process: GaussianProcess, cloud: Cloud) -> np.ndarray:
        from scipy.special import log_ndtr

        size = max(_SHORTLIST, bucket(4 * self.batch_size))
        # The probability that each sample stands for, times the chance that its sign is wrong.
        log_risk = cloud.log_weights + log_ndtr(-cloud.u)
        rows, gains = survey.priority_sample(self.random, log_risk, size)
        risk = np.exp(log_risk[rows] + gains - log_risk.max())
        listed = cloud.rows(rows if self._is_weighted else np.argsort(cloud.u)[:size])
        batch = Batch(process, listed.points, size)
        for _ in range(self.batch_size):
            batch.pick(
                batch.worth_settled(risk) if self._is_weighted else -listed.u / batch.std_left
            )
        return listed.points[batch.picks]
