"""A mixture's normal score at a value, and the inverse of that."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.inputs.distribution import (
    Distribution,
    columns_from_normal,
    for_batches,
    log_of_positive,
)
from jaxrel_kernels import tails
from jaxrel_kernels.fusion import computed_once
from jaxrel_kernels.selection import take

Part = Distribution | Array
"""A continuous law in its native form, or a constant."""

# A sampler interpolates between each part's quantiles at these scores, to 0.0005 in the score.
_NODES = np.linspace(-13, 13, 1024)


def mixed_score(parts: list[Part], weights: Array, x: Array, *, is_inclusive: bool = True) -> Array:
    """The normal score of P(X ≤ x), or of P(X < x). The `weights` sum to 1."""
    below: list[Array] = []
    above: list[Array] = []
    for part, weight in zip(parts, weights, strict=True):
        if isinstance(part, Distribution):
            score = lax.stop_gradient(part.to_normal(x))
            median = lax.stop_gradient(part.from_normal(0.0))
            is_inside = ~jnp.isinf(score)
            inside = part.to_normal(jnp.where(is_inside, x, median))
        else:
            score = jnp.where((x >= part) if is_inclusive else (x > part), jnp.inf, -jnp.inf)
            is_inside = jnp.isnan(x)
            inside = 0 * x
        for side, terms in ((1, below), (-1, above)):
            outside = jnp.where(side * score > 0, 0, -jnp.inf)
            log_tail = jnp.where(is_inside, tails.log_cdf(side * inside), outside)
            terms.append(log_of_positive(weight) + log_tail)
    return tails.from_log_tails(log_sum(below), log_sum(above))


def log_sum(terms: list[Array]) -> Array:
    """Of arrays of one shape. Its derivatives are finite where all are −inf."""
    peak = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + log_of_positive(functools.reduce(jnp.add, (jnp.exp(x - peak) for x in terms)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Solved:
    """The quantiles of several continuous parts, exactly."""

    parts: list[Any]
    weights: Array

    def __call__(self, u: Array) -> Array:
        own = lax.stop_gradient(jnp.stack([part.from_normal(u) for part in self.parts]))
        low = own.min(axis=0)
        high = own.max(axis=0)
        finite = jnp.where(jnp.isinf(u), 0, u)
        x = lax.custom_root(
            lambda x: mixed_score(self.parts, self.weights, x) - finite,
            low,
            lambda excess, _: _least_with(lambda x: excess(x) >= 0, low, high),
            lambda linear, y: y / linear(jnp.ones_like(y)),
        )
        return jnp.where(jnp.isfinite(u), x, jnp.where(u > 0, high, low))


def _least_with(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least float from `low` to `high` for which a rising condition holds.

    Halving the count of floats between the two takes as many steps as they have bits.
    """
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")

    def flipped(bits: Array) -> Array:
        """Between a float's bits and its place in the order of floats."""
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    def as_value(place: Array) -> Array:
        return lax.bitcast_convert_type(flipped(place), low.dtype)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = bracket
        middle = (first >> 1) + (last >> 1) + (first & last & 1)
        is_beyond = holds(as_value(middle)) | (first == last)
        return jnp.where(is_beyond, first, middle + 1), jnp.where(is_beyond, middle, last)

    first, last = (flipped(lax.bitcast_convert_type(end, integer)) for end in (low, high))
    return as_value(lax.fori_loop(0, 8 * integer.itemsize, halve, (first, last))[1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Interpolated:
    """The same for batches. The nodes are the parts' own, so a gap between parts stays empty."""

    scores: Array
    values: Array

    @classmethod
    def of(cls, parts: list[Any], weights: Array) -> Self:
        values = jnp.sort(jnp.concatenate([part.from_normal(_NODES) for part in parts]))
        largest = jnp.finfo(values.dtype).max / 2
        values = jnp.clip(values, -largest, largest)
        scores = jnp.clip(mixed_score(parts, weights, values), -40, 40)
        return cls(lax.cummax(scores), values)

    def __call__(self, u: Array) -> Array:
        last = len(self.scores) - 2

        def cells() -> Array:
            cell = jnp.zeros(u.shape, jnp.int32)
            for bit in reversed(range(last.bit_length())):
                further = jnp.minimum(cell + 2**bit, last)
                cell = jnp.where(take(self.scores, further) < u, further, cell)
            return cell

        cell = computed_once(cells)
        left, right = (take(self.scores, cell + step) for step in (0, 1))
        low, high = (take(self.values, cell + step) for step in (0, 1))
        share = jnp.clip((u - left) / jnp.where(right > left, right - left, 1), 0, 1)
        return low + share * (high - low)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Single:
    """The quantiles of a lone continuous part, for batches."""

    columns: Distribution

    def __call__(self, u: Array) -> Array:
        scores = computed_once(lambda: u.ravel())
        return columns_from_normal(self.columns, scores).reshape(u.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MixedQuantiles:
    """A mixture's `from_normal`: that of its continuous parts, with the constants let in."""

    continuous: Callable[[Array], Array] | None
    continuous_weight: Array
    atoms: list[tuple[Array, Array, Array, Array]]  # the value, its weight, and its two scores

    @classmethod
    def of(cls, parts: list[Part], weights: Array, *, is_for_batches: bool) -> Self:
        """The `weights` sum to 1."""
        below = functools.partial(mixed_score, parts, weights, is_inclusive=False)
        atoms = [
            (part, weight, below(part), mixed_score(parts, weights, part))
            for part, weight in zip(parts, weights, strict=True)
            if not isinstance(part, Distribution)
        ]
        is_law = np.array([isinstance(part, Distribution) for part in parts])
        laws = [part for part in parts if isinstance(part, Distribution)]
        total = weights[is_law].sum()
        continuous: Any = None
        if len(laws) > 1:
            continuous = (_Interpolated.of if is_for_batches else _Solved)(
                laws, weights[is_law] / total
            )
        elif laws and is_for_batches:
            columns = jax.tree.map(jnp.asarray, for_batches(laws[0]))
            continuous = _Single(columns)
        elif laws:
            continuous = jax.tree_util.Partial(Distribution.from_normal, laws[0])
        return cls(continuous, total, atoms)

    def __call__(self, u: Array) -> Array:
        if self.continuous is None:
            least = functools.reduce(jnp.minimum, (atom[0] for atom in self.atoms))
            reached = (jnp.where(u > lower, value, least) for value, _, lower, _ in self.atoms)
            return functools.reduce(jnp.maximum, reached)
        x = self.continuous(self._among_continuous(u) if self.atoms else u)
        for value, weight, lower, upper in self.atoms:
            x = jnp.where((lower <= u) & (u <= upper) & (weight > 0), value, x)
        return x

    def _among_continuous(self, u: Array) -> Array:
        """The score that is left when the constants further out in u's tail are taken away."""
        finite = jnp.where(jnp.isinf(u), 0, u)
        beyond = sum(
            jnp.where(jnp.where(u > 0, lower > u, upper < u), weight, 0)
            for _, weight, lower, upper in self.atoms
        )
        eps = jnp.finfo(u.dtype).eps
        log_tail = tails.log_cdf(-tails.magnitude(finite))
        share_left = jnp.maximum(1 - beyond * jnp.exp(jnp.where(beyond > 0, -log_tail, 0)), eps)
        log_tail += jnp.log(share_left / self.continuous_weight)
        score = jnp.where(u > 0, -1, 1) * tails.from_log_cdf(jnp.minimum(log_tail, -eps))
        return jnp.where(jnp.isinf(u), u, score)
