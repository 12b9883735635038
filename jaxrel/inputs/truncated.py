"""Any distribution, conditioned on an interval."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.checks import in_trace
from jaxrel.compiling.program import kept
from jaxrel.inputs.distribution import (
    Distribution,
    for_batches,
    has_atoms,
    has_legal_parameters,
    log_of_positive,
    require_same_edges,
)
from jaxrel.inputs.from_scipy import as_distribution
from jaxrel.inputs.labels import matched
from jaxrel.inputs.parameters import Parameter, Shape
from jaxrel.settings import float64
from jaxrel_kernels import tails

# Stands for an infinite normal score: no mass lies beyond it, and gradients stay finite.
_UNBOUNDED = 1e4


class _Masses(NamedTuple):
    """Probabilities before truncation, in terms of the two bounds."""

    log_below_low: Array
    log_below_high: Array
    log_above_low: Array
    log_above_high: Array
    log_inside: Array
    central_score: Array  # the u of the median before truncation; infinite if that is cut off

    @classmethod
    def around(cls, a: Array, b: Array) -> Self:
        """From the bounds' normal scores."""
        a, b, zero = _opaque((a, b, jnp.zeros_like(a)))
        log_inside = tails.log_mass(a, b)
        sides = (tails.log_mass(*ends) - log_inside for ends in ((a, zero), (zero, b)))
        central = jnp.where(
            a >= 0, -jnp.inf, jnp.where(b <= 0, jnp.inf, tails.from_log_tails(*sides))
        )
        return cls(
            log_below_low=tails.log_cdf(a),
            log_below_high=tails.log_cdf(b),
            log_above_low=tails.log_cdf(-a),
            log_above_high=tails.log_cdf(-b),
            log_inside=log_inside,
            central_score=jax.lax.stop_gradient(central),
        )


