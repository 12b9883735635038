"""Orthonormal polynomials, and their products."""

import functools
import math

import jax.numpy as jnp
from jax import Array


def hermite(x: Array, degree: int) -> Array:
    """(degree + 1, *x.shape): the polynomials orthonormal under the standard normal density."""
    table = [jnp.ones_like(x), x]
    for k in range(1, degree):
        table.append((x * table[k] - math.sqrt(k) * table[k - 1]) / math.sqrt(k + 1))
    return jnp.stack(table[: degree + 1])


def products(table: Array, indices: Array) -> Array:
    """(n, terms): a multivariate basis, for few variables.

    Args:
        table: (degree + 1, n, variables), each variable's polynomials.
        indices: (terms, variables), each term's degrees. A row with a negative one gives zeros.
    """
    degrees = jnp.arange(len(table), dtype=indices.dtype)[:, None, None]
    # Picking by a matrix product keeps the derivative from being a scatter.
    picks = (degrees == indices[None]).astype(table.dtype)
    factors = [
        jnp.matmul(table[:, :, j].T, picks[:, :, j], precision="highest")
        for j in range(indices.shape[1])
    ]
    return functools.reduce(jnp.multiply, factors)
