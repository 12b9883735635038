"""Weighted samples of a surrogate. They bound its pf, and the next calls are chosen among them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.active.bounds import PfBounds
from jaxrel.active.criteria import log_misclassification, u_function
from jaxrel.active.levels import Level, LevelFunction, subset_levels
from jaxrel.mcmc.level import SubsetState
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.results.surrogate import BAND
from jaxrel.surrogates.compiled import Predictor, built_on, predictions_at

# Enough to hold the probability to a few percent, and few enough to predict in every round.
_KEPT_BY_THINNING = 4000
# Two levels above the last, a shell matters little, and one sample in this many stands for it.
_EARLY_STRIDE = 10
# Φ(−30) is 5e-198. Samples that are safer still are all worth the same, and none underflows.
_SAFEST_SCORE = 30


class Candidates(NamedTuple):
    """Weighted points that stand for the whole of standard normal space, with predictions.

    The weights stay right when the surrogate changes, so the points serve several rounds.

    Attributes:
        points: (n, dimension).
        log_weights: (n,) the probability that each stands for.
        mean, std: (n,) on the scale that the surrogate models, which has g's sign and zero.
    """

    points: np.ndarray
    log_weights: np.ndarray
    mean: np.ndarray
    std: np.ndarray

    @property
    def u(self) -> np.ndarray:
        """How many standard deviations each prediction is from changing sign."""
        return u_function(self.mean, self.std)

    @property
    def log_risk(self) -> np.ndarray:
        """The probability that each stands for, times the chance that its sign is wrong."""
        return self.log_weights + log_misclassification(self.mean, self.std)

    def pf_bounds(self, threshold: float = 0.0, coherence: float = 1.0) -> PfBounds:
        """The probability of values up to `threshold`.

        A share `coherence`² of each error's variance is common to all points, and the rest is
        each point's own. The bounds put the common part at the two edges of its band.
        """
        from scipy.special import log_ndtr, logsumexp

        def log_mass(shift: float) -> float:
            inside = self.mean + shift * self.std <= threshold
            if not inside.any():
                return -math.inf
            return min(float(logsumexp(self.log_weights[inside])), 0.0)

        def log_chance(shift: float) -> float:
            scores = (threshold - self.mean) / self.std - shift * coherence
            chances = log_ndtr(scores / math.sqrt(1 - coherence**2))
            return min(float(logsumexp(self.log_weights + chances)), 0.0)

        band = PfBounds(log_mass(0), log_mass(BAND), log_mass(-BAND))
        if coherence == 1 or band.log_low == -math.inf:
            return band
        # Points' own errors raise a small pf, but the estimate does not count on them.
        low = min(log_chance(BAND), log_mass(BAND * coherence))
        high = max(log_chance(-BAND), log_mass(-BAND * coherence))
        return PfBounds(band.log_pf, low, high)

    def rows(self, which: np.ndarray) -> "Candidates":
        """Those picked by an index or a mask."""
        return Candidates(*(column[which] for column in self))

    def predicted_by(self, predictor: Predictor) -> "Candidates":
        """With another surrogate's predictions."""
        return Candidates(self.points, self.log_weights, *predictions_at(predictor, self.points))

    def resampled(self, random: np.random.Generator, size: int) -> "Candidates":
        """`size` equally likely draws, by systematic sampling. Their weights stay as they were."""
        weights = np.cumsum(np.exp(self.log_weights - self.log_weights.max()))
        places = (np.arange(size) + random.random()) * weights[-1] / size
        return self.rows(np.searchsorted(weights, places).clip(max=len(weights) - 1))

    def log_worth(self, threshold: float = 0.0) -> np.ndarray:
        """What each sample could add to the probability, if errors were twice as large."""
        from scipy.special import log_ndtr

        scores = (self.mean - threshold) / (2 * self.std)
        return self.log_weights + log_ndtr(-scores.clip(max=_SAFEST_SCORE))

    def thinned(self, random: np.random.Generator, threshold: float = 0.0) -> "Candidates":
        """A few thousand of the points, the likelier kept the more they are worth."""
        return self.sampled(random, self.log_worth(threshold), _KEPT_BY_THINNING)

    def sampled(
        self, random: np.random.Generator, log_worth: np.ndarray, size: int
    ) -> "Candidates":
        """Up to `size` of the points, by `priority_sample`."""
        rows, gains = priority_sample(random, log_worth, size)
        return self.rows(rows)._replace(log_weights=self.log_weights[rows] + gains)


def priority_sample(
    random: np.random.Generator, log_worth: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `size` rows drawn by their worth, and the logs of the factors that keep sums unbiased.

    This is the priority sampling of Duffield, Lund and Thorup. A row's priority is its worth w
    over a uniform number. With τ the highest priority left out, its factor is max(1, τ/w).
    """
    if len(log_worth) <= size:
        return np.arange(len(log_worth)), np.zeros(len(log_worth))
    priorities = log_worth - np.log1p(-random.random(len(log_worth)))
    order = np.argpartition(-priorities, size)
    kept = order[:size]
    highest_left_out = priorities[order[size]]
    return kept, np.maximum(highest_left_out - log_worth[kept], 0)


def monte_carlo_candidates(
    random: np.random.Generator, n_points: int, dimension: int, predictor: Predictor
) -> Candidates:
    """Independent points, equally weighted."""
    points = random.standard_normal((n_points, dimension))
    log_weights = np.full(n_points, -math.log(n_points))
    return Candidates(points, log_weights, *predictions_at(predictor, points))


def sample_candidates(
    plan: LevelPlan,
    random: np.random.Generator,
    dimension: int,
    predictor: Predictor,
    *,
    toward: LevelFunction | None = None,
    log_floor: float = -math.inf,
    is_turning: bool = True,
) -> Candidates:
    """The samples of a subset simulation.

    Args:
        toward: the levels close in on where this is at most 0. By default it is μ − `BAND`·σ,
            which leads to wherever g may fail.
        log_floor: no level is sampled whose log probability is below this.
    """
    function = edge_of(predictor, -BAND) if toward is None else toward
    levels = subset_levels(plan, random, dimension, function, is_turning)
    points, log_weights, _ = shells_of(levels, log_floor)
    return Candidates(points, log_weights, *predictions_at(predictor, points))


def shells_of(
    levels: Iterable[Level], log_floor: float = -math.inf
) -> tuple[np.ndarray, np.ndarray, SubsetState]:
    """Points, their log weights, and the last state. Each level gives what the next leaves out."""
    shells = list[tuple[np.ndarray, float]]()
    for level in levels:
        if len(shells) > 1:
            early, log_weight = shells[-2]
            shells[-2] = early[::_EARLY_STRIDE].copy(), log_weight + math.log(_EARLY_STRIDE)
        if level.state.is_last or level.state.log_probability < log_floor:
            shells.append((level.points, level.log_weight))
            break
        shells.append((level.points[level.values > level.state.threshold], level.log_weight))
    points = np.concatenate([shell for shell, _ in shells])
    log_weights = np.concatenate([np.full(len(shell), weight) for shell, weight in shells])
    return points, log_weights, level.state


def edge_of(predictor: Predictor, n_stds: float, offset: float = 0.0) -> LevelFunction:
    """μ + `n_stds`·σ + `offset`. All of these share their compiled chains."""
    return built_on(_edge, predictor, np.float64(n_stds), np.float64(offset))


def _edge(predictor: Predictor, n_stds: Array, offset: Array, points: Array) -> Array:
    mean, std = predictor(points)
    return mean + n_stds * std + offset
