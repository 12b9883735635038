"""The polynomials that a process varies about."""

from types import ModuleType
from typing import Literal, Self

import jax.numpy as jnp
import numpy as np

from jaxrel import checks
from jaxrel.record import Record
from jaxrel.surrogates.truncation import Terms, Truncation
from jaxrel_kernels.kriging import n_terms
from jaxrel_kernels.padding import padded
from jaxrel_kernels.polynomials import Table, hermite_recurrence, orthonormal, sparse_products

Trend = Literal["constant", "linear", "quadratic"]
TRENDS = ("constant", "linear", "quadratic")
# Spare points, beyond the trend's terms, that it takes to estimate a variance.
SPARE_POINTS = 3


def degree_for(trend: str) -> int:
    """The checked option."""
    return TRENDS.index(checks.one_of("trend", trend, TRENDS))


def affordable_degree(n_points: int, dimension: int, wanted: int) -> int:
    """The highest degree of trend, up to `wanted`, that this many points can support."""
    return sum(n_terms(dimension, k) + SPARE_POINTS <= n_points for k in range(1, wanted + 1))


class TrendBasis(Record):
    """Products of orthonormal polynomials, as in `chaos.Expansion`."""

    recurrence: np.ndarray
    variables: np.ndarray  # (terms, factors)
    degrees: np.ndarray
    is_used: np.ndarray  # (terms,); the others are padding

    @classmethod
    def complete(cls, dimension: int, degree: int, room_for: int = 0) -> Self:
        """All terms up to `degree`, in the shapes of a trend of degree `room_for`."""
        highest = max(degree, room_for)
        terms = Truncation(max(highest, 1)).terms(dimension)
        terms = terms.rows(terms.degrees.sum(axis=1) <= highest)
        return cls(
            recurrence=hermite_recurrence(max(highest, 1))[None],
            variables=terms.variables[:, : max(highest, 1)],
            degrees=terms.degrees[:, : max(highest, 1)],
            is_used=terms.degrees.sum(axis=1) <= degree,
        )

    @classmethod
    def chosen(cls, recurrence: np.ndarray, terms: Terms, capacity: int) -> Self:
        """These terms, with room for `capacity`."""
        return cls(
            recurrence=recurrence,
            variables=padded(terms.variables, capacity),
            degrees=padded(terms.degrees, capacity),
            is_used=np.arange(capacity) < len(terms.degrees),
        )

    @property
    def terms(self) -> Terms:
        """Those that are used."""
        return Terms(self.variables, self.degrees).rows(self.is_used)

    def at(self, features: Table, xp: ModuleType = jnp) -> Table:
        """(n, terms) at `features` (n, any), with zeros for the padding."""
        table = orthonormal(features.T, self.recurrence, xp)
        return xp.where(
            self.is_used[:, None], sparse_products(table, self.variables, self.degrees), 0
        ).T

    def trimmed(self) -> Self:
        """Without the NaN that pooling added."""
        is_known = ~np.isnan(self.recurrence[..., 0])
        recurrence = self.recurrence[is_known[:, 0]][:, is_known[0]]
        return type(self)(**vars(self) | {"recurrence": recurrence})
