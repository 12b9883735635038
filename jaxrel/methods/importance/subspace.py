"""The few directions in which failures differ from the standard normal distribution.

They are the leading eigenvectors of the mean outer product of g's gradients at failures (Uribe,
Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation").
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.model.batched import BatchedModel
from jaxrel_kernels.selection import resampled, take

N_GRADIENTS = 100  # Each is a call. A failure region of a few percent of pf still gets some.
_POWER_STEPS = 4  # The basis need not be exact: any gives an unbiased estimate.
# A direction is left out if the gradients have less than this share of their length² in it.
_NEGLIGIBLE = 0.002
_ABOVE_NOISE = 1.5  # A finite sample of noise may pass the limit that holds for a large one.


def informed_subspace(
    model: BatchedModel, points: Array, weights: Array, n_effective: Array, rank: int
) -> tuple[tuple[Array, Array], int]:
    """A basis (dimension, rank) and which of its columns matter; and the calls that it took."""

    def from_points() -> tuple[Array, Array]:
        basis, moments = _leading(points * jnp.sqrt(weights)[:, None], rank)
        # Marchenko and Pastur's edge: the largest second moment that noise alone would give.
        noise = (1 + jnp.sqrt(points.shape[1] / n_effective)) ** 2
        return basis, (moments > _ABOVE_NOISE * noise).at[0].set(True)

    probes = take(points, resampled(weights, N_GRADIENTS, 0.5))
    found = model.slopes(probes) if model.continuous_coordinates.all() else None
    if found is None:
        return from_points(), 0
    gradients = found[1] / jnp.max(jnp.abs(found[1]), axis=1, keepdims=True)
    normals = gradients / jnp.linalg.norm(gradients, axis=1, keepdims=True)
    is_usable = jnp.isfinite(normals).all(axis=1, keepdims=True)

    def from_gradients() -> tuple[Array, Array]:
        basis, moments = _leading(jnp.where(is_usable, normals, 0), rank)
        return basis, moments > _NEGLIGIBLE * N_GRADIENTS

    is_smooth = is_usable.mean(dtype=float) > 0.5
    return lax.cond(is_smooth, from_gradients, from_points), N_GRADIENTS


def _leading(rows: Array, rank: int) -> tuple[Array, Array]:
    """The leading eigenvectors and eigenvalues of rowsᵀ · rows, by orthogonal iteration."""

    def product(left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision="highest")

    def improved(_: int, basis: Array) -> Array:
        return jnp.linalg.qr(product(rows.T, product(rows, basis)))[0]

    start = jnp.sin(jnp.arange(rows.shape[1] * rank, dtype=rows.dtype) ** 1.5).reshape(-1, rank)
    basis = lax.fori_loop(0, _POWER_STEPS, improved, start)
    projected = product(rows, basis)
    moments, rotation = jnp.linalg.eigh(product(projected.T, projected))
    return product(basis, rotation[:, ::-1]), moments[::-1]
