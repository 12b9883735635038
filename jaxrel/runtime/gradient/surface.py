"""d log pf = −Σ wᵢ dg(uᵢ): a few weighted points that stand for the limit state."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.model.batched import BatchedModel
from jaxrel.model.problem import Problem
from jaxrel_kernels.batching import in_parts
from jaxrel_kernels.boundary import Window, window_at_zero
from jaxrel_kernels.fusion import row_sums, sums
from jaxrel_kernels.selection import take, thinned

# How many of a chain's samples are worth an independent one: for g, and for the slowest coordinate.
_CORRELATION = 3.0
_SLOWEST_CORRELATION = 20.0
_FEWEST_POINTS = 500
_MOST_POINTS = 2**15
_TEST_POINTS = 250
_TOLERANCE = 0.1
_STANDARD_ERRORS = 4.0


class BoundarySamples(NamedTuple):
    """A weighted sample of the region g ≤ `ceiling`. Empty rows have an infinite value."""

    points: Array
    values: Array
    log_weights: Array
    ceiling: Array


class Surface(NamedTuple):
    """Points in standard normal space, and their weights."""

    points: Array
    weights: Array
    is_smooth: Array  # If not, there is no derivative.
    columns: Array | None = None  # each point's component, if it is not of the system's value


@partial(jax.jit, static_argnames="from_chains")
def surface_of(problem: Problem, samples: BoundarySamples, *, from_chains: bool) -> Surface:
    """The limit state, as seen from a run's samples."""
    fails = samples.values <= 0
    heaviest = jnp.max(samples.log_weights, where=fails, initial=-jnp.inf)
    masses = jnp.where(samples.values < jnp.inf, jnp.exp(samples.log_weights - heaviest), 0)
    masses /= jnp.sum(jnp.where(fails, masses, 0))
    correlation = _CORRELATION if from_chains else 1.0
    window = window_at_zero(samples.values, masses, samples.ceiling, correlation)

    n_points = min(max(len(masses) // 4, _FEWEST_POINTS), _MOST_POINTS)
    points, weights = _thinned(samples.points, window.weights, n_points)
    failing = jnp.where(fails, masses, 0)
    jumps = window.has_gap | _misses_flux(
        problem,
        samples.points,
        failing,
        window,
        _thinned(points, weights, _TEST_POINTS),
        from_chains,
    )
    # Where every sample fails, pf is 1 and stays so.
    is_certain = jnp.all(fails | (masses == 0)) & (samples.ceiling == jnp.inf)
    return Surface(points, jnp.where(is_certain, 0, weights), is_certain | ~jumps)


@jax.jit
def log_pf_change(problem: Problem, surface: Surface) -> Array:
    """A number that has the derivatives of log pf with respect to the problem."""
    model = BatchedModel(problem, differentiable=True)
    if surface.columns is not None:
        margins = model.of_column(surface.columns).evaluate(surface.points).values
        return -jnp.sum(surface.weights * margins)
    # Recomputed on the way back, so that memory holds one part's temporaries only.
    values = jax.checkpoint(lambda points: model.evaluate(points).values)
    margins = in_parts(values, surface.points, model.points_at_once)
    return -jnp.sum(surface.weights * margins)


def _thinned(points: Array, weights: Array, n_points: int) -> tuple[Array, Array]:
    rows, weights = thinned(weights, min(n_points, len(weights)))
    return take(points, rows), weights


def _misses_flux(
    problem: Problem,
    points: Array,
    failing: Array,
    window: Window,
    probes: tuple[Array, Array],
    from_chains: bool,
) -> Array:
    """Whether failures get in by another way than through a smooth g = 0.

    Stretching standard normal space changes log pf at the rate E[|u|² − d | failure], whatever g
    is. The weights must give the same rate from g's slopes.
    """
    model = BatchedModel(problem)
    if (found := model.slopes(probes[0])) is None:
        return jnp.bool_(False)  # The derivative itself will say what JAX cannot do.
    stretched = model.continuous_coordinates.astype(points.dtype)[None]
    gradients = found[1]
    weights = probes[1]
    is_flat = jnp.mean(jnp.all(gradients == 0, axis=1), dtype=weights.dtype) > 0.5

    slopes = -row_sums(stretched * probes[0] * gradients)
    flux, weight = sums(weights * slopes, weights)
    scores = row_sums(stretched * (points**2 - 1))
    rate = jnp.sum(failing * scores)
    variance = (
        window.relative_variance * flux**2
        + _CORRELATION * jnp.sum((weights * (slopes - flux / weight)) ** 2)
        + (_SLOWEST_CORRELATION if from_chains else 1.0) * jnp.sum((failing * (scores - rate)) ** 2)
    )
    allowed = _TOLERANCE * jnp.abs(rate) + _STANDARD_ERRORS * jnp.sqrt(variance)
    return is_flat | (jnp.abs(flux - rate) > allowed)
