"""A scale for g's values on which it is easy to model, and which keeps its sign.

Only g's sign decides pf, so exp(g) − 1 or limit − response should cost no more calls than the
margin that they are made of. The warp asinh((g − centre) / softness), less its value at g = 0,
undoes both. With a centre beyond all values it is a logarithm, with a centre of 0 it tames two
heavy tails, and with a large softness it leaves g as it is.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Self

import numpy as np

from jaxrel.record import Record
from jaxrel.surrogates.scaling import size_of
from jaxrel_kernels.polynomials import Table

# Times the values' size. This softness bends them by one part in 1e12.
_STRAIGHT = 1e6
# The softness of a logarithm, over its centre's distance from the values: it is then right to
# 2e-5, and still defined for a later value beyond the centre.
_SHARPNESS = 0.01
# The logs of that distance and of a softness about 0 that are tried first, over a middling |g|.
_LOG_DISTANCES = np.linspace(-12, 5, 18)
_LOG_SOFTNESSES = np.linspace(-0.7, 2.3, 4)
# Each round looks four times as closely. A g that is exact after the warp needs them all.
_ROUNDS = 6
_STEPS = np.linspace(-1, 1, 9)
# A warp must lower the deviance by this much, which chance does about once in twenty.
_PRICE = 4.0
# The log of a variance, relative to the values', that is nothing but rounding.
_LOG_ROUNDING = -25.0
_LARGEST_ANGLE = 300

Squares = Callable[[np.ndarray], np.ndarray]
"""values (n, any) -> (any,): the weighted sum of squares that a model leaves of each column."""


class Warp(Record):
    """Each field has one entry for each output."""

    centre: np.ndarray
    softness: np.ndarray

    @classmethod
    def none(cls, values: np.ndarray) -> Self:
        """For `values` (n, outputs)."""
        sizes = np.array([size_of(column) for column in values.T])
        return cls(centre=0 * sizes, softness=_STRAIGHT * sizes)

    def applied(self, values: np.ndarray) -> np.ndarray:
        """Of `values` (n, outputs)."""
        return _warped(values, np.asarray(self.centre), np.asarray(self.softness))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of `applied`."""
        return 1 / np.hypot(np.asarray(self.softness), values - np.asarray(self.centre))

    def undone(self, mean: Table, std: Table, xp: ModuleType = np) -> tuple[Table, Table]:
        """Predictions (n, outputs) on g's own scale. The std is carried over by the slope."""
        centre, softness = (xp.asarray(field)[None] for field in (self.centre, self.softness))
        angle = xp.clip(mean - xp.arcsinh(centre / softness), -_LARGEST_ANGLE, _LARGEST_ANGLE)
        return centre + softness * xp.sinh(angle), softness * xp.cosh(angle) * std


def likeliest_warp(values: np.ndarray, squares: Squares, freedom: float) -> Warp:
    """For `values` (n, outputs), under a model whose residuals have these degrees of freedom."""
    centre, softness = np.array([_search(column, squares, freedom)[1:] for column in values.T]).T
    return Warp(centre=centre, softness=softness)


def deviance_of(warp: Warp, values: np.ndarray, squares: Squares, freedom: float) -> float:
    """What `likeliest_warp` minimises, as the outputs' mean."""
    return float(np.mean(_deviances(values, warp.centre, warp.softness, squares, freedom)))


def _search(values: np.ndarray, squares: Squares, freedom: float) -> tuple[float, float, float]:
    """The deviance, centre and softness of the best warp of one output."""
    size = size_of(values)
    values = values[:, None] / size
    middling = float(np.median(np.abs(values))) or 1.0

    def best_of(centres: np.ndarray, softnesses: np.ndarray) -> tuple[float, float, float, int]:
        deviances = _deviances(values, centres, softnesses, squares, freedom)
        best = int(np.argmin(deviances))
        return deviances[best], centres[best] * size, softnesses[best] * size, best

    def logarithm(edge: float, side: int) -> tuple[float, float, float, int]:
        logs = _LOG_DISTANCES
        for turn in range(_ROUNDS + 1):
            distances = middling * np.exp(logs)
            found = best_of(edge + side * distances, _SHARPNESS * distances)
            logs = logs[found[-1]] + _STEPS / 4**turn
        return found

    plain = best_of(np.zeros(1), np.full(1, _STRAIGHT))
    if plain[0] <= freedom * (_LOG_ROUNDING + 1) or freedom < 3:
        return plain[:3]
    rivals = [
        best_of(0 * _LOG_SOFTNESSES, middling * np.exp(_LOG_SOFTNESSES)),
        logarithm(min(values.min(), 0), -1),
        logarithm(max(values.max(), 0), 1),
    ]
    best = min(rivals)
    return (best if best[0] + _PRICE < plain[0] else plain)[:3]


def _deviances(
    values: np.ndarray,
    centres: np.ndarray,
    softnesses: np.ndarray,
    squares: Squares,
    freedom: float,
) -> np.ndarray:
    log_slopes = -np.log(np.hypot(softnesses, values - centres))
    # A centre next to the extreme value, which several may share, has an unbounded likelihood.
    is_steepest = log_slopes == log_slopes.max(axis=0)
    log_slopes = np.minimum(log_slopes, np.where(is_steepest, log_slopes.min(0), log_slopes).max(0))
    warped = _warped(values, centres, softnesses)
    spreads = np.maximum(warped.std(axis=0), 1e-9 * np.abs(warped).max(axis=0) + 1e-300)
    variances = np.maximum(squares(warped / spreads) / freedom, np.exp(_LOG_ROUNDING))
    # Dividing by the mean slope, as Box and Cox do, makes all warps' likelihoods comparable.
    return freedom * (np.log(variances) + 2 * np.log(spreads) - 2 * log_slopes.mean(axis=0))


def _warped(values: np.ndarray, centre: np.ndarray, softness: np.ndarray) -> np.ndarray:
    return np.arcsinh((values - centre) / softness) + np.arcsinh(centre / softness)
