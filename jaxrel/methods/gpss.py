"""Gaussian process subset simulation. Equations are those of Hristov et al."""

import math
from functools import partial

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel import checks
from jaxrel.active.batch import Batch
from jaxrel.active.candidates import Candidates, sample_candidates
from jaxrel.active.criteria import log_expected_improvement
from jaxrel.active.design import EarlierEvaluations, ExperimentalDesign
from jaxrel.active.levels import LevelFunction, subset_plan
from jaxrel.active.loop import ActiveLearning, default_budget
from jaxrel.active.report import report
from jaxrel.active.state import LearningState
from jaxrel.active.stopping import SettledFailureDomain, is_settled
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.surrogate import BAND, SurrogateResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.gaussian_process import (
    Covariance,
    GaussianProcess,
    GaussianProcessFitter,
    Trend,
)

# Clustering and batches work on all pairs of samples, so they take no more than this many.
_MOST_CLUSTERED = 400
# A sample with this many others near it is within a cluster. Fewer would make modes of strays.
_NEIGHBOURS = 4
# Once failure is the aim, a mode gets a call only if it holds this share of the worst one's doubt.
_LEAST_DOUBT = 0.2
# Intermediate thresholds are given up after this many rounds in which the lowest g kept this
# share of its value. A g that cannot fail would otherwise hold the run above 0 for ever.
_PATIENCE = 3
_HARDLY_LOWER = 0.95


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
    evaluations: EarlierEvaluations | None = None,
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
    design = ExperimentalDesign(key, problem, budget, evaluations, progress)
    plan = subset_plan(problem.dimension, n_samples, p0, max_levels)
    variance_floor = checks.fraction("variance_floor", variance_floor)
    loop = ActiveLearning(
        design,
        fitter=GaussianProcessFitter.checked(design.squeezes, covariance, trend),
        sampler=_FallingThreshold(design, plan),
        learning=partial(_best_in_each_mode, variance_floor=variance_floor),
        stopping=[SettledFailureDomain(variance_floor, share=plan.n_seeds / plan.n_samples)],
        target_cov=target_cov,
        n_initial=10 + 5 * problem.dimension if n_initial is None else n_initial,
        batch_size=batch_size,
        plan=plan,
    )
    return report(design, loop.run(), SurrogateResult)


class _FallingThreshold:
    """Candidates by subset simulation on the emulator, toward a threshold that falls to 0."""

    def __init__(self, design: ExperimentalDesign, plan: LevelPlan) -> None:
        self._design = design
        self._plan = plan
        self._threshold = math.inf
        self._lowest: list[float] = []

    def __call__(self, process: GaussianProcess) -> LearningState:
        self._lowest.append(process.values.min())
        self._threshold = intermediate_threshold(self._threshold, process.values)
        if self._has_stalled():
            self._threshold = 0.0
        toward = None
        if self._threshold > 0:
            level = process.to_latent(self._threshold)
            toward = Partial(_excess, process.latent_mean_function, level)
        design = self._design
        candidates = sample_candidates(
            self._plan, design.random, design.dimension, process.latent_predictor, toward=toward
        )
        return LearningState(process, candidates, self._threshold)

    def _has_stalled(self) -> bool:
        if len(self._lowest) <= _PATIENCE:
            return False
        return self._lowest[-1] > _HARDLY_LOWER * self._lowest[-1 - _PATIENCE]


def _excess(function: LevelFunction, level: Array, points: Array) -> Array:
    return function(points) - level


def _best_in_each_mode(
    state: LearningState, batch_size: int, random: np.random.Generator, variance_floor: float
) -> np.ndarray:
    """The sample of greatest expected improvement (equation 13), in each mode still in doubt."""
    domain = _failure_domain(state, random)
    modes = modes_of(state.process.features(domain.points))
    if state.threshold == 0:
        modes = _most_doubtful(modes, domain.log_risk)
    is_open = ~is_settled(state._replace(candidates=domain), variance_floor)
    # The floor spares calls in modes that are done. If all are, `target_cov` asks for more.
    modes = [mode[is_open[mode]] for mode in modes if is_open[mode].any()] or modes[:1]

    batch = Batch(state.process, domain.points, _MOST_CLUSTERED)
    for turn in range(max(len(modes), batch_size)):
        if state.threshold > 0:
            merit = log_expected_improvement(domain.mean, domain.std * batch.std_left)
        else:  # One call improves all the samples around it.
            gains = domain.log_weights + log_expected_improvement(domain.mean, domain.std)
            merit = batch.worth_settled(np.exp(gains - gains.max()))
        batch.pick(merit, among=modes[turn % len(modes)])
    return domain.points[batch.picks]


def _failure_domain(state: LearningState, random: np.random.Generator) -> Candidates:
    """Samples of the emulator's failure domain, or of what comes nearest to it."""
    candidates = state.candidates
    edge = candidates.mean - (BAND * candidates.std if state.threshold == 0 else 0)
    enough_to_cluster = np.sort(edge)[: 2 * _NEIGHBOURS][-1]
    inside = np.flatnonzero(edge <= max(state.latent_threshold, enough_to_cluster))
    return candidates.rows(random.permutation(inside)[:_MOST_CLUSTERED])


def _most_doubtful(modes: list[np.ndarray], log_risk: np.ndarray) -> list[np.ndarray]:
    """The modes that matter to the error of pf, the worst first."""
    from scipy.special import logsumexp

    doubts = np.array([logsumexp(log_risk[mode]) for mode in modes])
    least = doubts.max() + math.log(_LEAST_DOUBT)
    return [modes[i] for i in np.argsort(-doubts) if doubts[i] >= least]


def intermediate_threshold(last: float, values: np.ndarray) -> float:
    """Equation 11: the mean value at first, then halfway to the mean of those below `last`.

    It is 0 once g has been seen to fail, or when it can go no lower.
    """
    below = values[values < last]
    if not len(below) or (values <= 0).any():
        return 0.0
    return float(below.mean() if last == math.inf else (below.mean() + last) / 2)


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
