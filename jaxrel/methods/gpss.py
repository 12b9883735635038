"""Gaussian process subset simulation."""

import math
from typing import Any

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
from jaxrel.results.surrogate import BAND, SurrogateResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.gaussian_process import Covariance, GaussianProcess, Trend

_MOST_CLUSTERED = 400
_NEIGHBOURS = 4
# Once failure is the aim, a mode gets a call only if it holds this share of the worst one's doubt.
_LEAST_DOUBT = 0.2
# Intermediate thresholds are given up after this many rounds in which g hardly fell.
_PATIENCE = 3


@register
def gpss(
    key: Array,
    problem: Problem,
    *,
    target_cov: float = 0.1,
    max_calls: int | None = None,
    n_initial: int | None = None,
    batch_size: int = 1,
    variance_floor: float = 1e-3,
    covariance: Covariance = "auto",
    trend: Trend = "constant",
    n_samples: int = 10_000,
    p0: float = 0.1,
    max_levels: int | None = None,
    evaluations: Any = None,
    progress: bool | None = None,
) -> SurrogateResult:
    """Estimate pf on a Gaussian process that is improved in each of its failure regions.

    Subset simulation on the process samples its failure domain, or a wider one until g has been
    seen to fail. DBSCAN splits the samples into modes, and g is called in each at the greatest
    expected improvement. After Hristov, DiazDelaO, Kubiak and Farooq, "Adaptive emulation-based
    reliability analysis".

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        target_cov: go on until `cov`, which includes the surrogate's error, is at most this.
        max_calls: never call g more often than this. By default 300, and 10 for each dimension.
        n_initial: the size of the first design. By default 10, and 5 for each dimension.
        batch_size: the fewest points evaluated at once; each mode in doubt gets one in any case.
            Set it to the executor's workers.
        variance_floor: a prediction counts as settled when its variance is below this share of
            the variance of g. A run goes on until a share `p0` of the failure domain is.
        covariance: the process's covariance function. With "auto", the likelihood chooses.
        trend: the process's trend. It is lowered while there are too few points for it.
        n_samples: the samples in each level of subset simulation on the surrogate.
        p0: the probability of each such level.
        max_levels: their greatest number. By default, enough to reach pf = 1e-30.
        evaluations: earlier calls of g as (x, values), such as a result's `design`.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> result = rel.gpss(jax.random.key(0), rel.problems.get("gaussian_mixture").problem)
        >>> print(f"{result.beta:.1f}", result.n_calls < 80)
        2.4 True
    """
    problem = checked_problem(problem)
    budget = default_budget(max_calls, problem.dimension)
    experiment = Experiment(key, problem, budget, evaluations, progress)
    method = _Gpss(
        experiment,
        variance_floor=variance_floor,
        target_cov=target_cov,
        n_initial=10 + 5 * problem.dimension if n_initial is None else n_initial,
        batch_size=batch_size,
        covariance=covariance,
        trend=trend,
        n_samples=n_samples,
        p0=p0,
        max_levels=max_levels,
    )
    return report(experiment, method.run())


