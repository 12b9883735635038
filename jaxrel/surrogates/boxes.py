"""Boxes of quantile space. Their sides are kept as normal scores, which stay exact near 1."""

from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array

from jaxrel_kernels.padding import padded
from jaxrel_kernels.polynomials import Table

# Φ⁻¹ of it is −37, which is finite.
_LEAST_PROBABILITY = 1e-300


class Box(NamedTuple):
    """low < u ≤ high in standard normal space."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def everywhere(cls, dimension: int) -> Self:
        return cls(np.full(dimension, -np.inf), np.full(dimension, np.inf))

    @property
    def log_probability(self) -> float:
        log_low, log_high = self._in_lower_tail()
        return float(np.sum(log_high + np.log(-np.expm1(log_low - log_high))))

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which of `points` (n, dimension) are inside."""
        cut = self._cut
        return np.all((self.low[cut] < points[:, cut]) & (points[:, cut] <= self.high[cut]), axis=1)

    def squeezed_in(self, points: np.ndarray) -> np.ndarray:
        """The map that takes standard normal `points` to the box's conditional distribution."""
        from scipy import special

        cut = self._cut
        if not len(cut):
            return points
        inside = points.copy()
        inside[:, cut] = _between(points[:, cut], self.low[cut], self.high[cut], np, special)
        return inside

    def sides(self) -> "Sides":
        """For compiled code."""
        cut = self._cut
        return Sides(padded(cut, len(self.low)), np.int32(len(cut)), self.low, self.high)

    def split(self, axis: int, at: float) -> tuple["Box", "Box"]:
        """The parts below and above."""
        high = self.high.copy()
        low = self.low.copy()
        high[axis] = low[axis] = at
        return Box(self.low, high), Box(low, self.high)

    @property
    def _cut(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))

    def _in_lower_tail(self) -> np.ndarray:
        """log Φ at the ends of each axis that has a side, mirrored into the lower tail."""
        from scipy.special import log_ndtr

        cut = self._cut
        signs = np.where(self.low[cut] + self.high[cut] > 0, -1.0, 1.0)
        ends = np.sort(signs * np.stack([self.low[cut], self.high[cut]]), axis=0)
        return log_ndtr(ends)


class Sides(NamedTuple):
    """A box whose shapes do not depend on how many of its axes have a side."""

    axes: np.ndarray  # those that have, and then padding
    n_axes: np.int32
    low: np.ndarray
    high: np.ndarray

    def squeezed_in(self, points: Array) -> Array:
        """`Box.squeezed_in`, in JAX."""

        def squeeze(index: Array, points: Array) -> Array:
            axis = jnp.asarray(self.axes)[index]
            low, high = (jnp.asarray(side)[axis] for side in (self.low, self.high))
            return points.at[:, axis].set(
                _between(points[:, axis], low, high, jnp, jax.scipy.special)
            )

        return jax.lax.fori_loop(jnp.int32(0), self.n_axes, squeeze, points)


def _between(scores: Table, low: Table, high: Table, xp: ModuleType, special: ModuleType) -> Table:
    """The z with Φ(z) = Φ(low)·Φ(−u) + Φ(high)·Φ(u), from whichever tail is the smaller."""
    below = special.ndtr(scores)
    above = special.ndtr(-scores)
    lower_tail = special.ndtr(low) * above + special.ndtr(high) * below
    upper_tail = special.ndtr(-low) * above + special.ndtr(-high) * below
    mirrored = special.ndtri(xp.maximum(xp.minimum(lower_tail, upper_tail), _LEAST_PROBABILITY))
    return xp.clip(xp.where(lower_tail < upper_tail, mirrored, -mirrored), low, high)
