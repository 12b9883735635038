"""The algebra of a Gaussian process with a polynomial trend, on a padded design.

The trend's coefficients and the process variance are profiled out. Everything is `vmap`pable.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxrel_kernels.covariance import FAMILIES, correlation

# Values are in units of their own size. Residuals below this are rounding, and tell nothing.
_LEAST_VARIANCE = 1e-12


class Data(NamedTuple):
    """Training data. Rows that are not `used` are padding, and must be finite."""

    points: Array  # (n, d)
    values: Array  # (n,)
    used: Array  # (n,)


class Shape(NamedTuple):
    """The correlation between values."""

    lengths: Array | np.ndarray  # (d,)
    nugget: ArrayLike  # the noise's variance over the process's
    family: ArrayLike


class Posterior(NamedTuple):
    """A process conditioned on data. With K = LLᵀ and the trend's basis F, L⁻¹F = QR."""

    points: Array
    shape: Shape
    whitener: Array  # L⁻¹, with zeros for the padding
    basis: Array  # Q
    trend_whitener: Array  # R⁻ᵀ
    coefficients: Array  # of the trend
    weights: Array  # K⁻¹ times the residuals from the trend
    variance: Array
    deviance: Array  # −2 log of the restricted likelihood, up to a constant


def n_terms(dimension: int, degree: int) -> int:
    """The size of a trend."""
    return (1, dimension + 1, (dimension + 1) * (dimension + 2) // 2)[degree]


def degree_of(fit: Posterior) -> int:
    """The degree of its trend, which its shapes tell."""
    sizes = [n_terms(fit.points.shape[1], degree) for degree in range(3)]
    return sizes.index(len(fit.coefficients))


def trend_basis(points: Array, degree: int) -> Array:
    """(n, terms): all monomials up to `degree`, which is at most 2."""
    columns = [jnp.ones((len(points), 1), points.dtype), points][: degree + 1]
    if degree == 2:
        first, second = np.triu_indices(points.shape[1])
        columns.append(points[:, first] * points[:, second])
    return jnp.concatenate(columns, axis=1)


def condition(data: Data, shape: Shape, degree: int) -> Posterior:
    """Generalised least squares for the trend, and the weights for the rest."""
    used = data.used.astype(data.values.dtype)
    whitener, log_determinant = _inverse_factor(_gram(data, shape))
    whitener *= used[None]
    basis = _dot(whitener, trend_basis(data.points, degree))
    values = _dot(whitener, data.values)
    normal = _dot(basis.T, basis)
    # A term that the data cannot tell from the others gets a wide prior instead of a NaN.
    ridge = 1e-13 * jnp.trace(normal) * jnp.eye(len(normal))
    trend_whitener, trend_determinant = _inverse_factor(normal + ridge)
    basis = _dot(basis, trend_whitener.T)
    projection = _dot(basis.T, values)
    residuals = values - _dot(basis, projection)
    freedom = jnp.maximum(used.sum() - len(normal), 1)
    variance = jnp.sum(residuals**2) / freedom + _LEAST_VARIANCE
    return Posterior(
        points=data.points,
        shape=shape,
        whitener=whitener,
        basis=basis,
        trend_whitener=trend_whitener,
        coefficients=_dot(trend_whitener.T, projection),
        weights=_dot(whitener.T, residuals),
        variance=variance,
        deviance=freedom * jnp.log(variance) + log_determinant + trend_determinant,
    )


def deviance(data: Data, shape: Shape, degree: int) -> Array:
    """`Posterior.deviance`, differentiable in the values, the lengths and the nugget.

    The derivative is in closed form, which is cheaper than one through the factorisation.
    """
    fit = condition(*lax.stop_gradient((data, shape)), degree)
    by_gram = _precision(fit) - jnp.outer(fit.weights, fit.weights) / fit.variance
    linear = jnp.sum(by_gram * _gram(data, shape)) + 2 * fit.weights @ data.values / fit.variance
    return fit.deviance + (linear - lax.stop_gradient(linear))


def mean(fit: Posterior, queries: Array, degree: int) -> Array:
    """(m,) at `queries` (m, d): f(x)ᵀβ + k(x)ᵀK⁻¹(y − Fβ).

    With a constant trend this is equation 8 of Hristov et al.
    """
    trend = _dot(trend_basis(queries, degree), fit.coefficients)
    return trend + _dot(_correlation(fit.shape, queries, fit.points), fit.weights)


def std(fit: Posterior, queries: Array, degree: int) -> Array:
    """(m,): the error of `mean` as a prediction of a new value, noise included.

    Its square is σ²·(1 + nugget − kᵀK⁻¹k + rᵀ(FᵀK⁻¹F)⁻¹r), with r = f(x) − FᵀK⁻¹k.
    """
    explained, unknown_trend = _reductions(fit, queries, degree)
    share = _prior_share(fit.shape) - jnp.sum(explained**2, axis=1)
    share = jnp.maximum(share, 0) + jnp.sum(unknown_trend**2, axis=1) + fit.shape.nugget
    return jnp.sqrt(fit.variance * share)


def covariance(fit: Posterior, queries: Array, degree: int) -> Array:
    """(m, m) between the errors at `queries`, without the noise."""
    explained, unknown_trend = _reductions(fit, queries, degree)
    prior = _correlation(fit.shape, queries, queries)
    return fit.variance * (
        prior - _dot(explained, explained.T) + _dot(unknown_trend, unknown_trend.T)
    )


def leave_one_out(fit: Posterior) -> tuple[Array, Array]:
    """Each value less its prediction from the others, and that prediction's std (Dubrule)."""
    diagonal = jnp.maximum(jnp.diag(_precision(fit)), 1e-300)
    return fit.weights / diagonal, jnp.sqrt(fit.variance / diagonal)


def _reductions(fit: Posterior, queries: Array, degree: int) -> tuple[Array, Array]:
    explained = _dot(_correlation(fit.shape, queries, fit.points), fit.whitener.T)
    terms = _dot(trend_basis(queries, degree), fit.trend_whitener.T)
    return explained, terms - _dot(explained, fit.basis)


def _precision(fit: Posterior) -> Array:
    """K⁻¹, less what the trend takes."""
    taken = _dot(fit.basis.T, fit.whitener)
    return _dot(fit.whitener.T, fit.whitener) - _dot(taken.T, taken)


def _gram(data: Data, shape: Shape) -> Array:
    between = _correlation(shape, data.points, data.points)
    between = jnp.where(data.used[:, None] & data.used[None], between, 0)
    diagonal = jnp.where(data.used, _prior_share(shape) + shape.nugget, 1)
    return jnp.where(jnp.eye(len(between), dtype=bool), diagonal[None], between)


def _prior_share(shape: Shape) -> Array:
    return jnp.where(shape.family == FAMILIES.index("white"), 0.0, 1.0)


def _correlation(shape: Shape, left: Array, right: Array) -> Array:
    family = jnp.asarray(shape.family)
    return correlation(left / shape.lengths[None], right / shape.lengths[None], family)


def _inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ and the log determinant, for matrix = LLᵀ."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    inverse = solve_triangular(factor, jnp.eye(len(matrix)), lower=True)
    return inverse, 2 * jnp.sum(jnp.log(jnp.diag(factor)))


def _dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
