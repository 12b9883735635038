"""Random fields by Karhunen–Loève expansion."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution, for_sampling, has_legal_parameters
from jaxrel.inputs.from_scipy import as_distribution
from jaxrel.inputs.labels import in_order_of, is_reordering, labels_of
from jaxrel.inputs.parameters import as_float, parameter_labels_of
from jaxrel.inputs.signatures import explaining_misuse
from jaxrel.inputs.vectors import RandomVector

Correlation = Callable[[np.ndarray], np.ndarray]

_KERNELS: dict[str, Correlation] = {
    "exponential": lambda r: np.exp(-r),
    "squared_exponential": lambda r: np.exp(-(r**2)),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
}
_DEFAULT_VARIANCE_SHARE = 0.99
_MAX_POINTS = 20_000


@jax.tree_util.register_pytree_node_class
class RandomField(RandomVector):
    """A quantity that varies randomly in space or time, as one input.

    g receives the field's values at your points. A standard Gaussian field Z = Σ √λₖ φₖ uₖ (the
    Karhunen–Loève expansion) is cut after its leading terms, and mapped to the marginal point by
    point. So `rel.Normal` gives a Gaussian field, and `rel.LogNormal` one whose logarithm has the
    kernel's correlation.

    Args:
        marginal: The distribution at each point. Its parameters may hold one value for each point.
        points: The coordinates, of shape (n,) or (n, n_coordinates), for up to 20,000 points.
        correlation_length: One length, or one for each coordinate.
        kernel: The correlation at a distance of r correlation lengths: "exponential" for exp(−r),
            "squared_exponential" for exp(−r²), "matern32", "matern52", or a NumPy function of r.
        n_terms: The number of terms to keep.
        variance_share: Instead of `n_terms`, keep the fewest terms that hold this share of the
            variance. It is 0.99 by default.
        weights: The length, area or volume that each point stands for. By default they are equal.
    """

    @explaining_misuse
    def __init__(
        self,
        marginal: Any,
        points: ArrayLike,
        *,
        correlation_length: ArrayLike,
        kernel: str | Correlation = "exponential",
        n_terms: int | None = None,
        variance_share: float | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self._marginal = as_distribution("RandomField: marginal", marginal)
        labels = labels_of(points)
        marginal_labels = parameter_labels_of(self._marginal)
        if is_reordering(marginal_labels, labels):
            raise ValueError(
                "RandomField: the marginal's parameters have the labels of points in another "
                "order. Put them in the order of points."
            )
        weights = in_order_of(weights, labels or marginal_labels)
        scaled = _scaled_points(points, in_order_of(correlation_length, labels_of(points, 1)))
        n_points = len(scaled)
        if self._marginal.shape not in ((), (n_points,)):
            raise ValueError(f"RandomField: marginal must be scalar or of shape ({n_points},).")
        if n_terms is not None and variance_share is not None:
            raise TypeError("RandomField takes n_terms= or variance_share=, not both.")
        if n_terms is not None:
            n_terms = checks.whole_number("n_terms", n_terms, 1, n_points)
        share = _DEFAULT_VARIANCE_SHARE if variance_share is None else variance_share
        share = checks.fraction("variance_share", share, one_allowed=True)
        weights = _positive("weights", 1.0 if weights is None else weights, n_points)
        correlation = (
            kernel if callable(kernel) else _KERNELS[checks.one_of("kernel", kernel, _KERNELS)]
        )

        eigenvalues, functions, self._weights = _eigenpairs(scaled, correlation, weights)
        if n_terms is None:
            n_terms = int(np.searchsorted(np.cumsum(eigenvalues), share - 1e-12)) + 1
        self._eigenvalues = eigenvalues[:n_terms]
        self._modes = functions[:, :n_terms] * np.sqrt(self._eigenvalues)

    @property
    def dimension(self) -> int:
        """The number of terms kept. Terms without variance are never kept."""
        return self._modes.shape[-1]

    @property
    def variance_share(self) -> float:
        """The share of the Gaussian field's variance that the terms hold."""
        return float(np.sum(self._eigenvalues))

    def from_normal(self, u: ArrayLike) -> Array:
        """The field's values at the n points, of shape (..., n).

        Args:
            u: The standard normal coefficients of the terms, of shape (..., dimension).
        """
        gaussian = jnp.matmul(as_float(u), as_float(self._modes).T, precision="highest")
        return self._marginal.from_normal(gaussian)

    def to_normal(self, x: ArrayLike) -> Array:
        """The coefficients of the field that is nearest to some given values.

        Args:
            x: Values at the n points, of shape (..., n).
        """
        projection = as_float(self._modes * self._weights[:, None] / self._eigenvalues[None])
        return jnp.matmul(self._marginal.to_normal(x), projection, precision="highest")

    def _native(self) -> RandomField:
        return with_marginal(self, for_sampling(self._marginal))

    def _is_valid(self) -> Array:
        return has_legal_parameters(self._marginal)

    def __repr__(self) -> str:
        return f"RandomField({self._marginal}, {len(self._modes)} points, {self.dimension} terms)"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self._marginal, self._modes, self._eigenvalues, self._weights), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        field = object.__new__(cls)
        field._marginal, field._modes, field._eigenvalues, field._weights = children
        return field


