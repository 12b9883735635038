"""Partial least squares for one response (PLS1)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_Triple = tuple[Array, Array, Array]


class Components(NamedTuple):
    """Latent components, one to a row. Those that the data does not support are zero."""

    weights: Array  # (components, d), orthonormal
    rotations: Array  # (components, d): scores are centred points times these
    slopes: Array  # (components,), of the response on each score

    @property
    def gradient(self) -> Array:
        """(d,): the regression coefficients of the original variables."""
        return jnp.sum(self.slopes[:, None] * self.rotations, axis=0)


def pls1(points: Array, values: Array, used: Array, n_components: int) -> Components:
    """The directions of greatest covariance with `values` (n,), among the rows that are `used`."""
    share = used.astype(values.dtype) / jnp.sum(used, dtype=values.dtype)
    points = jnp.where(used[:, None], points - jnp.sum(share[:, None] * points, axis=0)[None], 0)
    values = jnp.where(used, values - jnp.sum(share * values), 0)
    negligible = 1e-12 * jnp.linalg.norm(points) * jnp.linalg.norm(values)

    def dot(left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision="highest")

    def extract(carry: _Triple, index: Array) -> tuple[_Triple, _Triple]:
        # Scoring by the rotations is the same as deflating the points, and does not copy them.
        residuals, rotations, loads = carry
        weight = dot(residuals, points)
        norm = jnp.linalg.norm(weight)
        weight = jnp.where(norm > negligible, weight / norm, 0)
        rotation = weight - dot(dot(loads, weight), rotations)
        score = dot(points, rotation)
        squares = jnp.maximum(dot(score, score), jnp.finfo(score.dtype).tiny)
        slope = dot(score, residuals) / squares
        load = dot(score, points) / squares
        carry = (
            residuals - slope * score,
            rotations.at[index].set(rotation),
            loads.at[index].set(load),
        )
        return carry, (weight, rotation, slope)

    empty = jnp.zeros((n_components, points.shape[1]), points.dtype)
    return Components(*lax.scan(extract, (values, empty, empty), jnp.arange(n_components))[1])
