"""The few directions along which a function of many variables varies.

PLS gives the start. It finds only directions with a slope, so optax then turns them to where a
polynomial of their coordinates fits best.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.surrogates.optimise import minimise
from jaxrel.surrogates.scaling import size_of
from jaxrel.surrogates.truncation import Truncation
from jaxrel_kernels.padding import bucket, padded
from jaxrel_kernels.pls import pls1
from jaxrel_kernels.polynomials import hermite_recurrence, orthonormal, products

_PLS_COMPONENTS = 40
# A residual this small, as a share of the values' size, is rounding.
_EXACT = 1e-6


class Ridges(NamedTuple):
    """The polynomials of a few directions that are searched. This shapes the compiled program."""

    most_directions: int
    truncation: Truncation
    most_terms: int

    def terms(self, rank: int, n_points: int) -> np.ndarray:
        """(terms, rank): those of the highest degree that there is room and data for."""
        for degree in range(self.truncation.degree, 0, -1):
            terms = self.truncation._replace(degree=degree).terms(rank).dense(rank)
            if len(terms) <= min(self.most_terms, n_points / 3):
                break
        return terms


class Subspace(NamedTuple):
    """Orthonormal directions."""

    directions: np.ndarray  # (d, rank)
    optimism: float  # errors at new points over residuals at the training points


class Sample:
    """Centred data on the device, and polynomial ridge functions fitted to it.

    `weights` multiply the residuals.
    """

    def __init__(
        self, points: np.ndarray, values: np.ndarray, weights: np.ndarray, ridges: Ridges
    ) -> None:
        self.points = points - points.mean(axis=0)
        self.values = values
        self.weights = weights
        self.ridges = ridges
        self._size = bucket(len(values), 256)
        centred = values - np.average(values, weights=weights**2)
        self._unit = size_of(centred * weights)
        tables = self.points, centred / self._unit, weights
        self._data = jax.device_put([padded(table, self._size) for table in tables])

    def refined(
        self, start: np.ndarray, terms: np.ndarray, max_steps: int = 150
    ) -> tuple[np.ndarray, float]:
        """The best directions near `start` (d, rank), and the log of the mean squared residual."""
        directions, degrees = self._full_size(np.linalg.qr(start)[0], terms)
        score = partial(_log_squares, data=self._data, terms=degrees, ridges=self.ridges)
        vector, value = minimise(
            score, directions.ravel(), max_steps=max_steps, tolerance=1e-3, longest_step=0.2
        )
        return np.linalg.qr(vector.reshape(len(start), -1)[:, : start.shape[1]])[0], value

    def residuals(self, directions: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The values less the best polynomial of these terms."""
        weighted = _residuals(*self._full_size(directions, terms), self._data, self.ridges)
        return np.asarray(weighted)[: len(self.values)] * self._unit / self.weights

    def starts(self, residuals: np.ndarray, directions: np.ndarray) -> list[np.ndarray]:
        """Outside `directions`: that of the residuals' slope, and that of their most curvature."""
        weighted = residuals * self.weights
        weighted = padded((weighted - weighted.mean()) / size_of(weighted), self._size)
        slope, curvature = map(np.asarray, _slope_and_curvature(self._data, weighted))
        outside = np.eye(len(directions)) - directions @ directions.T
        sizes, axes = np.linalg.eigh(outside @ curvature @ outside)
        spare = outside[np.argmax(np.diag(outside))]
        starts = outside @ slope, outside @ axes[:, np.argmax(np.abs(sizes))]
        return [_unit_vector(x if np.linalg.norm(x) > 1e-10 else spare)[:, None] for x in starts]

    def expected_error(self, rank: int, n_terms: int, log_squares: float) -> float:
        """The log of the error at new points, by generalised cross-validation."""
        # A search among curved directions fits noise twice as well as one for a slope.
        n_fitted = (self.points.shape[1] - rank) * (2 * rank - 1) + n_terms
        spare = 1 - n_fitted / len(self.values)
        return log_squares - 2 * math.log(spare) if spare > 0.2 else math.inf

    def _full_size(self, directions: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, ...]:
        degrees = np.full((self.ridges.most_terms, self.ridges.most_directions), -1, np.int32)
        degrees[: len(terms)] = padded(terms.T, self.ridges.most_directions).T
        return padded(directions.T, self.ridges.most_directions).T, degrees


