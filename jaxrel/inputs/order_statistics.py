"""The largest and the smallest of several independent draws."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.program import kept
from jaxrel.inputs.distribution import (
    Distribution,
    has_legal_parameters,
    moments_by_quadrature,
    require_same_edges,
)
from jaxrel.inputs.from_scipy import as_distribution
from jaxrel.inputs.labels import matched
from jaxrel.inputs.parameters import Parameter, Shape, as_float
from jaxrel_kernels import tables, tails
from jaxrel_kernels.tables import Table


class _Extreme(Distribution):
    _NATIVE = ("dist", "n")
    _SIGN: ClassVar[int]  # +1 for the largest, −1 for the smallest

    def __init__(self, dist: Any, n: Parameter, *, shape: Shape = None) -> None:
        family = type(self).__name__
        dist = as_distribution(f"{family}: dist", dist)
        given, self._row_labels, self._labels = matched(
            family, {"n": n}, dist._row_labels, dist._labels
        )
        self._given = {"dist": dist, "n": self._as_parameter("n", given["n"])}
        self._shape = self._checked_shape(shape, [dist.shape, np.shape(self._given["n"])])
        self._require("n must be positive and finite", lambda n: (n > 0) & (n < np.inf), "n")
        require_same_edges(self)

    def _native(self) -> Self:
        dist = jax.tree.map(self._aligned, self._given["dist"]._native())
        return self._replaced({"dist": dist, "n": self._aligned(self._given["n"])})

    @kept()
    def _is_valid(self) -> Array:
        n = as_float(self._given["n"])
        return has_legal_parameters(self._given["dist"]) & jnp.all((n > 0) & (n < jnp.inf))

    def _moments(self) -> tuple[Array, Array]:
        return moments_by_quadrature(self)

    def _has_pathwise_derivative(self, name: str) -> bool:
        return not self._has_outcomes()

    def _supported(self, x: Array, upward: Array | bool) -> Array:
        return self._given["dist"]._supported(x, upward)

    def _for_batches(self) -> Self:
        n = self._given["n"][..., None]
        nodes = jnp.broadcast_to(as_float(tables.nodes()), (*n.shape[:-1], len(tables.nodes())))
        table = Table.of(self._to_power(nodes, 1 / n))
        return self._replaced({"dist": self._given["dist"]._for_batches(), "table": table})

    def _from_normal(self, u: Array) -> Array:
        table = self._given.get("table")
        score = table.at(u) if table else self._to_power(u, 1 / self._given["n"])
        return self._given["dist"]._from_normal(score)

    def _to_normal(self, x: Array) -> Array:
        lower, upper = self._scores_around(x)
        return tails.middle_score(lower, upper) if self._has_atoms() else upper

    def _scores_around(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self._given["dist"]._scores_around(x)
        return self._to_power(lower, self._given["n"]), self._to_power(upper, self._given["n"])

    def _edges(self, side: int) -> Array:
        return self._to_power(self._given["dist"]._edges(side), self._given["n"].ravel()[0])

    def _to_power(self, u: Array, power: Array) -> Array:
        """The score of Φ(u) to this power; for the smallest, the same in the other tail."""
        finite = self._SIGN * jnp.where(jnp.isinf(u), 0, u)
        score = tails.from_log_neg_log_cdf(tails.log_neg_log_cdf(finite) + jnp.log(power))
        return jnp.where(jnp.isinf(u), u, self._SIGN * score)


class Maximum(_Extreme):
    """The largest of `n` independent draws, such as the largest load in `n` years.

    Its distribution function is F(x)ⁿ.

    Args:
        dist: The distribution of one draw, from jaxrel or SciPy.
        n: The number of draws. It must be positive, and need not be whole.
        shape: The shape of an array of independent inputs. By default, that of the parameters.

    Examples:
        >>> import jaxrel as rel
        >>> fifty_years = rel.Maximum(rel.Gumbel(loc=20.0, scale=2.0), 50)
        >>> print(f"{fifty_years.ppf(0.5):.1f}")
        28.6
    """

    _SIGN = 1


class Minimum(_Extreme):
    """The smallest of `n` independent draws, such as the strength of a chain of `n` links.

    Its distribution function is 1 − (1 − F(x))ⁿ.

    Args:
        dist: The distribution of one draw, from jaxrel or SciPy.
        n: The number of draws. It must be positive, and need not be whole.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _SIGN = -1
