"""The pf of a finished surrogate, from fresh samples."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.active.candidates import Candidates
from jaxrel.active.levels import LevelFunction, subset_levels
from jaxrel.active.proposal import Mixture, proposals_around
from jaxrel.compiling.program import kept
from jaxrel.mcmc.level import SubsetState
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.results.pooling import RunMean
from jaxrel.results.subset import last_level
from jaxrel.surrogates.compiled import values_at

# Fewer runs say little about their scatter, and more would take longer than the learning did.
_FEWEST_RUNS = 6
_MOST_RUNS = 100
# Monte Carlo draws about this many numbers at a time, which stay in cache, but enough points to
# fill a compiled block.
_NUMBERS_AT_ONCE = 2**16
_FEWEST_POINTS_AT_ONCE = 1024
# A binomial count's variance is as good as known.
_MONTE_CARLO_FREEDOM = 1e6
_LARGEST_EXPONENT = 600  # exp of it is finite
# Importance sampling is given up if it falls this many standard errors short of a pilot run.
_SHORTFALL = 3.0

LARGEST_WEIGHT_VARIANCE = 60.0
"""Over the squared mean. A proposal with more fits so badly that larger weights are yet to come."""


class Estimate(NamedTuple):
    """A surrogate's own pf, with the error of sampling it and that error's degrees of freedom."""

    log_pf: float
    cov: float
    freedom: float


NO_ESTIMATE = Estimate(-math.inf, math.inf, 1)


def estimate_pf(
    plan: LevelPlan,
    random: np.random.Generator,
    dimension: int,
    function: LevelFunction,
    target_cov: float,
    largest_pool: int = 0,
    is_turning: bool = True,
) -> Estimate:
    """P(`function` ≤ 0), by pooled runs of subset simulation or by Monte Carlo.

    Monte Carlo needs (1 − pf) / (pf·target_cov²) points, and is used if that is below
    `largest_pool` by a first run's pf.
    """

    def one_run() -> tuple[float, float]:
        for level in subset_levels(plan, random, dimension, function, is_turning):
            state = level.state
        return run_estimate(state)

    pilot = one_run()
    log_pf, _ = pilot
    odds_of_safety = math.expm1(min(-log_pf, _LARGEST_EXPONENT))
    n_needed = odds_of_safety / target_cov**2
    if n_needed < largest_pool:
        return _by_monte_carlo(random, dimension, function, max(n_needed, plan.n_samples))
    return pooled(one_run, target_cov, [pilot])


def run_estimate(state: SubsetState) -> tuple[float, float]:
    """log pf by a finished subset simulation, and the variance of that."""
    log_pf, log_variance, *_ = map(float, last_level(state.history, state.n_levels))
    return log_pf if state.threshold <= 0 else -math.inf, log_variance


def by_importance(
    random: np.random.Generator,
    function: LevelFunction,
    failures: Candidates,
    pilot: tuple[float, float],
    target_cov: float,
) -> tuple[Estimate | None, Candidates]:
    """P(`function` ≤ 0) and some of its failures, sampled around the `failures` of a `pilot` run.

    Where that is not to be trusted, there is no estimate, and the failures are those given.
    """
    size = max(_NUMBERS_AT_ONCE // failures.points.shape[1], 4 * _FEWEST_POINTS_AT_ONCE)
    for mixture in proposals_around(random, failures, functools.partial(values_at, function)):
        if found := _from_mixture(random, function, mixture, size, pilot, target_cov):
            return found
    return None, failures


def _from_mixture(
    random: np.random.Generator,
    function: LevelFunction,
    mixture: Mixture,
    size: int,
    pilot: tuple[float, float],
    target_cov: float,
) -> tuple[Estimate, Candidates] | None:
    log_unit, pilot_variance = pilot
    weights = np.zeros(0)
    cov = math.inf
    while cov > target_cov:
        points, log_weights = mixture.sample(random, size)
        values = values_at(function, points)
        fresh = Candidates(points, log_weights, values, 0 * values).rows(values <= 0)
        weights = np.append(
            weights, size * np.exp(np.where(values <= 0, log_weights - log_unit, -np.inf))
        )
        if not weights.var() < LARGEST_WEIGHT_VARIANCE * weights.mean() ** 2:
            return None
        cov = weights.std() / weights.mean() / math.sqrt(len(weights))
    log_ratio = math.log(weights.mean())
    if log_ratio < -_SHORTFALL * math.sqrt(pilot_variance + cov**2):
        return None
    return Estimate(min(log_unit + log_ratio, 0), cov, _MONTE_CARLO_FREEDOM), fresh


def pooled(
    one_run: Callable[[], tuple[float, float]],
    target_cov: float,
    done: Sequence[tuple[float, float]] = (),
) -> Estimate:
    """The mean of as many runs as it takes. Each gives log pf, and the variance of that."""
    runs = itertools.chain(done, iter(one_run, None))
    mean = RunMean.empty()
    for n_runs, (log_pf, log_variance) in enumerate(runs, start=1):
        mean, *logs = _with_run(mean, np.float64(log_pf), np.float64(log_variance))
        log_mean, cov = map(float, logs)
        if math.isnan(log_mean) and n_runs > 1:
            return NO_ESTIMATE
        if n_runs >= _MOST_RUNS or (n_runs >= _FEWEST_RUNS and cov <= target_cov):
            break
    return Estimate(log_mean, cov, n_runs - 1)


@kept()
def _with_run(mean: RunMean, log_pf: Array, log_variance: Array) -> tuple[RunMean, Array, Array]:
    mean = mean.plus(log_pf, log_variance)
    return mean, mean.log_pf, mean.stopping_cov


def _by_monte_carlo(
    random: np.random.Generator, dimension: int, function: LevelFunction, n_needed: float
) -> Estimate:
    size = min(max(_NUMBERS_AT_ONCE // dimension, _FEWEST_POINTS_AT_ONCE), math.ceil(n_needed))
    n_blocks = math.ceil(n_needed / size)
    n_failures = 0
    for _ in range(n_blocks):
        values = values_at(function, random.standard_normal((size, dimension)))
        n_failures += int(np.sum(values <= 0))
    if not n_failures:
        return NO_ESTIMATE
    n_samples = n_blocks * size
    cov = math.sqrt(1 / n_failures - 1 / n_samples)
    return Estimate(math.log(n_failures / n_samples), cov, _MONTE_CARLO_FREEDOM)
