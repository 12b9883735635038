"""The Gaussian correlation that gives two inputs a wanted Pearson correlation.

By Mehler's formula, inputs whose scores have correlation r have Pearson correlation
Σ aₖ bₖ rᵏ, with a and b their standardised Hermite coefficients. Unlike a two-dimensional
quadrature, this stays accurate as r nears ±1.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.inputs.distribution import Distribution, element_of, has_outcomes
from jaxrel.inputs.from_scipy import Discrete
from jaxrel_kernels.tails import log_density

# A staircase's coefficients fall only as k^(−3/4).
_SMOOTH_ORDER = 128
_STAIRCASE_ORDER = 4096
_GRID_REACH = 12.0
_GRID_POINTS = 961
_MIXTURE_STEPS = 16_000  # A mixture may jump anywhere, so it is taken as a fine staircase.


def hermite_coefficients(distributions: list[Distribution]) -> Array:
    """(orders, scalars): the coefficients from order 1 on, for each scalar of each in turn."""
    has_steps = any(map(has_outcomes, distributions))
    n_orders = _STAIRCASE_ORDER if has_steps else _SMOOTH_ORDER
    blocks = [
        _of_staircase(each) if has_outcomes(each) else _of_smooth(each) for each in distributions
    ]
    return jnp.concatenate([jnp.pad(x, ((0, n_orders - len(x)), (0, 0))) for x in blocks], axis=1)


def pearson(products: Array, r: Array) -> Array:
    """The Pearson correlation of each pair, from `products` (orders, pairs) of coefficients."""
    total, _ = lax.scan(
        lambda total, row: ((total + row) * r, None), jnp.zeros_like(r), products, reverse=True
    )
    if len(products) < _STAIRCASE_ORDER:
        return total
    # Where two staircases jump together the terms fall as k^(−3/2); add the rest of such a series.
    odd, even = (products[len(products) // 2 + start :: 2].sum(axis=0) for start in (0, 1))
    rest = (even + jnp.where(r > 0, odd, -odd)) / (math.sqrt(2) - 1)
    x = jnp.maximum(-len(products) * jnp.log(jnp.maximum(jnp.abs(r), 0.5)), 1e-30)
    return total + rest * (jnp.exp(-x) - jnp.sqrt(math.pi * x) * lax.erfc(jnp.sqrt(x)))


def gaussian_correlation(products: Array, wanted: Array) -> Array:
    """The r that gives each pair the `wanted` Pearson correlation; NaN where none does."""

    def solve(residual: Callable[[Array], Array], start: Array) -> Array:
        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            beyond = residual(middle) > 0
            return jnp.where(beyond, bracket[0], middle), jnp.where(beyond, middle, bracket[1])

        ones = jnp.ones_like(start)
        low, high = lax.fori_loop(0, jnp.finfo(start.dtype).nmant, bisect, (-ones, ones))
        return jnp.where((low > -1) & (high < 1), low, jnp.nan)

    return lax.custom_root(
        lambda r: pearson(products, r) - wanted,
        lax.stop_gradient(wanted),
        solve,
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )


@jax.jit
def _of_smooth(distribution: Distribution) -> Array:
    grid = jnp.linspace(-_GRID_REACH, _GRID_REACH, _GRID_POINTS)
    x = distribution.from_normal(grid.reshape(-1, *(1,) * len(distribution.shape)))
    x = x.reshape(len(grid), -1)
    weights = jnp.exp(log_density(grid))
    weights /= weights.sum()
    x -= jnp.matmul(weights, x, precision="highest")[None]
    coefficients = _project(grid, weights, x, _SMOOTH_ORDER + 1)[1:]
    coefficients /= jnp.abs(coefficients[:1])  # So that squares neither overflow nor vanish.
    return coefficients / jnp.linalg.norm(coefficients, axis=0, keepdims=True)


@jax.jit
def _of_staircase(distribution: Distribution) -> Array:
    # A unit step at t has the coefficients φ(t) hₖ₋₁(t) / √k.
    if isinstance(distribution, Discrete):
        scores, jumps = distribution.steps()
    else:
        grid = jnp.linspace(-8, 8, _MIXTURE_STEPS + 1)
        scores = (grid[1:] + grid[:-1]) / 2
        jumps = jnp.diff(element_of(distribution, 0).from_normal(grid))
    sums = _project(scores, jnp.exp(log_density(scores)), jumps[:, None], _STAIRCASE_ORDER)
    roots = jnp.sqrt(jnp.arange(1, _STAIRCASE_ORDER + 1, dtype=float))[:, None]
    return sums / roots / distribution.std.reshape(1, -1)


def _project(nodes: Array, weights: Array, values: Array, n_orders: int) -> Array:
    """Σ weights · hₖ(nodes) · values for the first orthonormal Hermite polynomials hₖ."""

    def next_order(pair: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        following = (nodes * current - jnp.sqrt(order) * previous) / jnp.sqrt(order + 1)
        return (current, following), jnp.matmul(current, values, precision="highest")

    orders = jnp.arange(n_orders, dtype=nodes.dtype)
    return lax.scan(next_order, (jnp.zeros_like(weights), weights), orders)[1]
