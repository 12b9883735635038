"""The conditional failure probability q(y), from its knots: values, integrals and their errors.

Functions here give logarithms. They work in positions, sign · y, along which q falls.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.from_scipy import Discrete
from jaxrel.inputs.parameters import as_float
from jaxrel_kernels import tails
from jaxrel_kernels.batching import on_cpu

INTERPOLATIONS = ("cubic", "upper", "lower")
INSIDE = "inside"
"""Like "cubic", which errs high beyond the range that was covered, but erring low there."""

LOG_ZERO = -1e4  # Stands for −inf, whose gradients would be NaN.
_LARGEST_SCORE = 13.0
_KNOTS_IN_A_PASS = 3


class Curve(NamedTuple):
    """Knots (levels, knots in each). A level's last knot was evaluated; the others are inferred.

    The first row is the start, repeated. Unused rows repeat the knot next to them.
    """

    position: Array
    log_q: Array
    log_variance: Array
    sign: Array  # ()


def grid_of(curve: Curve) -> Array:
    """The values of the variable that were evaluated."""
    return curve.sign[..., None] * curve.position[..., -1]


def log_q_at(curve: Curve, y: Array, interpolation: str) -> Array:
    """log q(y), elementwise."""
    position = curve.sign * y
    knots = curve.position.ravel()
    cell = jnp.searchsorted(knots, position, side="left") - 1
    log_q = _in_cells(curve, jnp.where(position == knots[0], 0, cell), position, interpolation)
    if interpolation == "upper":  # Evaluated points are exact.
        row = jnp.minimum(jnp.searchsorted(curve.position[:, -1], position), len(curve.log_q) - 1)
        log_q = jnp.where(curve.position[row, -1] == position, curve.log_q[row, -1], log_q)
    return jnp.where(jnp.isnan(y), jnp.nan, log_q)


def log_pf_for(curve: Curve, distribution: Any, interpolation: str) -> Array:
    """log ∫ q(y) f(y) dy, for each of the distribution's elements. A number is a fixed y."""
    if not isinstance(distribution, Distribution):
        return log_q_at(curve, as_float(distribution), interpolation)
    if isinstance(distribution, Discrete):
        atoms = distribution.atoms()
        edges = jnp.clip(distribution.edges(), -40, 40)
        terms = tails.log_mass(edges[:-1], edges[1:]) + log_q_at(curve, atoms, interpolation)
        return jnp.broadcast_to(jax.nn.logsumexp(terms), distribution.shape)

    # Each cell gets its exact probability, and q at its centre of probability. So the distribution
    # may be much narrower than a cell, or q much steeper than the distribution.
    def along_knots(x: Array) -> Array:
        return x.reshape(-1, *(1,) * len(distribution.shape))

    reach = along_knots(jnp.array([-_LARGEST_SCORE, _LARGEST_SCORE]))
    ends = lax.stop_gradient(distribution.from_normal(reach))
    y = jnp.clip(along_knots(curve.sign * curve.position), ends[:1], ends[1:])
    scores = jnp.clip(curve.sign * distribution.to_normal(y), -_LARGEST_SCORE, _LARGEST_SCORE)
    padding = [(1, 1)] + [(0, 0)] * len(distribution.shape)
    edges = jnp.pad(scores, padding, constant_values=(-_LARGEST_SCORE, _LARGEST_SCORE))
    is_empty = edges[1:] - edges[:-1] <= 8 * jnp.finfo(edges.dtype).eps * (1 + jnp.abs(edges[1:]))
    left = jnp.where(is_empty, 0, edges[:-1])
    right = jnp.where(is_empty, 1, edges[1:])
    log_mass = tails.log_mass(left, right)
    mean = jnp.exp(tails.log_density(left) - log_mass) - jnp.exp(
        tails.log_density(right) - log_mass
    )
    centre = jnp.where(right - left < 0.05, (left + right) / 2, jnp.clip(mean, left, right))
    position = curve.sign * distribution.from_normal(curve.sign * centre)
    cells = along_knots(jnp.arange(-1, curve.position.size, dtype=jnp.int32))
    terms = log_mass + _in_cells(curve, cells, position, interpolation)
    return jax.nn.logsumexp(jnp.where(is_empty, LOG_ZERO, terms), axis=0)


