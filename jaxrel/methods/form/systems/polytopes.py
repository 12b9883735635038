"""The normal probability of an intersection of half-spaces, to a relative error in the tail.

It is Genz's separation of variables, with each conditional law shifted as in Botev's exponential
tilting. The shifts start from the Lagrange multipliers of the nearest point, which is their limit
in the far tail, and are then matched to the weighted samples' means.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_FURTHEST = 37.0  # Beyond this distance a probability is 0 even in float64.
_INDEPENDENT = 1e-3  # A normal with less of its length outside the earlier ones' span lies in it.
_PILOT_SAMPLES = 512
_PILOT_ROUNDS = 3


class Weighted(NamedTuple):
    """Points of a polytope. The mean of their weights is its probability."""

    points: np.ndarray
    log_weights: np.ndarray

    @property
    def log_probability(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights) - np.log(len(self.log_weights)))


@dataclasses.dataclass(frozen=True)
class Polytope:
    """The points u with `directions` · u ≥ `betas` in every row. Directions have unit length."""

    directions: np.ndarray
    betas: np.ndarray

    @functools.cached_property
    def multipliers(self) -> np.ndarray | None:
        """Those of the point nearest the origin (Lawson and Hanson); None if there is no point."""
        from scipy.optimize import nnls

        if not len(self.betas):
            return self.betas
        table = np.vstack([self.directions.T, self.betas])
        solution, residual = nnls(table, np.eye(len(table))[-1], maxiter=100 * len(self.betas))
        return solution / residual**2 if residual > 1 / _FURTHEST else None

    @property
    def nearest(self) -> np.ndarray:
        """It must have a point."""
        assert self.multipliers is not None
        return self.multipliers @ self.directions

    def face(self, row: int) -> "Polytope | None":
        """Its part on that row's plane, moved along the normal to pass through the origin."""
        cosines = self.directions @ self.directions[row]
        along = self.directions - np.outer(cosines, self.directions[row])
        lengths = np.linalg.norm(along, axis=1)
        betas = self.betas - cosines * self.betas[row]
        crosses = lengths > _INDEPENDENT
        if np.any(betas[~crosses] > _INDEPENDENT):
            return None
        face = Polytope(along[crosses] / lengths[crosses, None], betas[crosses] / lengths[crosses])
        return None if face.multipliers is None else face

    def sample(self, random: np.random.Generator, n_points: int) -> Weighted:
        """By a lattice in the directions that it bounds, and at random in the others."""
        basis, _, _ = self._separated
        coordinates, log_weights = self._drawn(self._shifts, n_points)
        noise = random.standard_normal((n_points, self.directions.shape[1]))
        return Weighted(noise + (coordinates - noise @ basis.T) @ basis, log_weights)

    @functools.cached_property
    def pilot_log_probability(self) -> float:
        """To a few percent."""
        return Weighted(*self._drawn(self._shifts, _PILOT_SAMPLES)).log_probability

    @functools.cached_property
    def _separated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An orthonormal basis, the rows in it, and the last axis that each row involves."""
        assert self.multipliers is not None
        slack = self.directions @ self.nearest - self.betas
        order = np.lexsort(
            (np.where(self.multipliers > 0, -self.betas, slack), self.multipliers <= 0)
        )
        basis = self.directions[:0]
        for direction in self.directions[order]:
            rest = direction - (basis @ direction) @ basis
            if (length := np.linalg.norm(rest)) > _INDEPENDENT:
                basis = np.vstack([basis, rest / length])
        rows = self.directions @ basis.T
        involved = (np.abs(rows) > _INDEPENDENT) * np.arange(len(basis))
        return basis, rows, involved.max(axis=1, initial=0)

    @functools.cached_property
    def _shifts(self) -> np.ndarray:
        basis, rows, last_axes = self._separated
        is_later = last_axes[:, None] > np.arange(len(basis))
        shifts = self.multipliers @ (rows * is_later)
        for _ in range(_PILOT_ROUNDS * (len(basis) > 1)):
            coordinates, log_weights = self._drawn(shifts, _PILOT_SAMPLES)
            if log_weights.max() > -np.inf:
                weights = np.exp(log_weights - log_weights.max())
                change = np.average(coordinates, 0, weights) - coordinates.mean(axis=0)
                shifts = shifts + np.append(change[:-1], 0)
        return shifts

    def _drawn(self, shifts: np.ndarray, n_points: int) -> tuple[np.ndarray, np.ndarray]:
        _, rows, last_axes = self._separated
        coordinates = np.zeros((n_points, len(shifts)))
        log_weights = np.zeros(n_points)
        for axis, (shift, uniforms) in enumerate(zip(shifts, _lattice(n_points), strict=False)):
            own = last_axes == axis
            limits = (self.betas[own] - coordinates @ rows[own].T) / rows[own, axis] - shift
            low = limits[:, rows[own, axis] > 0].max(axis=1, initial=-np.inf)
            high = limits[:, rows[own, axis] < 0].min(axis=1, initial=np.inf)
            scores, log_masses = _truncated(low, high, uniforms)
            coordinates[:, axis] = shift + scores
            log_weights += log_masses - shift * scores - shift**2 / 2
        return coordinates, log_weights


def _lattice(n_points: int) -> Iterator[np.ndarray]:
    """Coordinates of Richtmyer's sequence, folded so that they are periodic."""
    steps = np.arange(n_points) + 0.5
    yield steps / n_points
    for number in itertools.count(2):
        if all(number % divisor for divisor in range(2, number)):
            yield np.clip(np.abs(2 * (steps * number**0.5 % 1) - 1), 1e-12, 1 - 1e-12)


def _truncated(
    low: np.ndarray, high: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores between the limits, and the log probability of lying there."""
    from scipy.special import log_ndtr, ndtri_exp

    is_empty = low >= high
    # In the lower tail nothing cancels.
    side = np.where(low > -high, -1, 1)
    inner = log_ndtr(np.where(side < 0, -low, high))
    outer = log_ndtr(np.where(side < 0, -high, low))
    share = -np.expm1(np.minimum(outer - inner, -1e-300))
    scores = side * ndtri_exp(inner + np.log1p(-share * uniforms))
    return scores, np.where(is_empty, -np.inf, inner + np.log(share))
