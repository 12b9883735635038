"""Stationary correlation functions."""

import jax.numpy as jnp
from jax import Array

# Stored surrogates hold positions in this list.
FAMILIES = ("squared_exponential", "matern52", "matern32", "white")


def squared_distances(left: Array, right: Array) -> Array:
    """(m, n), between the rows of `left` (m, d) and those of `right` (n, d)."""
    lengths = jnp.sum(left**2, axis=1)[:, None] + jnp.sum(right**2, axis=1)[None]
    return jnp.maximum(lengths - 2 * jnp.matmul(left, right.T, precision="highest"), 1e-20)


def correlation(left: Array, right: Array, family: Array) -> Array:
    """(m, n), for points in units of the length scales.

    `family` is a number in `FAMILIES`, and is traced so that one program serves them all.
    """
    squared = squared_distances(left, right)
    distance = jnp.sqrt(jnp.where(family == 1, 5.0, 3.0) * squared)
    matern = 1 + distance + jnp.where(family == 1, 1 / 3, 0.0) * distance**2
    factor = jnp.where(family == 0, 1, jnp.where(family == 3, 0, matern))
    return factor * jnp.exp(-jnp.minimum(jnp.where(family == 0, squared / 2, distance), 200))
