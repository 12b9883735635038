"""The inverse of a result's curve P(g ≤ b)."""

from __future__ import annotations

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.parameters import as_float

# Each round tries this many values of b, and keeps the interval that holds the answer.
_N_TRIED = 129
_N_ROUNDS = 4


class HasQuantiles(abc.ABC):
    """For a result that has the distribution function of g."""

    log_pf: Array

    @abc.abstractmethod
    def cdf(self, b: ArrayLike) -> Array:
        """P(g ≤ b)."""

    @abc.abstractmethod
    def cdf_interval(self, b: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """A band for that."""

    @abc.abstractmethod
    def _values_seen(self) -> Array:
        """Values of g, among them the lowest and the highest that the curve covers."""

    def quantile(self, probability: ArrayLike) -> Array:
        """The b with P(g ≤ b) = `probability`, elementwise. It is NaN beyond what the run covered.

        So g − b would have that pf. For g = limit − response, the limit that gives it is limit − b.

        Args:
            probability: Values of P(g ≤ b).
        """
        return self._inverse(self.cdf, probability)

    def quantile_interval(self, probability: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval (low, high) for `quantile`. An end beyond the curve is NaN.

        Args:
            probability: Values of P(g ≤ b).
            level: The confidence level.
        """
        high, low = (
            self._inverse(lambda b, end=end: self.cdf_interval(b, level)[end], probability)  # type: ignore[misc]
            for end in (0, 1)
        )
        return low, high

    def _inverse(self, curve: Callable[[Array], Array], probability: ArrayLike) -> Array:
        if self.log_pf.ndim:
            raise TypeError("quantile is for one run. For many, use jax.vmap.")
        wanted = as_float(probability)
        if not checks.is_traced(wanted) and not np.all((wanted > 0) & (wanted < 1)):
            raise ValueError(f"probability must lie between 0 and 1; got {probability!r}.")
        seen = as_float(self._values_seen())
        seen = jnp.where(jnp.isfinite(seen), seen, jnp.nan)
        flat = wanted.reshape(-1, 1)
        ends = jnp.broadcast_to(jnp.stack([jnp.nanmin(seen), jnp.nanmax(seen)]), (len(flat), 2))
        at_ends = curve(ends)
        for _ in range(_N_ROUNDS):
            tried = _between(ends)
            ends = _narrowed(tried, curve(tried), flat)
        is_covered = (at_ends[:, :1] <= flat) & (flat <= at_ends[:, 1:])
        return jnp.where(is_covered, ends[:, 1:], jnp.nan).reshape(wanted.shape)


@jax.jit
def _between(ends: Array) -> Array:
    return jnp.linspace(ends[:, 0], ends[:, 1], _N_TRIED, axis=1)


@jax.jit
def _narrowed(tried: Array, probabilities: Array, wanted: Array) -> Array:
    above = jnp.maximum(jnp.argmax(probabilities >= wanted, axis=1), 1)
    return jnp.take_along_axis(tried, jnp.stack([above - 1, above], axis=1), axis=1)
