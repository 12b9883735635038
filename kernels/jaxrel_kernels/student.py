"""Student's t law as one of angles y, with t = √ν sinh(y), whose density is log-concave."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.jit
def log_density(freedoms: Array, angles: Array) -> Array:
    """Up to a constant."""
    return -freedoms * log_cosh(angles)


def first_guess(freedoms: Array, scores: Array) -> Array:
    """At the angles of these normal scores, from the outer side."""
    return scores / jnp.sqrt(freedoms) + scores * jnp.abs(scores) / (2 * freedoms)


def log_cosh(y: Array) -> Array:
    """Without overflow, and accurate near 0."""
    far = jnp.abs(y) > 20
    near = jnp.log1p(2 * jnp.sinh(jnp.where(far, 0, y) / 2) ** 2)
    return jnp.where(far, jnp.abs(y) - float(np.log(2)), near)
