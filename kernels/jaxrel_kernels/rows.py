"""Arithmetic on arrays that hold one point, chain or search in each row."""

import jax.numpy as jnp
from jax import Array


def where_rows(condition: Array, if_true: Array, if_false: Array | float) -> Array:
    """`jnp.where` along the leading axis."""
    return jnp.where(condition.reshape(-1, *[1] * (if_true.ndim - 1)), if_true, if_false)


def dot(left: Array, right: Array) -> Array:
    """Along the last axis."""
    return jnp.sum(left * right, axis=-1)
