"""Copulas as the user gives them, and as maps between independent and dependent normal scores."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.distribution import as_float
from jaxrel_kernels import log_concave

CorrelationSpec = Mapping[tuple[Any, Any], ArrayLike] | ArrayLike | list[list[float]]


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianCopula:
    """The inputs' normal scores have this correlation, which is used as it is.

    Args:
        correlation: a dict of pairs, or a matrix, as for `Problem(correlation=)`.
    """

    correlation: CorrelationSpec


@dataclasses.dataclass(frozen=True, eq=False)
class StudentTCopula:
    """Like the Gaussian copula, but extremes tend to come together, even at zero correlation.

    Args:
        correlation: a matrix, or a dict of pairs. Inputs that no pair names stay independent.
        degrees_of_freedom: at least 1. The fewer, the stronger the dependence in the tails.
    """

    correlation: CorrelationSpec
    degrees_of_freedom: ArrayLike

    def __post_init__(self) -> None:
        if checks.is_traced(value := self.degrees_of_freedom):
            return
        if (
            np.ndim(value)
            or np.asarray(value).dtype.kind not in "iuf"
            or not 1 <= float(np.asarray(value)) < np.inf
        ):
            raise ValueError(f"degrees_of_freedom must be a number of at least 1; got {value!r}.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupling:
    """A copula ready to use, acting on some coordinates of standard normal space."""

    factor: Array  # lower Cholesky factor of the correlation matrix
    freedom: Array | None
    members: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def couple(self, u: Array) -> Array:
        """Dependent normal scores from the independent `u` (dimension,)."""
        return self._on_members(u, self._couple)

    def decouple(self, scores: Array) -> Array:
        """The inverse of `couple`."""
        return self._on_members(scores, self._decouple)

    def _on_members(self, u: Array, transform: Callable[[Array], Array]) -> Array:
        if len(self.members) == len(u):
            return transform(u)
        members = np.array(self.members)
        return u.at[members].set(transform(u[members]), unique_indices=True)

    def _couple(self, u: Array) -> Array:
        if self.freedom is None:
            return jnp.matmul(self.factor, u, precision="highest")
        # Given those before it, each coordinate of a t vector is a scaled t with one more degree
        # of freedom. As angles, t = √ν sinh(y), the scale is the product of the earlier cosh(y).
        freedoms = self._conditional_freedoms()
        guess = u / jnp.sqrt(freedoms) + u * jnp.abs(u) / (2 * freedoms)
        angles = log_concave.quantile(lambda y: -freedoms * _log_cosh(y), u, guess)
        log_scales = jnp.cumsum(_log_cosh(angles)) - _log_cosh(angles)
        spherical = jnp.sinh(angles) * jnp.exp(log_scales)
        angles = jnp.arcsinh(jnp.matmul(self.factor, spherical, precision="highest"))
        return log_concave.normal_score(lambda y: -freedoms[0] * _log_cosh(y), angles)

    def _decouple(self, scores: Array) -> Array:
        if self.freedom is None:
            return solve_triangular(self.factor, scores, lower=True)
        freedoms = self._conditional_freedoms()
        guess = scores / jnp.sqrt(freedoms[0]) + scores * jnp.abs(scores) / (2 * freedoms[0])
        angles = log_concave.quantile(lambda y: -freedoms[0] * _log_cosh(y), scores, guess)
        spherical = solve_triangular(self.factor, jnp.sinh(angles), lower=True)
        earlier = jnp.pad(jnp.cumsum(spherical**2)[:-1], (1, 0))
        angles = jnp.arcsinh(spherical / jnp.sqrt(1 + earlier))
        return log_concave.normal_score(lambda y: -freedoms * _log_cosh(y), angles)

    def _conditional_freedoms(self) -> Array:
        return as_float(self.freedom) + jnp.arange(len(self.members), dtype=float)


def _log_cosh(y: Array) -> Array:
    far = jnp.abs(y) > 20
    near = jnp.log1p(2 * jnp.sinh(jnp.where(far, 0, y) / 2) ** 2)
    return jnp.where(far, jnp.abs(y) - float(np.log(2)), near)
