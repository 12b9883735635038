"""First-order Sobol indices of the indicator of failure, from failure samples alone.

Sᵢ = Var P(F | zᵢ) / (pf (1 − pf)) = (E[P(F | zᵢ) | F] − pf) / (1 − pf), and by Bayes's rule
P(F | z) = pf · f(z | F) / φ(z). Since z is a normal score, only f(z | F) needs estimating.
"""

import numpy as np

from jaxrel.results.governing.regions import Failures

_LEAST_REACH = 4  # neighbours on each side, from which the density at a sample is taken
_LARGEST_CHANCE = 2.0  # Noise may lift P(F | z) above 1, and a cap at 1 would bias its mean.


def sobol_indices_of(scores: Failures, log_pf: float, cov: float) -> tuple[np.ndarray, np.ndarray]:
    """The index of each coordinate, and its standard error."""
    from scipy.special import log_ndtr

    n_points = len(scores.points)
    if n_points <= 2 * _LEAST_REACH or log_pf >= 0:
        unknown = np.full(scores.points.shape[1], np.nan)
        return unknown, unknown
    order = np.argsort(scores.points, axis=0)
    ordered = np.take_along_axis(scores.points, order, axis=0)
    weights = scores.weights[order]

    # Windows narrow toward the ends, where P(F | z) changes fastest.
    ranks = np.arange(n_points)
    reach = np.clip(np.minimum(ranks, ranks[::-1]), _LEAST_REACH, max(n_points**0.5, _LEAST_REACH))
    first, last = (np.clip(ranks + side * reach.astype(int), 0, n_points - 1) for side in (-1, 1))
    totals = np.cumsum(weights, axis=0)
    inside = totals[last] - totals[first] - weights[last]
    # The normal mass of each window, taken in the tail where it does not cancel.
    is_upper = ordered > 0
    inner = log_ndtr(np.where(is_upper, -ordered[first], ordered[last]))
    outer = log_ndtr(np.where(is_upper, -ordered[last], ordered[first]))
    with np.errstate(divide="ignore", over="ignore"):
        chances = inside * np.exp(log_pf - inner) / -np.expm1(outer - inner)
    chances = np.minimum(np.abs(chances), _LARGEST_CHANCE)

    pf = np.exp(log_pf)
    mean = np.sum(weights * chances, axis=0)
    indices = np.where(np.ptp(ordered, axis=0) > 0, np.clip((mean - pf) / (1 - pf), 0, 1), 0)
    # Each sample enters twice: as a place, and in its neighbours' densities.
    variance = 4 * np.sum(weights * (chances - mean) ** 2, axis=0) / scores.n_effective
    if cov == np.inf:
        return indices, np.full_like(indices, np.inf)
    errors = np.sqrt(variance + (indices * cov) ** 2) / (1 - pf)
    return indices, np.where(np.ptp(ordered, axis=0) > 0, errors, 0)
