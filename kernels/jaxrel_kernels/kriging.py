"""The algebra of a Gaussian process with a polynomial trend, on a padded design.

The trend's coefficients and the process variance are profiled out. Several outputs may share one
correlation, and then have a trend and a variance each. Everything is `vmap`pable.

`terms` is the trend's basis at the points, (n, terms). A column of zeros is padding.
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
    values: Array  # (n, outputs)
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
    coefficients: Array  # (terms, outputs), of the trend
    weights: Array  # (n, outputs): K⁻¹ times the residuals from the trend
    variance: Array  # (outputs,)
    deviance: Array  # −2 log of the restricted likelihood, up to a constant; the outputs' mean


def n_terms(dimension: int, degree: int) -> int:
    """The size of a trend."""
    return (1, dimension + 1, (dimension + 1) * (dimension + 2) // 2)[degree]


def trend_basis(points: Array, degree: int) -> Array:
    """(n, terms): all monomials up to `degree`, which is at most 2."""
    columns = [jnp.ones((len(points), 1), points.dtype), points][: degree + 1]
    if degree == 2:
        first, second = np.triu_indices(points.shape[1])
        columns.append(points[:, first] * points[:, second])
    return jnp.concatenate(columns, axis=1)


def condition(data: Data, terms: Array, shape: Shape) -> Posterior:
    """Generalised least squares for the trend, and the weights for the rest."""
    whitener, log_determinant = _inverse_factor(_gram(data, shape))
    whitener *= data.used.astype(whitener.dtype)[None]
    whitened = data._replace(values=_dot(whitener, data.values))
    fit, residuals = _least_squares(whitened, _dot(whitener, terms), shape)
    return fit._replace(
        whitener=whitener,
        weights=_dot(whitener.T, residuals),
        deviance=fit.deviance + log_determinant,
    )


def regress(data: Data, terms: Array) -> tuple[Posterior, tuple[Array, Array]]:
    """A trend with independent noise, and its `leave_one_out`. No (n, n) matrix is formed."""
    used = data.used.astype(terms.dtype)[:, None]
    white = Shape(jnp.ones(data.points.shape[1]), jnp.ones(()), FAMILIES.index("white"))
    fit, residuals = _least_squares(data._replace(values=used * data.values), used * terms, white)
    spare = jnp.maximum(1 - jnp.sum(fit.basis**2, axis=1, keepdims=True), 1e-8)
    left_out = residuals / spare, jnp.sqrt(fit.variance[None] / spare)
    return fit._replace(points=data.points[:0], basis=fit.basis[:0]), left_out


def deviance(data: Data, terms: Array, shape: Shape) -> Array:
    """`Posterior.deviance`, differentiable in the lengths and the nugget.

    The derivative is in closed form, which is cheaper than one through the factorisation.
    """
    fit = condition(*lax.stop_gradient((data, terms, shape)))
    scaled = fit.weights / jnp.sqrt(len(fit.variance) * fit.variance)[None]
    linear = jnp.sum((precision(fit) - _dot(scaled, scaled.T)) * _gram(data, shape))
    return fit.deviance + (linear - lax.stop_gradient(linear))


def mean(fit: Posterior, queries: Array, terms: Array) -> Array:
    """(m, outputs) at `queries` (m, d): f(x)ᵀβ + k(x)ᵀK⁻¹(y − Fβ).

    With a constant trend this is equation 8 of Hristov et al.
    """
    trend = _dot(terms, fit.coefficients)
    return trend + _dot(_correlation(fit.shape, queries, fit.points), fit.weights)


def std(fit: Posterior, queries: Array, terms: Array) -> Array:
    """(m, outputs): the error of `mean` as a prediction of a new value, noise included.

    Its square is σ²·(1 + nugget − kᵀK⁻¹k + rᵀ(FᵀK⁻¹F)⁻¹r), with r = f(x) − FᵀK⁻¹k.
    """
    explained, unknown_trend = _reductions(fit, queries, terms)
    share = _prior_share(fit.shape) - jnp.sum(explained**2, axis=1)
    share = jnp.maximum(share, 0) + jnp.sum(unknown_trend**2, axis=1) + fit.shape.nugget
    return jnp.sqrt(share)[:, None] * jnp.sqrt(fit.variance)[None]


def covariance(fit: Posterior, queries: Array, terms: Array) -> Array:
    """(m, m) between the errors at `queries`, without the noise and in units of σ²."""
    explained, unknown_trend = _reductions(fit, queries, terms)
    prior = _correlation(fit.shape, queries, queries)
    return prior - _dot(explained, explained.T) + _dot(unknown_trend, unknown_trend.T)


def leave_one_out(fit: Posterior) -> tuple[Array, Array]:
    """Each value less its prediction from the others, and that prediction's std (Dubrule)."""
    diagonal = jnp.maximum(jnp.diag(precision(fit)), 1e-300)[:, None]
    return fit.weights / diagonal, jnp.sqrt(fit.variance[None] / diagonal)


def precision(fit: Posterior) -> Array:
    """K⁻¹, less what the trend takes."""
    taken = _dot(fit.basis.T, fit.whitener)
    return _dot(fit.whitener.T, fit.whitener) - _dot(taken.T, taken)


def _least_squares(data: Data, terms: Array, shape: Shape) -> tuple[Posterior, Array]:
    """For values and terms whose errors are independent. Also the residuals."""
    normal = _dot(terms.T, terms)
    is_padding = jnp.diag(normal) == 0
    # A term that the data cannot tell from the others gets a wide prior instead of a NaN.
    ridge = jnp.where(is_padding, 1, 1e-13 * jnp.trace(normal))
    trend_whitener, log_determinant = _inverse_factor(normal + jnp.diag(ridge))
    basis = _dot(terms, trend_whitener.T)
    projection = _dot(basis.T, data.values)
    residuals = data.values - _dot(basis, projection)
    freedom = jnp.maximum(jnp.sum(data.used, dtype=float) - jnp.sum(~is_padding, dtype=float), 1)
    variance = jnp.sum(residuals**2, axis=0) / freedom + _LEAST_VARIANCE
    fit = Posterior(
        points=data.points,
        shape=shape,
        whitener=jnp.zeros((0, 0)),
        basis=basis,
        trend_whitener=trend_whitener,
        coefficients=_dot(trend_whitener.T, projection),
        weights=residuals[:0],
        variance=variance,
        deviance=freedom * jnp.mean(jnp.log(variance)) + log_determinant,
    )
    return fit, residuals


def _reductions(fit: Posterior, queries: Array, terms: Array) -> tuple[Array, Array]:
    explained = _dot(_correlation(fit.shape, queries, fit.points), fit.whitener.T)
    return explained, _dot(terms, fit.trend_whitener.T) - _dot(explained, fit.basis)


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