class _Gpss(Emulation):
    threshold = math.inf

    def __init__(self, experiment: Experiment, variance_floor: float, **options: Any) -> None:
        super().__init__(experiment, **options)
        self._variance_floor = checks.fraction("variance_floor", variance_floor)
        self._lowest: list[float] = []

    def survey(self, process: GaussianProcess) -> Cloud:
        self._lowest.append(process.values.min())
        has_stalled = len(self._lowest) > _PATIENCE and (
            self._lowest[-1] > 0.95 * self._lowest[-1 - _PATIENCE]
        )
        self.threshold = 0.0 if has_stalled else next_threshold(self.threshold, process.values)
        level = process.to_latent(self.threshold)

        def above_threshold(points: np.ndarray) -> np.ndarray:
            return process.latent_mean(points) - level

        guide = above_threshold if self.threshold > 0 else survey.lower_edge(process.latent)
        return self.by_subsets(process, guide)

    def is_content(self, process: GaussianProcess, cloud: Cloud) -> bool:
        failed = cloud.rows(cloud.mean <= 0)
        weights = np.exp(failed.log_weights - failed.log_weights.max())
        settled = np.average(self._is_settled(process, failed), weights=weights)
        return bool(settled >= self.plan.n_seeds / self.plan.n_samples)

    def choose(self, process: GaussianProcess, cloud: Cloud) -> np.ndarray:
        from scipy.special import log_ndtr, logsumexp

        domain = self._domain(process, cloud)
        modes = modes_of(process.features(domain.points))
        if self.threshold == 0:
            log_risk = domain.log_weights + log_ndtr(-domain.u)
            doubts = np.array([logsumexp(log_risk[mode]) for mode in modes])
            order = np.argsort(-doubts)
            modes = [modes[i] for i in order if doubts[i] >= doubts.max() + math.log(_LEAST_DOUBT)]
        is_open = ~self._is_settled(process, domain)
        # The floor spares calls in modes that are done. If all are, `target_cov` asks for more.
        modes = [mode[is_open[mode]] for mode in modes if is_open[mode].any()] or modes[:1]

        batch = Batch(process, domain.points, _MOST_CLUSTERED)
        for turn in range(max(len(modes), self.batch_size)):
            mode = modes[turn % len(modes)]
            if self.threshold > 0:
                merit = log_expected_improvement(domain.mean, domain.std * batch.std_left)
            else:  # One call improves all the samples around it.
                gains = domain.log_weights + log_expected_improvement(domain.mean, domain.std)
                merit = batch.worth_settled(np.exp(gains - gains.max()))
            batch.pick(merit, mode)
        return domain.points[batch.picks]

    def _domain(self, process: GaussianProcess, cloud: Cloud) -> Cloud:
        """Samples of the emulator's failure domain, or of what comes nearest to it."""
        edge = cloud.mean - (BAND * cloud.std if self.threshold == 0 else 0)
        least = np.sort(edge)[: 2 * _NEIGHBOURS][-1]
        inside = np.flatnonzero(edge <= max(process.to_latent(self.threshold), least))
        return cloud.rows(self.random.permutation(inside)[:_MOST_CLUSTERED])

    def _is_settled(self, process: GaussianProcess, cloud: Cloud) -> np.ndarray:
        return cloud.std**2 <= self._variance_floor * np.var(process.to_latent(process.values))


def next_threshold(last: float, values: np.ndarray) -> float:
    """The mean value at first, then halfway to the mean of the values below the last threshold.

    It is 0 once g has been seen to fail, or when it can go no lower.
    """
    below = values[values < last]
    if not len(below) or (values <= 0).any():
        return 0.0
    return float(below.mean() if last == math.inf else (below.mean() + last) / 2)


def log_expected_improvement(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The log of how far g is expected to lie on the other side of 0 from its prediction."""
    from scipy.special import erfcx

    u = np.minimum(np.abs(mean) / std, 1e4)
    mills_ratio = math.sqrt(math.pi / 2) * erfcx(u / math.sqrt(2))
    return np.log(std / math.sqrt(2 * math.pi)) - u**2 / 2 + np.log1p(-u * mills_ratio)


def modes_of(points: np.ndarray) -> list[np.ndarray]:
    """The rows of each cluster that DBSCAN finds. Stray points together count as one more."""
    from scipy.spatial.distance import cdist
    from sklearn.cluster import DBSCAN

    # Chains repeat their states, which says nothing about density.
    distinct, places = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= _NEIGHBOURS:
        return [np.arange(len(points))]
    distances = cdist(distinct, distinct)
    radius = 2 * np.quantile(np.partition(distances, _NEIGHBOURS, axis=1)[:, _NEIGHBOURS], 0.9)
    clustering = DBSCAN(max(radius, 1e-100), min_samples=_NEIGHBOURS, metric="precomputed")
    labels = clustering.fit_predict(distances)[places.ravel()]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