Proposer = Callable[[Sample, np.ndarray, np.ndarray], list[np.ndarray]]


def find_subspace(
    sample: Sample, last: Subspace | None, propose: Proposer = Sample.starts
) -> Subspace:
    """Add directions, refining all together, while that lowers the error expected at new points.

    `propose(sample, residuals, directions)` gives the candidates for the next direction.
    """
    n_points, dimension = sample.points.shape

    def best_of(starts: list[np.ndarray]) -> tuple[float, float, np.ndarray]:
        found = []
        for start in starts:
            terms = sample.ridges.terms(rank := start.shape[1], n_points)
            directions, squares = sample.refined(start, terms)
            found.append((sample.expected_error(rank, len(terms), squares), squares, directions))
        return min(found, key=lambda each: each[:2])

    # A fresh start competes with the last one, but gets the full search only the first time.
    starts = (Sample.starts if last else propose)(sample, sample.values, np.zeros((dimension, 0)))
    error, squares, directions = best_of([*starts[:1], last.directions] if last else starts)
    while (rank := directions.shape[1]) < min(sample.ridges.most_directions, dimension):
        if is_exact(squares) or sample.expected_error(rank + 1, rank + 2, 0) == math.inf:
            break
        residuals = sample.residuals(directions, sample.ridges.terms(rank, n_points))
        wider = best_of(
            [np.hstack([directions, x]) for x in propose(sample, residuals, directions)]
        )
        if not wider[0] < error - 0.1:
            break
        error, squares, directions = wider
    spare = 1 - (dimension - rank) * rank / n_points
    return Subspace(directions, 1 / spare if spare > 0.1 else math.inf)


def is_exact(log_squares: float) -> bool:
    """Whether a fit leaves nothing but rounding."""
    return log_squares < 2 * math.log(3 * _EXACT)


def _unit_vector(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


@kept(Effort.FULL)
def _slope_and_curvature(data: Sequence[Array], residuals: Array) -> tuple[Array, Array]:
    """The PLS regression's gradient, and Li's principal Hessian matrix."""
    points, _, weights = data
    slope = pls1(points * weights[:, None], residuals, weights > 0, _PLS_COMPONENTS).gradient
    return slope, jnp.matmul(points.T * residuals[None], points, precision="highest")


@kept(Effort.FULL, static=("ridges",))
def _residuals(directions: Array, terms: Array, data: Sequence[Array], ridges: Ridges) -> Array:
    points, values, weights = data
    scores = jnp.matmul(points, directions, precision="highest").T
    table = orthonormal(scores, hermite_recurrence(ridges.truncation.degree)[None])
    basis = products(table, terms) * weights[None]
    values = values * weights
    # At their optimum the coefficients add nothing to the derivative (variable projection).
    fixed = jax.lax.stop_gradient(basis)
    normal = jnp.matmul(fixed, fixed.T, precision="highest")
    factor = jax.scipy.linalg.cho_factor(normal + jnp.diag(1e-12 * jnp.diag(normal) + 1e-12))
    coefficients = jax.scipy.linalg.cho_solve(factor, jnp.sum(fixed * values[None], axis=1))
    return values - jnp.sum(basis * coefficients[:, None], axis=0)


@kept(Effort.FULL, static=("ridges",))
@jax.value_and_grad
def _log_squares(vector: Array, data: Sequence[Array], terms: Array, ridges: Ridges) -> Array:
    residuals = _residuals(vector.reshape(-1, ridges.most_directions), terms, data, ridges)
    return jnp.log(jnp.sum(residuals**2) / jnp.sum(data[2] > 0, dtype=float) + _EXACT**2)
