"""Where a surrogate puts the probability of failure, and how sure it is."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.active.descent import Landscape, descend
from jaxrel.active.report import Band, Estimate
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.results.subset import last_level
from jaxrel.results.surrogate import BAND

Function = Callable[[np.ndarray], np.ndarray]
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_KEPT = 4000
_EARLY_STRIDE = 10
_FEWEST_RUNS = 6
_MOST_RUNS = 100
_POOL_BLOCK = 2**16


class Cloud(NamedTuple):
    """Weighted points that stand for the whole of standard normal space, with predictions.

    The weights stay right when the surrogate changes, so a cloud serves several rounds.
    """

    points: np.ndarray
    log_weights: np.ndarray
    mean: np.ndarray
    std: np.ndarray

    @property
    def u(self) -> np.ndarray:
        """The U function: how many standard deviations each prediction is from changing sign."""
        return np.abs(self.mean) / self.std

    def band(self, threshold: float = 0.0) -> Band:
        """The probability of values up to `threshold`."""
        from scipy.special import logsumexp

        def log_mass(shift: float) -> float:
            inside = self.mean + shift * self.std <= threshold
            if not inside.any():
                return -math.inf
            return min(float(logsumexp(self.log_weights[inside])), 0.0)

        return Band(log_mass(0), log_mass(BAND), log_mass(-BAND))

    def rows(self, which: np.ndarray) -> "Cloud":
        return Cloud(*(column[which] for column in self))

    def seen_by(self, predict: Predictor) -> "Cloud":
        """With another surrogate's predictions."""
        return Cloud(self.points, self.log_weights, *predict(self.points))

    def log_worth(self, threshold: float = 0.0) -> np.ndarray:
        """What each sample could add to the probability, if errors were twice as large."""
        from scipy.special import log_ndtr

        return self.log_weights + log_ndtr(-((self.mean - threshold) / (2 * self.std)).clip(max=30))

    def thinned(self, random: np.random.Generator, threshold: float = 0.0) -> "Cloud":
        """A few thousand of the points, the likelier kept the more they are worth."""
        return self.sampled(random, self.log_worth(threshold), _KEPT)

    def sampled(self, random: np.random.Generator, log_worth: np.ndarray, size: int) -> "Cloud":
        """Up to `size` of the points, by `priority_sample`."""
        rows, gains = priority_sample(random, log_worth, size)
        return self.rows(rows)._replace(log_weights=self.log_weights[rows] + gains)


def priority_sample(
    random: np.random.Generator, log_worth: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `size` rows drawn by their worth, and the logs of the factors that keep sums unbiased.

    This is the priority sampling of Duffield, Lund and Thorup.
    """
    if len(log_worth) <= size:
        return np.arange(len(log_worth)), np.zeros(len(log_worth))
    priorities = log_worth - np.log1p(-random.random(len(log_worth)))
    order = np.argpartition(-priorities, size)
    return order[:size], np.maximum(priorities[order[size]] - log_worth[order[:size]], 0)


def by_pool(pool: np.ndarray, predict: Predictor) -> Cloud:
    """Independent points, equally weighted."""
    return Cloud(pool, np.full(len(pool), -math.log(len(pool))), *predict(pool))


def by_subsets(
    plan: LevelPlan,
    random: np.random.Generator,
    dimension: int,
    guide: Function,
    predict: Predictor,
    log_floor: float = -math.inf,
) -> Cloud:
    """The samples of a subset simulation toward `guide` ≤ 0, each from the shell it ended in.

    It does not go on to probabilities below `log_floor`.
    """
    first = random.standard_normal((plan.n_samples, dimension))
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    for level in descend(plan, random, first, Landscape(guide)):
        points = level.points
        is_last = level.state.is_last or level.state.log_probability < log_floor
        if not is_last:
            points = points[level.values > level.state.threshold]
        if len(parts) > 1:  # Two levels on, a shell matters little.
            early, logs = (x[::_EARLY_STRIDE].copy() for x in parts[-2])
            parts[-2] = early, logs + math.log(_EARLY_STRIDE)
        parts.append((points, np.full(len(points), level.log_weight)))
        if is_last:
            break
    points, log_weights = map(np.concatenate, zip(*parts, strict=True))
    return Cloud(points, log_weights, *predict(points))


def lower_edge(predict: Predictor) -> Function:
    """The edge of the band that is nearer to failure. It leads to wherever g may fail."""

    def edge(points: np.ndarray) -> np.ndarray:
        mean, std = predict(points)
        return mean - BAND * std

    return edge


def estimate(
    plan: LevelPlan,
    random: np.random.Generator,
    dimension: int,
    function: Function,
    target_cov: float,
    largest_pool: int = 0,
) -> Estimate:
    """By Monte Carlo if `largest_pool` points will meet `target_cov`, or by pooled subset runs."""

    def one_run() -> tuple[float, float]:
        first = random.standard_normal((plan.n_samples, dimension))
        for level in descend(plan, random, first, Landscape(function)):
            state = level.state
        log_pf, log_variance, *_ = map(float, last_level(state.history, state.n_levels))
        return log_pf if state.threshold <= 0 else -math.inf, log_variance

    log_pf, _ = pilot = one_run()
    needed = -math.expm1(log_pf) / target_cov**2 * math.exp(min(-log_pf, 600))
    if needed < largest_pool:
        return _by_monte_carlo(random, dimension, function, max(needed, plan.n_samples))
    return pooled(one_run, target_cov, [pilot])


def pooled(
    one_run: Callable[[], tuple[float, float]],
    target_cov: float,
    done: Sequence[tuple[float, float]] = (),
) -> Estimate:
    """The mean of as many runs as it takes. Each gives log pf, and the variance of that."""
    runs = list(done)
    found = Estimate(-math.inf, math.inf, 1)
    while len(runs) < _FEWEST_RUNS or (len(runs) < _MOST_RUNS and found.cov > target_cov):
        runs.append(one_run())
        logs, variances = np.array(runs).T
        if len(runs) > 1 and logs.max() == -math.inf:
            break
        if len(runs) >= _FEWEST_RUNS:
            ratios = np.exp(logs - logs.max())
            # By their scatter alone, the runs would end just when they happened to agree.
            variance = max(ratios.var(ddof=1) / ratios.mean() ** 2, np.mean(variances))
            log_pf = float(logs.max() + np.log(ratios.mean()))
            found = Estimate(log_pf, math.sqrt(variance / len(runs)), len(runs) - 1)
    return found


def _by_monte_carlo(
    random: np.random.Generator, dimension: int, function: Function, n_needed: float
) -> Estimate:
    size = min(max(_POOL_BLOCK // dimension, 1024), math.ceil(n_needed))
    n_blocks = math.ceil(n_needed / size)
    blocks = (function(random.standard_normal((size, dimension))) for _ in range(n_blocks))
    n_failures = sum(int(np.sum(block <= 0)) for block in blocks)
    n_samples = n_blocks * size
    if not n_failures:
        return Estimate(-math.inf, math.inf, 1)
    cov = math.sqrt(1 / n_failures - 1 / n_samples)
    return Estimate(math.log(n_failures / n_samples), cov, 1e6)