def marginal_of(field: RandomField) -> Distribution:
    """The distribution at each point."""
    return field._marginal


def with_marginal(field: RandomField, marginal: Distribution) -> RandomField:
    """The same Gaussian field, mapped to another marginal."""
    _, *expansion = field.tree_flatten()[0]
    return field.tree_unflatten(None, (marginal, *expansion))


def n_points_of(field: RandomField) -> int:
    """The length of its value."""
    return len(field._modes)


def _scaled_points(points: Any, correlation_length: Any) -> np.ndarray:
    if checks.is_traced((points, correlation_length)):
        raise TypeError("RandomField: points and correlation_length cannot be traced.")
    points = np.asarray(points, np.float64)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.size == 0 or not np.isfinite(points).all():
        raise ValueError("RandomField: points must be finite, of shape (n,) or (n, n_coordinates).")
    if len(points) > _MAX_POINTS:
        raise ValueError(
            f"RandomField: {len(points):,} points need {32 * len(points) ** 2 / 1e9:,.0f} GB. "
            f"Use at most {_MAX_POINTS:,}, and interpolate inside g."
        )
    return points / _positive("correlation_length", correlation_length, points.shape[1])


def _positive(name: str, value: object, length: int) -> np.ndarray:
    array = np.asarray(value, np.float64)
    if array.shape not in ((), (length,)) or not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"RandomField: {name} must be one positive number or {length} of them.")
    return np.broadcast_to(array, (length,))


def _eigenpairs(
    points: np.ndarray, correlation: Correlation, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nyström's method: eigenvalues that sum to 1, eigenfunctions, and the weights used."""
    from scipy.spatial.distance import cdist

    matrix = np.asarray(correlation(cdist(points, points)), np.float64)
    if (
        matrix.shape != (len(points),) * 2
        or not np.isfinite(matrix).all()
        or not np.allclose(np.diag(matrix), 1)
    ):
        raise ValueError("RandomField: kernel must map distances to correlations, and 0 to 1.")
    # A symmetric domain has equal eigenvalues, whose vectors rounding would choose. A fixed, tiny
    # unevenness chooses instead, and likewise the signs, so that u means the same everywhere.
    uneven = np.sin(1.0 + np.arange(len(points)) ** 2)
    weights = weights * (1 + 1e-5 * uneven)
    weights /= weights.sum()
    roots = np.sqrt(weights)
    eigenvalues, vectors = np.linalg.eigh(roots[:, None] * matrix * roots)
    if eigenvalues[0] < -1e-8:
        raise ValueError("RandomField: kernel is not positive definite on these points.")
    kept = np.flatnonzero(eigenvalues > 1e-13)[::-1]
    vectors = vectors[:, kept] * np.where(uneven @ vectors[:, kept] < 0, -1, 1)
    return eigenvalues[kept], vectors / roots[:, None], weights