def log_variance_of(functional: Callable[[Curve], Array], curve: Curve) -> Array:
    """The variance of a functional of log q, whose error grows by independent steps."""
    logs, linear = jax.linearize(lambda log_q: functional(curve._replace(log_q=log_q)), curve.log_q)
    if logs.ndim == 0:
        slopes = _slopes_of(linear, curve.log_q)
        steps = jnp.diff(jnp.pad(curve.log_variance.ravel(), (1, 0)))
        return jnp.sum(jnp.maximum(steps, 0) * lax.cumsum(slopes.ravel(), reverse=True) ** 2)

    # For many outputs, one forward pass for every few knots is cheaper, and errs slightly high.
    def from_stretch(span: tuple[Array, Array]) -> Array:
        return linear(jnp.sqrt(jnp.clip(curve.log_variance, *span) - span[0])) ** 2

    ends = lax.cummax(curve.log_variance.ravel()[::-_KNOTS_IN_A_PASS][::-1])
    return lax.map(from_stretch, (jnp.pad(ends[:-1], (1, 0)), ends)).sum(axis=0)


def _slopes_of(linear: Callable[[Array], Array], log_q: Array) -> Array:
    """Reverse mode would scatter floats, which an accelerator adds in no fixed order."""
    if on_cpu():
        return jax.linear_transpose(linear, log_q)(jnp.ones((), log_q.dtype))[0]
    knots = jnp.arange(log_q.size).reshape(log_q.shape)
    return lax.map(
        lambda knot: linear((knots == knot).astype(log_q.dtype)),
        knots.ravel(),
        batch_size=log_q.shape[-1],
    )


def _in_cells(curve: Curve, cell: Array, position: Array, interpolation: str) -> Array:
    """Cell i runs from knot i to knot i + 1; the first and last lie beyond the range."""
    knots = curve.position.ravel()
    logs = curve.log_q.ravel()
    index = jnp.clip(cell, 0, len(knots) - 2)
    if interpolation in ("upper", "lower"):
        row = (index + 1) // curve.position.shape[1]
        inner = curve.log_q[jnp.maximum(row - int(interpolation == "upper"), 0), -1]
    else:
        width, first, second = _hermite_ends(knots, logs)
        t = jnp.clip((position - knots[index]) / width[index], 0, 1)
        fall = (logs[1:] - logs[:-1])[index]
        bend = (first[index] - fall) * (1 - t) - (second[index] - fall) * t
        inner = logs[index] + t * (fall + (1 - t) * bend)
    before, after = (0, logs[-1]) if interpolation in ("cubic", "upper") else (logs[0], LOG_ZERO)
    return jnp.where(cell < 0, before, jnp.where(cell >= len(knots) - 1, after, inner))


def _hermite_ends(knots: Array, logs: Array) -> tuple[Array, Array, Array]:
    """Each cell's width, and the slopes at its ends times that width (Fritsch and Butland)."""
    is_open = knots[1:] > knots[:-1]
    width = jnp.where(is_open, knots[1:] - knots[:-1], 1)
    fall = logs[1:] - logs[:-1]

    def toward(shift: int) -> Array:
        other_width = jnp.roll(width, shift)
        other_fall = jnp.roll(fall, shift)
        has_neighbour = jnp.roll(is_open, shift).at[0 if shift > 0 else -1].set(False)
        other = jnp.where(has_neighbour, other_fall * (width / other_width), fall)
        weight = (1 + other_width / (width + other_width)) / 3
        # A weighted harmonic mean, which keeps the cubic monotone.
        falling = (fall < -1e-6) & (other < -1e-6)
        mixed = jnp.where(falling, weight * other + (1 - weight) * fall, 1)
        return jnp.where(falling, fall * other / mixed, 0)

    return width, toward(1), toward(-1)
