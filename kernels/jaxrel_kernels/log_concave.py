"""Normal scores and quantiles of log-concave densities, by quadrature in logarithms.

The logarithm of a gamma variable and the logit of a beta variable have such densities. Unlike
JAX's incomplete gamma and beta functions, this never underflows, stays accurate for large shape
parameters in float32, and is differentiable in all of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrel_kernels.tails import from_log_cdf, log_cdf, log_one_minus_exp, magnitude

LogDensity = Callable[[Array], Array]
"""Elementwise and concave, up to a constant, with its maximum at 0.

It is a `jax.tree_util.Partial`, so that the quadrature is traced once however often it is used.
"""

_MAX_NEWTON_STEPS = 60


def normal_score(log_density: LogDensity, y: Array) -> Array:
    """The u with Φ(u) = P(Y ≤ y)."""
    side = jnp.where(y > 0, 1, -1).astype(y.dtype)
    log_tail = _log_mass_beyond(log_density, y, side) - _log_total_mass(log_density, y.dtype)
    return -side * from_log_cdf(log_tail)


@jax.custom_jvp
@jax.jit
def quantile(log_density: LogDensity, u: Array, guess: Array) -> Array:
    """The y with P(Y ≤ y) = Φ(u), by Newton's method on the logarithm of the smaller tail."""
    log_total = _log_total_mass(log_density, u.dtype)
    target = log_cdf(-magnitude(u))
    # Convergence is quadratic, so the step after one of this size is lost in rounding.
    tolerance = jnp.finfo(u.dtype).eps ** 0.5 * (1 - target)

    def newton(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, _, n_steps = search
        excess = _log_tail(log_density, log_total, y, u > 0) - target
        # The slope is a difference of logarithms that may be huge; far out it equals theirs.
        steepness = jnp.abs(_slope(log_density, y))
        hazard = jnp.exp(log_density(y) - log_total - excess - target)
        change = excess / jnp.where(excess + target < -1e3, steepness, hazard)
        y = y + jnp.where(u > 0, change, -change)
        return y, jnp.any(jnp.abs(excess) > tolerance), n_steps + 1

    return lax.while_loop(
        lambda search: search[1] & (search[2] < _MAX_NEWTON_STEPS),
        newton,
        (guess, jnp.bool_(True), jnp.int32(0)),
    )[0]


@partial(quantile.defjvp, symbolic_zeros=True)
def _with_change(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """By implicit differentiation. Unlike `lax.custom_root`, it traces only what is asked for."""
    log_density, u, _ = primals
    density_change, u_change, _ = tangents
    y = quantile(*primals)

    def log_tail(log_density: LogDensity, y: Array) -> Array:
        return _log_tail(log_density, _log_total_mass(log_density, u.dtype), y, u > 0)

    gap = jnp.zeros_like(y)
    if not _is_zero(u_change):
        gap += jax.jvp(lambda u: log_cdf(-magnitude(u)), (u,), (u_change,))[1]
    if not all(map(_is_zero, jax.tree.leaves(density_change))):
        change = jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype) if _is_zero(x) else x, density_change
        )
        gap -= jax.jvp(lambda density: log_tail(density, y), (log_density,), (change,))[1]
    return y, gap * (1 / _slope(partial(log_tail, log_density), y))


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero)


def _log_tail(log_density: LogDensity, log_total: Array, y: Array, is_upper: Array) -> Array:
    """log P(Y > y), or log P(Y ≤ y)."""
    side = jnp.where(y > 0, 1, -1).astype(y.dtype)
    outward = _log_mass_beyond(log_density, y, side) - log_total
    same = (y > 0) == is_upper
    return jnp.where(same, outward, log_one_minus_exp(jnp.where(same, -1, outward)))


def _slope(function: LogDensity, y: Array) -> Array:
    return jax.jvp(function, (y,), (jnp.ones_like(y),))[1]


@partial(jax.jit, static_argnums=1)
def _log_total_mass(log_density: LogDensity, dtype: np.dtype) -> Array:
    mode = jnp.zeros_like(log_density(jnp.zeros((), dtype)))
    left, right = jax.vmap(lambda side: _log_mass_beyond(log_density, mode, side))(
        jnp.array([-1, 1], dtype)
    )
    return jnp.logaddexp(left, right)


@jax.jit
def _log_mass_beyond(log_density: LogDensity, y: Array, side: Array) -> Array:
    """The log of the integral from y away from the mode, by a double-exponential rule."""
    spacing = 0.08 if y.dtype == jnp.float64 else 0.2
    grid = np.arange(-3.6, 8.0, spacing)
    nodes = np.exp(grid - np.exp(-grid))
    weights = spacing * nodes * (1 + np.exp(-grid))

    curvature = _slope(lambda point: _slope(log_density, point), y)
    rate = jnp.abs(_slope(log_density, y)) + jnp.sqrt(jnp.abs(curvature))
    length, peak = lax.stop_gradient((1 / rate, log_density(y)))

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] * jnp.exp(log_density(y + side * length * node[0]) - peak), None

    rule = jnp.asarray(np.stack([nodes, weights], axis=1), y.dtype)
    total, _ = lax.scan(add_node, jnp.zeros_like(peak), rule)
    return peak + jnp.log(total * length)
