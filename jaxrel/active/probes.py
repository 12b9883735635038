"""Looking for failure nearer the origin than what has been found.

A surrogate knows nothing of a failure mode that leaves no trace where g has been called. Such a
mode is pictured as a half-space, which is nearer than β and so would at least double pf. Half of
the pictures lie along an axis, since a mode is often driven by one input. A safe call within one
rules it out, and each probe goes where it rules out most.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxrel import checks
from jaxrel.active.bounds import PfBounds
from jaxrel.active.design import ExperimentalDesign

Mean = Callable[[np.ndarray], np.ndarray]
"""points (n, dimension) -> a surrogate's predictions, on any scale that has g's sign."""

_N_PICTURES = 2000
_N_TRIALS = 300
# A picture's distance over β. Nearer ones lie within the first design.
_NEAREST = 0.6
# A probe must rule out this share of the pictures to be worth a call.
_LEAST_GAIN = 0.02
# A probe tests up to this many axes at once, one for every three dimensions. More would be a
# combination of extremes that a model need not survive.
_MOST_AXES = 4
_DIMENSIONS_FOR_EACH_AXIS = 3
# Probes are repeated if β comes to be this much larger.
_BETA_FOR_NEW_PROBES = 0.5
# The calls farthest from the origin rule out the most, and this many of them are asked.
_MOST_CALLED = 5000


class Probing:
    """The probes of one run.

    Attributes:
        n_calls: the calls that they have taken.
    """

    def __init__(self, design: ExperimentalDesign, n_probes: int) -> None:
        self._design = design
        self._count = checks.whole_number("n_probes", n_probes, 0, 1000)
        self._probed_beta = -math.inf
        self.n_calls = 0

    @property
    def n_reserved(self) -> int:
        """The calls that the first probes may still take."""
        return self._count if self._probed_beta == -math.inf else 0

    def due(self, mean: Mean, beta: float) -> np.ndarray:
        """Where to probe, now that β is known. A run without calls of its own makes none."""
        design = self._design
        if design.is_offline or not self._probed_beta + _BETA_FOR_NEW_PROBES < beta < math.inf:
            return design.points[:0]
        self._probed_beta = beta
        called = design.points[np.argsort(-np.linalg.norm(design.points, axis=1))[:_MOST_CALLED]]
        return probes_for(design.random, mean, called, beta, self._count)

    def allowed_for(self, bounds: PfBounds) -> PfBounds:
        """If the run ended before any were due, high enough for what they would have looked for."""
        from scipy.special import log_ndtr

        if self._design.is_offline or not self.n_reserved or not math.isfinite(bounds.beta):
            return bounds
        log_hidden = float(log_ndtr(-_NEAREST * bounds.beta))
        return bounds._replace(log_high=max(bounds.log_high, log_hidden))

    def make(self, probes: np.ndarray) -> bool:
        """Call g there. Whether any probe failed, which the surrogate did not expect."""
        n_before = self._design.n_calls
        values = self._design.evaluate(probes)
        self.n_calls += self._design.n_calls - n_before
        return bool((values <= 0).any())


def probes_for(
    random: np.random.Generator, mean: Mean, called: np.ndarray, beta: float, count: int
) -> np.ndarray:
    """Up to `count` points that the model takes for safe, away from the points `called`."""
    dimension = called.shape[1]
    directions = _half_along_axes(random, _N_PICTURES, dimension, n_axes=1)
    distances = beta * random.uniform(_NEAREST, 1, _N_PICTURES)

    def holds(points: np.ndarray) -> np.ndarray:
        return points @ directions.T >= distances

    n_axes = min(math.ceil(dimension / _DIMENSIONS_FOR_EACH_AXIS), _MOST_AXES)
    trials = beta * _half_along_axes(random, _N_TRIALS, dimension, n_axes)
    trials = trials[mean(trials) > 0]
    tests = holds(trials)
    is_open = ~holds(called).any(axis=0)
    picks = list[int]()
    while len(picks) < count:
        gains = (tests & is_open).mean(axis=1)
        if gains.max(initial=0) < _LEAST_GAIN:
            break
        picks.append(int(np.argmax(gains)))
        is_open &= ~tests[picks[-1]]
    return trials[picks]


def _half_along_axes(
    random: np.random.Generator, count: int, dimension: int, n_axes: int
) -> np.ndarray:
    """Half are random unit vectors, and half are ±1 along `n_axes` axes and 0 along the others."""
    vectors = random.standard_normal((count, dimension))
    is_largest = np.abs(vectors) >= np.sort(np.abs(vectors), axis=1)[:, [-n_axes]]
    dense = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(np.arange(count)[:, None] % 2, dense, np.sign(vectors) * is_largest)
