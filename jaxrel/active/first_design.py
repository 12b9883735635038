"""Where to evaluate g before anything is known."""

import math

import numpy as np

from jaxrel.runtime.memory import require_memory
from jaxrel.surrogates.scaling import features

# A first design reaches this far beyond a typical point, so that it shows the far side of each
# direction. One drawn from the inputs' own distribution misses failure regions.
_EXTRA_RADIUS = 3.3
# The best of several hypercubes is taken, while one holds no more than `_SMALL_DESIGN` numbers.
_TRIALS = 30
_SMALL_DESIGN = 5000


def latin_hypercube(random: np.random.Generator, n_points: int, dimension: int) -> np.ndarray:
    """(n_points, dimension), uniform on the open unit cube."""
    strata = np.argsort(random.random((n_points, dimension)), axis=0)
    return ((strata + random.random(strata.shape)) / n_points).clip(1e-15, 1 - 1e-15)


def plain_design(random: np.random.Generator, n_points: int, dimension: int) -> np.ndarray:
    """A Latin hypercube of the inputs' own distribution, as the papers begin."""
    from scipy.special import ndtri

    return ndtri(latin_hypercube(random, n_points, dimension))


def wide_design(random: np.random.Generator, n_points: int, squeezes: np.ndarray) -> np.ndarray:
    """A Latin hypercube that fills bounded inputs' ranges, and reaches into the others' tails."""
    from scipy.spatial.distance import pdist
    from scipy.special import ndtri

    dimension = len(squeezes)
    require_memory(
        80 * n_points * (dimension + n_points),
        f"A fit to n_initial={n_points:,} points in {dimension:,} dimensions",
        "Lower n_initial, or use subset_simulation.",
    )
    # The best of several has no two points close together. In many dimensions none has.
    n_trials = _TRIALS if n_points * dimension <= _SMALL_DESIGN else 1
    cubes = (latin_hypercube(random, n_points, dimension) for _ in range(n_trials))
    cube = max(cubes, key=lambda each: pdist(each).min(initial=np.inf))
    width = math.sqrt(12 * (1 + _EXTRA_RADIUS**2 / max(dimension, 2)))
    bounded = ndtri(cube) / np.maximum(squeezes, 0.5)[None]
    return np.where(squeezes[None] > 0, bounded, width * (cube - 0.5))


def spread_out(
    candidates: np.ndarray, n_picks: int, taken: np.ndarray, squeezes: np.ndarray
) -> list[int]:
    """Rows of `candidates`, each in turn the farthest from `taken` and from those before it."""
    from scipy.spatial.distance import cdist

    candidates = features(candidates, squeezes)
    picks = list[int]()
    gaps = cdist(candidates, features(taken, squeezes)).min(axis=1, initial=np.inf)
    while len(picks) < n_picks and gaps.max(initial=0) > 0:
        picks.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, cdist(candidates, candidates[picks[-1:]])[:, 0])
    return picks
