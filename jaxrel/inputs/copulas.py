"""Copulas as the user gives them, and as maps between independent and dependent normal scores."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.parameters import as_float
from jaxrel_kernels import log_concave, student, tables
from jaxrel_kernels.fusion import computed_once
from jaxrel_kernels.tables import Table

CorrelationSpec = Mapping[tuple[Any, Any], ArrayLike] | ArrayLike | list[list[float]]


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianCopula:
    """Dependence in which the inputs' normal scores are jointly normal.

    An input's normal score is Φ⁻¹(F(x)). Pass the copula to `Problem` as `copula=`. For Pearson's
    correlations of the physical inputs, use `Problem(correlation=)` instead.

    Args:
        correlation: A dict of pairs or a matrix, in the form of `Problem(correlation=)`.
        rank: "spearman" or "kendall", if the numbers are rank correlations of the inputs. By
            default they are the correlations of the normal scores.
    """

    correlation: CorrelationSpec
    rank: Literal["spearman", "kendall"] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.rank is not None:
            checks.one_of("rank", self.rank, ("spearman", "kendall"))


@dataclasses.dataclass(frozen=True, eq=False)
class StudentTCopula:
    """Dependence in which extremes tend to come together, even at zero correlation.

    Pass it to `Problem` as `copula=`.

    Args:
        correlation: A dict of pairs or a matrix, in the form of `Problem(correlation=)`. Inputs
            that no pair names stay independent.
        degrees_of_freedom: At least 1. The fewer there are, the stronger the dependence in the
            tails.
        rank: "kendall", if the numbers are Kendall's rank correlations of the inputs. By default
            they are the copula's own parameters.
    """

    correlation: CorrelationSpec
    degrees_of_freedom: ArrayLike
    rank: Literal["kendall"] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.rank is not None:  # Spearman's has no closed form under this copula.
            checks.one_of("rank, for a StudentTCopula,", self.rank, ("kendall",))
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

    factor: Array | np.ndarray  # lower Cholesky factor of the correlation matrix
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
        members = u.at[np.array(self.members)]
        return members.set(transform(members.get(unique_indices=True)), unique_indices=True)

    def _couple(self, u: Array) -> Array:
        if self.freedom is None:
            return jnp.matmul(self.factor, u, precision="highest")
        # Given those before it, each coordinate of a t vector is a scaled t with one more degree
        # of freedom. As angles, t = √ν sinh(y), the scale is the product of the earlier cosh(y).
        freedoms = self._conditional_freedoms()
        angles = _angles_at(freedoms, u)
        return _scores_at(freedoms[0], _mixed(self.factor, angles))

    def _decouple(self, scores: Array) -> Array:
        if self.freedom is None:
            return solve_triangular(self.factor, scores, lower=True)
        freedoms = self._conditional_freedoms()
        angles = _angles_at(freedoms[0], scores)
        spherical = solve_triangular(self.factor, jnp.sinh(angles), lower=True)
        earlier = jnp.pad(jnp.cumsum(spherical**2)[:-1], (1, 0))
        angles = jnp.arcsinh(spherical / jnp.sqrt(1 + earlier))
        return _scores_at(freedoms, angles)

    def _conditional_freedoms(self) -> Array:
        return as_float(self.freedom) + jnp.arange(len(self.members), dtype=float)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TabulatedCoupling:
    """A Student's t copula for batches, with its two maps that have no closed form in tables."""

    factor: Array | np.ndarray
    freedom: Array
    angles: Table  # of each member, by its independent score
    scores: Table  # by `_rough_score`
    members: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, coupling: Coupling) -> Self:
        """For one that has a `freedom`."""
        freedoms = coupling._conditional_freedoms()
        angles, scores = _tables_for(freedoms)
        return cls(coupling.factor, freedoms[0], angles, scores, coupling.members)

    def couple(self, columns: Array) -> Array:
        """`Coupling.couple` for points (dimension, n) along the last axis."""
        members = np.array(self.members)
        is_whole = len(members) == len(columns)
        own = computed_once(lambda: columns if is_whole else columns[members])
        angles = computed_once(lambda: self.angles.at(own))
        # With s = sinh y, the scale of each member is the product of the earlier √(1 + s²).
        sines = computed_once(lambda: jnp.sinh(angles))
        spherical = sines * _products_before(jnp.hypot(1.0, sines))
        mixed = jnp.matmul(self.factor, spherical, precision="highest")
        rough = computed_once(lambda: _rough_score(self.freedom, mixed))
        scores = computed_once(lambda: self.scores.at(rough))
        return scores if is_whole else columns.at[members].set(scores, unique_indices=True)


@jax.jit
def _tables_for(freedoms: Array) -> tuple[Table, Table]:
    nodes = as_float(tables.nodes())
    by_member = jnp.broadcast_to(nodes, (len(freedoms), len(nodes)))
    # The angle whose rough score is each node: arccosh of exp(node²/2ν).
    log_cosines = nodes**2 / (2 * freedoms[0])
    angles = jnp.sign(nodes) * (log_cosines + jnp.log1p(jnp.sqrt(-jnp.expm1(-2 * log_cosines))))
    scores = _scores_at(freedoms[0], angles)
    return Table.of(_angles_at(freedoms[:, None], by_member)), Table.of(scores[None])


def _rough_score(freedom: Array, sines: Array) -> Array:
    """±√(ν·log(1 + t²/ν)), which is smooth in the true score and close to it."""
    size = jnp.abs(sines)
    is_large = size > 1e6  # The square may overflow.
    logs = jnp.log1p(jnp.where(is_large, size, size * size)) * jnp.where(is_large, 2, 1)
    return jnp.sign(sines) * jnp.sqrt(freedom * logs)


def _products_before(rows: Array) -> Array:
    """Row i is the product of the rows before it."""

    def with_row(product: Array, row: Array) -> tuple[Array, Array]:
        return product * row, product

    return jax.lax.scan(with_row, jnp.ones_like(rows[0]), rows)[1]


def _angles_at(freedoms: Array, scores: Array) -> Array:
    guess = student.first_guess(freedoms, scores)
    return log_concave.quantile(Partial(student.log_density, freedoms), scores, guess)


def _scores_at(freedoms: Array, angles: Array) -> Array:
    return log_concave.normal_score(Partial(student.log_density, freedoms), angles)


def _mixed(factor: ArrayLike, angles: Array) -> Array:
    log_scales = jnp.cumsum(student.log_cosh(angles)) - student.log_cosh(angles)
    spherical = jnp.sinh(angles) * jnp.exp(log_scales)
    return jnp.arcsinh(jnp.matmul(factor, spherical, precision="highest"))
