"""Looking for failure nearer the origin than what has been found.

A surrogate knows nothing of a failure mode that leaves no trace where g has been called. Such a
mode is pictured as a half-space, which is nearer than β and so would at least double pf. Half of
the pictures lie along an axis, since a mode is often driven by one input. A safe call within one
rules it out, and each probe goes where it rules out most.
"""

import math

import numpy as np

from jaxrel.surrogates.latent import LatentModel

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


def probes_for(
    random: np.random.Generator, model: LatentModel, called: np.ndarray, beta: float, count: int
) -> np.ndarray:
    """Up to `count` points that the model takes for safe, away from the points `called`."""
    dimension = called.shape[1]
    directions = _half_along_axes(random, _N_PICTURES, dimension, n_axes=1)
    distances = beta * random.uniform(_NEAREST, 1, _N_PICTURES)

    def holds(points: np.ndarray) -> np.ndarray:
        return points @ directions.T >= distances

    n_axes = min(math.ceil(dimension / _DIMENSIONS_FOR_EACH_AXIS), _MOST_AXES)
    trials = beta * _half_along_axes(random, _N_TRIALS, dimension, n_axes)
    trials = trials[model.latent(trials)[0] > 0]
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