class Truncated(Distribution):
    """A distribution that is cut off at a lower bound, an upper bound, or both.

    The parameters of `dist` are those before the cut. The attributes `mean` and `std` are those
    after it.

    Args:
        dist: A continuous distribution, from jaxrel or SciPy.
        low: The lower bound, if there is one.
        high: The upper bound, if there is one.
        shape: The shape of an array of independent inputs. By default, that of the parameters.
    """

    _NATIVE = ("dist", "low", "high", "low_score", "high_score")

    def __init__(
        self,
        dist: Any,
        low: Parameter | None = None,
        high: Parameter | None = None,
        *,
        shape: Shape = None,
    ) -> None:
        dist = as_distribution("Truncated: dist", dist)
        if has_atoms(dist):
            raise TypeError(
                "Truncated: dist must be continuous. Use scipy.stats.rv_discrete(values=), or "
                "truncate the parts of a Mixture."
            )
        if low is None and high is None:
            raise TypeError("Truncated needs low=, high= or both.")
        bounds, self._row_labels, self._labels = matched(
            "Truncated", {"low": low, "high": high}, dist._row_labels, dist._labels
        )
        low = self._as_parameter("low", -np.inf if low is None else bounds["low"])
        high = self._as_parameter("high", np.inf if high is None else bounds["high"])
        self._given = {"dist": dist, "low": low, "high": high}
        self._shape = self._checked_shape(shape, [dist.shape, np.shape(low), np.shape(high)])
        self._require("low must be below high", lambda low, high: low < high, "low", "high")
        require_same_edges(self)
        if in_trace(self):
            return
        with float64():  # The numbers may be beyond float32's range or digits.
            is_valid = bool(self._is_valid())
        if not is_valid:
            raise ValueError(f"Truncated: {dist} has no probability between {low=!s}, {high=!s}.")

    def _native(self) -> Self:
        if "low_score" in self._given:
            return self
        dist = jax.tree.map(self._aligned, self._given["dist"]._native())
        low = self._aligned(self._given["low"])
        high = self._aligned(self._given["high"])

        def score(bound: Array) -> Array:
            bound = _opaque(jnp.broadcast_to(bound, self.shape))
            infinite = jnp.isinf(bound)
            inside = jnp.where(infinite, dist.from_normal(_opaque(jnp.zeros_like(bound))), bound)
            return jnp.clip(
                jnp.where(infinite, bound, dist.to_normal(inside)), -_UNBOUNDED, _UNBOUNDED
            )

        scores = score(low), score(high)
        parameters = dist, dist._supported(low, True), dist._supported(high, False), *scores
        return self._replaced(dict(zip(self._NATIVE, parameters, strict=True)))

    @kept()
    def _is_valid(self) -> Array:
        native = self._native().parameters
        is_ordered = jnp.all(native["low_score"] < native["high_score"])
        return has_legal_parameters(self._given["dist"]) & is_ordered

    def _moments(self) -> tuple[Array, Array]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(120)
        axes = (-1,) + (1,) * len(self.shape)
        x = self.from_normal(nodes.reshape(axes))
        shares = jnp.asarray((weights / weights.sum()).reshape(axes), x.dtype)
        mean = jnp.sum(shares * x, axis=0)
        return mean, jnp.sqrt(jnp.sum(shares * (x - mean[None]) ** 2, axis=0))

    def _has_endless_tail(self) -> Array | bool:
        is_endless = super()._has_endless_tail()
        return is_endless is not False and is_endless & jnp.isinf(self._given["high"])

    def _log_pdf(self, x: Array) -> Array:
        _, low, high, a, b = self._parameters
        density = self._given["dist"]._log_pdf(x) - tails.log_mass(a, b)
        return jnp.where((x < low) | (x > high), -jnp.inf, density)

    def _edges(self, side: int) -> Array:
        a, b = (score.ravel()[0] for score in self._parameters[3:])
        edges = jnp.clip(self._given["dist"]._edges(side), a, b)
        inside = tails.log_mass(a, b)
        scores = tails.from_log_tails(
            tails.log_mass(a, edges) - inside, tails.log_mass(edges, b) - inside
        )
        return jnp.clip(scores, -_UNBOUNDED, _UNBOUNDED)

    def _has_pathwise_derivative(self, name: str) -> bool:
        return not self._has_outcomes()

    def _supported(self, x: Array, upward: Array | bool) -> Array:
        return self._given["dist"]._supported(x, upward)

    def _for_batches(self) -> Self:
        plain = {name: leaf[..., None] for name, leaf in self._given.items() if name != "dist"}
        masses = _Masses.around(plain["low_score"], plain["high_score"])
        return self._replaced(plain | {"dist": for_batches(self._given["dist"]), "masses": masses})

    def _from_normal(self, u: Array) -> Array:
        dist: Distribution = self._given["dist"]
        _, low, high, a, b = self._parameters
        masses = self._given.get("masses") or _Masses.around(a, b)
        below = tails.log_cdf(u)
        above = tails.log_cdf(-u)
        # Φ(score) = Φ(a)·Φ(−u) + Φ(b)·Φ(u), or the same for the other tail if that is smaller.
        is_lower = u <= masses.central_score
        log_tail = tails.log_sum(
            jnp.where(is_lower, masses.log_below_low, masses.log_above_low) + above,
            jnp.where(is_lower, masses.log_below_high, masses.log_above_high) + below,
        )
        score = jnp.where(is_lower, 1, -1) * tails.lower_quantile(log_tail)

        # Next to a bound the score rounds to the bound's, so there we step from the bound.
        bound = jnp.where(u > 0, high, low)
        edge = jnp.where(u > 0, b, a)
        log_gap = masses.log_inside + jnp.where(u > 0, above, below) - tails.log_density(edge)
        near = _is_near(edge, jnp.exp(log_gap))
        edge = jnp.where(near, edge, 0)
        gap = jnp.where(u > 0, -1, 1) * jnp.exp(jnp.where(near, log_gap, -10))
        gap += edge * gap**2 / 2
        x, slope = _with_slope(dist._from_normal, jnp.where(near, edge + gap / 2, score))
        x = dist._supported(jnp.where(near, bound + gap * jnp.where(near, slope, 0), x), u <= 0)
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def _to_normal(self, x: Array) -> Array:
        dist: Distribution = self._given["dist"]
        _, low, high, a, b = self._parameters
        score = jnp.clip(dist._to_normal(x), -_UNBOUNDED, _UNBOUNDED)

        def log_mass_to(bound: Array, edge: Array, side: int) -> Array:
            near = _is_near(edge, jnp.abs(score - edge))
            bound = jnp.where(near, bound, x)
            middle, slope = _with_slope(dist._to_normal, (x + bound) / 2)
            midpoint_rule = tails.log_density(middle) + log_of_positive(side * (bound - x) * slope)
            exact = tails.log_mass(jnp.where(near, side * edge - 1, side * score), side * edge)
            return jnp.where(near, midpoint_rule, exact) - tails.log_mass(a, b)

        u = tails.from_log_tails(log_mass_to(low, a, -1), log_mass_to(high, b, 1))
        u = jnp.where((x <= low) | (score == -_UNBOUNDED), -jnp.inf, u)
        return jnp.where((x >= high) | (score == _UNBOUNDED), jnp.inf, u)


def _opaque(arrays: Any) -> Any:
    """XLA would move a broadcast through a long formula one step a pass, and then log an error."""
    return jax.lax.optimization_barrier(arrays)


def _is_near(edge: Array, gap: Array) -> Array:
    """Whether a second-order expansion about the bound is more accurate than subtraction."""
    close = gap * (1 + jnp.abs(edge)) < 2 * float(jnp.finfo(gap.dtype).eps) ** (1 / 3)
    return close & (jnp.abs(edge) < _UNBOUNDED)


def _with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))
