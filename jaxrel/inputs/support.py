"""Where a continuous SciPy law really has a density, which may be less than it declares.

A histogram declares its empty bins too, and `vonmises` and `pearson3` declare the whole line.
"""

from types import ModuleType
from typing import Any

import numpy as np

from jaxrel.inputs.frozen import FrozenLaw, parameters_in

_GRID_POINTS = 4001
_BISECTIONS = 64
# A density that has fallen this far before it is 0 has only underflowed.
_UNDERFLOW = -280.0
# A stretch without density is no gap if it is narrower than this share of the law's range, or if
# the law's own cdf gives it more probability than this.
_NARROWEST_GAP = 1e-9
_LARGEST_GAP_MASS = 1e-10


def pieces_of(frozen: FrozenLaw, quantiles: np.ndarray) -> np.ndarray | None:
    """(n, 2): the intervals with a density, or None if that is just the declared support.

    `quantiles` are at evenly spaced scores, from far in one tail to far in the other.
    """
    from scipy import stats

    declared = np.array([frozen.support()], np.float64)
    if isinstance(frozen.dist, type(stats.vonmises)) and np.isinf(declared).all():
        given = parameters_in(frozen)  # Its density goes on periodically.
        return given["loc"] + given["scale"] * np.array([[-np.pi, np.pi]])

    quantiles = quantiles[np.isfinite(quantiles)]
    if len(quantiles) < 2:
        return None
    middles = (quantiles[1:] + quantiles[:-1]) / 2
    inner = np.linspace(quantiles[0], quantiles[-1], _GRID_POINTS)
    below = _outward(frozen, quantiles[::-1], declared[0, 0])
    above = _outward(frozen, quantiles, declared[0, 1])
    grid = np.unique(np.concatenate([below, middles, inner, above]))
    has_density = _has_density(frozen, grid)
    changes = np.flatnonzero(np.diff(has_density))
    if not len(changes):
        return None

    inside = np.where(has_density[changes], grid[changes], grid[changes + 1])
    outside = np.where(has_density[changes], grid[changes + 1], grid[changes])
    edges = _bisected(frozen, inside, outside)
    ends = np.concatenate(
        [declared[0, :1][has_density[:1]], edges, declared[0, 1:][has_density[-1:]]]
    )
    pieces = _without_false_gaps(frozen, ends.reshape(-1, 2), np.ptp(quantiles))
    return None if np.array_equal(pieces, declared) else pieces


def _has_density(frozen: FrozenLaw, x: np.ndarray) -> np.ndarray:
    return frozen.logpdf(x) != -np.inf


def _outward(frozen: FrozenLaw, quantiles: np.ndarray, bound: float) -> np.ndarray:
    """Points from the last quantile toward the bound, as far as the density can be believed."""
    from scipy import stats

    last = quantiles[-1]
    unit = last - quantiles[-1 - len(quantiles) // 9]  # about one standard deviation's worth
    if np.isfinite(bound):
        points = np.linspace(last, bound, _GRID_POINTS)[:-1]
    else:
        points = last + unit * np.expm1(np.linspace(0, 8, _GRID_POINTS))
    family = type(frozen.dist)
    if family._pdf is stats.rv_continuous._pdf and family._logpdf is stats.rv_continuous._logpdf:
        # A density that comes from differences of the cdf is soon 0 by rounding alone.
        points = points[np.abs(points - last) <= abs(unit)]
    logs = frozen.logpdf(points) + np.log(abs(unit))
    fades = np.isnan(logs) | ((logs < _UNDERFLOW) & (logs > -np.inf))
    return points[: np.argmax(np.append(fades, True))]


def _bisected(frozen: FrozenLaw, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The last points with a density, on the way from `inside` to `outside`."""
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        is_inside = _has_density(frozen, middle)
        inside = np.where(is_inside, middle, inside)
        outside = np.where(is_inside, outside, middle)
    return inside


def _without_false_gaps(frozen: FrozenLaw, pieces: np.ndarray, extent: float) -> np.ndarray:
    low, high = frozen.support()
    starts = np.append(low, pieces[:, 1])
    stops = np.append(pieces[:, 0], high)
    is_wide = stops - starts > _NARROWEST_GAP * extent
    is_gap = is_wide & (frozen.cdf(stops) - frozen.cdf(starts) <= _LARGEST_GAP_MASS)
    ends = np.concatenate([[low], np.stack([starts, stops], axis=1)[is_gap].ravel(), [high]])
    pieces = ends.reshape(-1, 2)
    return pieces[pieces[:, 0] < pieces[:, 1]]


class Gaps:
    """A map that closes the gaps between pieces, and its inverse. `xp` is NumPy or `jax.numpy`."""

    def __init__(self, starts: Any, ends: Any, xp: ModuleType) -> None:
        self._starts = starts
        self._ends = ends
        self._xp = xp
        self._shifts = xp.pad(xp.cumsum(starts[1:] - ends[:-1]), (1, 0))

    def closed(self, x: Any) -> Any:
        """A value in a gap goes to where the gap was."""
        xp = self._xp
        piece = xp.searchsorted(self._starts[1:], x, side="right")
        is_last = piece == len(self._starts) - 1
        return xp.where(is_last, x, xp.minimum(x, self._ends[piece])) - self._shifts[piece]

    def opened(self, x: Any) -> Any:
        """Always inside a piece."""
        piece = self._xp.searchsorted((self._starts - self._shifts)[1:], x, side="right")
        return self._inside(piece, x + self._shifts[piece])

    def nearest(self, x: Any, upward: Any) -> Any:
        """`x`, or else the next value inside a piece in that direction."""
        above = self._xp.searchsorted(self._ends[:-1], x, side="left")
        below = self._xp.searchsorted(self._starts[1:], x, side="right")
        return self._inside(self._xp.where(upward, above, below), x)

    def _inside(self, piece: Any, x: Any) -> Any:
        # The ends may have been rounded outward to the working precision.
        xp = self._xp
        limits = xp.finfo(x.dtype)

        def inward(end: Any, side: int) -> Any:
            return end * (1 + side * xp.sign(end) * limits.eps) + side * limits.tiny

        low = inward(self._starts[piece], 1)
        high = inward(self._ends[piece], -1)
        return xp.where(x < low, low, xp.where(x > high, high, x))


class Closed:
    """A law with its gaps closed and its true bounds, as far as tabulating it needs."""

    def __init__(self, frozen: FrozenLaw, pieces: np.ndarray) -> None:
        self._frozen = frozen
        self._pieces = pieces
        self.gaps = Gaps(pieces[:, 0], pieces[:, 1], np)

    def support(self) -> np.ndarray:
        return self.gaps.closed(self._pieces.ravel()[[0, -1]])

    def ppf(self, q: Any) -> np.ndarray:
        return self.gaps.closed(self._frozen.ppf(q))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self._frozen.logpdf(self.gaps.opened(x))
