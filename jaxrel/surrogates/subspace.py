"""The few directions along which a function of many variables varies.

PLS gives the start. It finds only directions with a slope, so optax then turns them to where a
polynomial of their coordinates fits best.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.surrogates.optimise import minimise
from jaxrel.surrogates.scaling import size_of
from jaxrel_kernels.padding import bucket, padded
from jaxrel_kernels.pls import pls1
from jaxrel_kernels.polynomials import hermite, products

MOST_DIRECTIONS = 4
_DEGREE = 3
_PLS_COMPONENTS = 40
_POWERS = itertools.product(range(_DEGREE + 1), repeat=MOST_DIRECTIONS)
_TERMS = np.array([powers for powers in _POWERS if sum(powers) <= _DEGREE], np.int32)
# A residual this small, as a share of the values' size, is rounding.
_EXACT = 1e-6


class Subspace(NamedTuple):
    """Orthonormal directions, with columns of zeros for those not in use."""

    directions: np.ndarray  # (d, MOST_DIRECTIONS)
    optimism: float  # errors at new points over residuals at the training points

    @property
    def rank(self) -> int:
        return int(np.sum(self.directions.any(axis=0)))


class _Data(NamedTuple):
    points: Array
    values: Array
    used: Array


def find_subspace(points: np.ndarray, values: np.ndarray, last: Subspace | None) -> Subspace:
    """Add directions to the `last` ones while that lowers the error expected at new points."""
    n_points, dimension = points.shape
    values = values - values.mean()
    tables = points - points.mean(axis=0), values / size_of(values), np.ones(n_points, bool)
    data = jax.device_put(_Data(*(padded(x, bucket(n_points, 256)) for x in tables)))  # type: ignore[arg-type]

    def expected_error(rank: int, log_squares: float) -> float:
        # Generalised cross-validation. A search among curved directions fits noise twice as well.
        spare = 1 - (dimension * (2 * rank - 1) + math.comb(rank + _DEGREE, rank)) / n_points
        return log_squares - 2 * math.log(spare) if spare > 0.2 else math.inf

    starts = [_unit(np.asarray(_slope(data, data.values)))[:, None]]
    if last is not None:
        starts.append(last.directions[:, : last.rank])
    fits = [_refined(data, start) for start in starts]
    directions, log_squares = min(fits, key=lambda fit: expected_error(fit[0].shape[1], fit[1]))
    while (rank := directions.shape[1]) < min(MOST_DIRECTIONS, dimension):
        if log_squares < 2 * math.log(3 * _EXACT) or expected_error(rank + 1, 0) == math.inf:
            break
        starts = [np.column_stack([directions, new]) for new in _next_directions(data, directions)]
        wider = min((_refined(data, start) for start in starts), key=lambda fit: fit[1])
        if expected_error(rank + 1, wider[1]) > expected_error(rank, log_squares) - 0.1:
            break
        directions, log_squares = wider
    spare = 1 - directions.size / n_points
    return Subspace(_full_width(directions), 1 / spare if spare > 0.1 else math.inf)


def _refined(data: _Data, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The best directions near `start` (d, rank), and the log of their mean squared residual."""
    rank = start.shape[1]
    vector, value = minimise(
        partial(_log_squares, data=data, terms=_terms_for(rank)),
        _full_width(np.linalg.qr(start)[0]).ravel(),
        max_steps=150,
        tolerance=1e-3,
        longest_step=0.2,
    )
    return np.linalg.qr(vector.reshape(len(start), -1)[:, :rank])[0], value


def _next_directions(data: _Data, directions: np.ndarray) -> list[np.ndarray]:
    """The direction of the residuals' slope, and that of their greatest curvature."""
    residuals = _residuals(_full_width(directions), data, _terms_for(directions.shape[1]))
    outside = np.eye(len(directions)) - directions @ directions.T
    sizes, axes = np.linalg.eigh(outside @ np.asarray(_curvature(data, residuals)) @ outside)
    slope = outside @ np.asarray(_slope(data, residuals))
    return [_unit(slope), axes[:, np.argmax(np.abs(sizes))]]


def _terms_for(rank: int) -> np.ndarray:
    return np.where(_TERMS[:, rank:].any(axis=1, keepdims=True), np.int32(-1), _TERMS)


def _full_width(directions: np.ndarray) -> np.ndarray:
    return np.pad(directions, ((0, 0), (0, MOST_DIRECTIONS - directions.shape[1])))


def _unit(vector: np.ndarray) -> np.ndarray:
    norm = np.linalg.norm(vector)
    return vector / norm if norm else np.eye(len(vector))[0]


@jax.jit
def _slope(data: _Data, values: Array) -> Array:
    return pls1(data.points, values, data.used, _PLS_COMPONENTS).gradient


@jax.jit
def _curvature(data: _Data, residuals: Array) -> Array:
    """Li's principal Hessian matrix."""
    return jnp.matmul(data.points.T * residuals[None], data.points, precision="highest")


@jax.jit
def _residuals(directions: Array, data: _Data, terms: Array) -> Array:
    scores = jnp.matmul(data.points, directions, precision="highest")
    basis = jnp.where(data.used[:, None], products(hermite(scores, _DEGREE), terms), 0)
    # At their optimum the coefficients add nothing to the derivative (variable projection).
    fixed = jax.lax.stop_gradient(basis)
    normal = jnp.matmul(fixed.T, fixed, precision="highest")
    normal += jnp.diag(1e-12 * jnp.diag(normal) + 1e-12)
    factor = jax.scipy.linalg.cho_factor(normal)
    coefficients = jax.scipy.linalg.cho_solve(factor, jnp.sum(fixed * data.values[:, None], axis=0))
    return data.values - jnp.sum(basis * coefficients[None], axis=1)


@jax.jit
@jax.value_and_grad
def _log_squares(vector: Array, data: _Data, terms: Array) -> Array:
    residuals = _residuals(vector.reshape(-1, MOST_DIRECTIONS), data, terms)
    return jnp.log(jnp.sum(residuals**2) / jnp.sum(data.used, dtype=float) + _EXACT**2)
