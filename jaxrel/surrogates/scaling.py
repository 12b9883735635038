"""Coordinates and values in which a function is easy to model."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxrel_kernels.polynomials import Table

_GRID = np.linspace(-6, 6, 49)
_SQUEEZES = np.linspace(0.1, 1, 10)
# A value this many times larger than the next smaller one is a flag, and not a measurement.
_SENTINEL_GAP = 30
# A smooth g is about as steep across 0 as beside it, so this ratio of slopes shows a jump.
_JUMP = 4
# Slopes are taken between all pairs, whose number grows as the square.
_MOST_COMPARED = 2000


def features(points: np.ndarray, squeezes: np.ndarray) -> np.ndarray:
    """Standard normal `points`, with each coordinate u made ∝ 2Φ(a·u) − 1 for its squeeze a.

    The variance stays 1. A squeeze of 0 changes nothing, and one of 1 gives a uniform variable.
    """
    from scipy.special import erf

    return squeezed(points, squeezes, np, erf) if squeezes.any() else points


def squeezed(
    points: Table, squeezes: Table, xp: ModuleType, erf: Callable[[Table], Table]
) -> Table:
    """`features`, by NumPy or `jax.numpy` as `xp`."""
    a = xp.where(squeezes > 0, squeezes, 1)[None]
    std = xp.sqrt(2 / math.pi * xp.arcsin(a**2 / (1 + a**2)))
    return xp.where(squeezes[None] > 0, erf(points * (a / math.sqrt(2))) / std, points)


def squeeze_for(quantiles: np.ndarray) -> float:
    """The squeeze that best straightens a variable with these values along `squeeze_grid()`.

    A bounded variable flattens out in standard normal space, and g with it, which a stationary
    model cannot follow. Any other gets 0.
    """
    slopes = np.diff(quantiles)
    if not np.isfinite(slopes).all() or max(slopes[0], slopes[-1]) > 0.05 * slopes.max():
        return 0.0
    shapes = features(np.repeat(_GRID[:, None], len(_SQUEEZES), axis=1), _SQUEEZES)
    standard = (quantiles - quantiles.mean()) / (np.ptp(quantiles) or 1)
    return float(_SQUEEZES[np.argmax(standard @ shapes / shapes.std(axis=0))])


def squeeze_grid() -> np.ndarray:
    """The standard normal values at which `squeeze_for` wants quantiles."""
    return _GRID


def tamed(values: np.ndarray, n_first: int) -> np.ndarray:
    """Finite values of the same signs, without sentinels and without a plateau at zero.

    The first `n_first` are spread over the inputs' range, and say what size is ordinary.
    """
    sizes = np.abs(values)
    first = sizes[:n_first][np.isfinite(sizes[:n_first]) & (sizes[:n_first] > 0)]
    ordinary = np.quantile(first, 0.25, method="lower") if len(first) else 1.0
    ladder = np.concatenate([[ordinary], np.sort(sizes[sizes > ordinary]), [np.inf]])
    with np.errstate(invalid="ignore"):
        largest = ladder[np.argmax(ladder[1:] / _SENTINEL_GAP > ladder[:-1])]
    values = np.clip(values, -largest, largest)
    # Zero is failure. Left as it is, a plateau there would be half safe to any smooth model.
    return np.where(values == 0, -ordinary / 2, values) if rests_at_zero(values) else values


def rests_at_zero(values: np.ndarray) -> bool:
    """Whether failure shows as exactly 0 more often than rounding explains."""
    return bool(np.sum(values == 0) >= max(2, np.sum(values <= 0) / 4))


def jumps_at_zero(points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values change far more steeply across 0 than anywhere on either side of it."""
    from scipy.spatial.distance import pdist

    nearest = np.argsort(np.abs(values), kind="stable")[:_MOST_COMPARED]
    points = points[nearest]
    values = values[nearest]
    slopes = pdist(values[:, None] / size_of(values)) / np.maximum(pdist(points), 1e-6)
    crosses = pdist((values <= 0)[:, None].astype(float)) > 0
    return bool(slopes[crosses].max(initial=0) > _JUMP * slopes[~crosses].max(initial=0))


def softness_for(values: np.ndarray) -> float:
    """For `emphasis`: a middling size, which shrinks as a design gathers at the limit state."""
    return float(max(np.median(np.abs(values)), 0.01 * np.quantile(np.abs(values), 0.9))) or 1.0


def emphasis(values: np.ndarray, softness: float) -> np.ndarray:
    """Weights for residuals, by which errors count as absolute near 0 and as relative far off."""
    return 1 / np.hypot(1, values / float(softness))


class Misfit(NamedTuple):
    """A regression's errors near the limit state."""

    scatter: float  # their root mean square
    shared: float  # a standard deviation for what they have in common, which moves pf most


def misfit_of(errors: np.ndarray) -> Misfit:
    """From leave-one-out errors there."""
    scatter = size_of(errors) if errors.any() else 0.0
    return Misfit(scatter, math.hypot(errors.mean(), scatter / math.sqrt(len(errors))))


def size_of(values: np.ndarray) -> float:
    """The root mean square, or 1 for zeros. It does not overflow."""
    largest = np.abs(values).max(initial=0)
    return float(largest * np.sqrt(np.mean((values / largest) ** 2))) if largest else 1.0


def spread_of(values: np.ndarray) -> float:
    """The standard deviation, or `size_of` for values that are all the same."""
    size = size_of(values)
    spread = float(np.std(values / size))
    return size * spread if spread > 1e-9 else size
