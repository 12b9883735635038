"""Orthonormal polynomials, and their products."""

import functools
import operator
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

Table = TypeVar("Table", np.ndarray, Array)


def hermite_recurrence(degree: int) -> np.ndarray:
    """For `orthonormal`: the polynomials of the standard normal density."""
    return np.stack([np.zeros(degree), np.sqrt(np.arange(1, degree + 1))], axis=1)


def orthonormal(x: Table, recurrence: Array | np.ndarray, xp: ModuleType = jnp) -> Table:
    """(degree + 1, variables, n) at `x` (variables, n), by NumPy or `jax.numpy` as `xp`.

    `recurrence` (variables or 1, degree, 2) holds aₖ and bₖ₊₁ of
    bₖ₊₁ pₖ₊₁ = (x − aₖ) pₖ − bₖ pₖ₋₁.
    """
    table = [xp.ones_like(x)]
    for k in range(recurrence.shape[1]):
        raised = (x - recurrence[:, k, :1]) * table[k]
        if k:
            raised = raised - recurrence[:, k - 1, 1:] * table[k - 1]
        table.append(raised * (1 / recurrence[:, k, 1:]))
    return xp.stack(table)


def sparse_products(table: Table, variables: np.ndarray, degrees: np.ndarray) -> Table:
    """(terms, n): a basis whose terms each involve a few of any number of variables.

    Args:
        table: from `orthonormal`.
        variables, degrees: (terms, factors). A factor of degree 0 is 1.
    """
    rows = table.reshape(-1, table.shape[2])
    places = degrees * table.shape[1] + variables
    return functools.reduce(operator.mul, [rows[places[:, j]] for j in range(places.shape[1])])


def products(table: Array, degrees: Array) -> Array:
    """(terms, n): a basis of few variables, which is quick to differentiate.

    Args:
        table: from `orthonormal`.
        degrees: (terms, variables). A row with a negative one gives zeros.
    """
    each = jnp.arange(len(table), dtype=degrees.dtype)[None, None]
    # Picking by a matrix product keeps the derivative from being a scatter.
    picks = (degrees[:, :, None] == each).astype(table.dtype)
    factors = [
        jnp.matmul(picks[:, j], table[:, j], precision="highest") for j in range(degrees.shape[1])
    ]
    return functools.reduce(operator.mul, factors)
