"""The principal curvatures of the limit state at a design point."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.model.batched import Model


def curvatures_at(
    model: Model, point: Array, value: Array, slope: Array, normal: Array, step: float | None
) -> tuple[Array, Array, Array]:
    """(dimension − 1,) in rising order, and the calls and NaNs that they took."""
    # The reflection that takes the first axis to the normal takes the others into the tangents.
    mirror = normal.at[0].add(jnp.where(normal[0] > 0, 1, -1).astype(normal.dtype))
    tangents = (jnp.eye(len(point)) - 2 * jnp.outer(mirror, mirror) / jnp.sum(mirror**2))[1:]
    if step is None:
        hessian = jnp.matmul(tangents, model.hessian(point), precision="highest")
        hessian = jnp.matmul(hessian, tangents.T, precision="highest")
        n_calls, n_nan = jnp.int32(1), jnp.int32(0)
    else:
        hessian, n_calls, n_nan = _differences(model, point, value, tangents * step**0.5)
        hessian /= step
    return jnp.linalg.eigvalsh(hessian / slope), n_calls, n_nan


def calls_for_curvatures(dimension: int, step: float | None) -> int:
    """At one point."""
    return 1 if step is None else dimension * (dimension - 1)


def _differences(model: Model, point: Array, value: Array, steps: Array) -> tuple[Array, ...]:
    def row(first: Array) -> tuple[Array, ...]:
        # A pair comes up twice, and the second time costs no call.
        offsets = steps + first[None]
        found = model.evaluate(point[None] + jnp.concatenate([offsets, -offsets]))
        counts = jax.tree.map(lambda x: x.sum(dtype=jnp.int32), (~found.was_free, found.is_nan))
        return found.values.reshape(2, -1).sum(axis=0) - 2 * value, *counts

    seconds, n_calls, n_nan = lax.map(row, steps)
    diagonal = jnp.diag(seconds) / 4
    hessian = (seconds - diagonal[None] - diagonal[:, None]) / 2
    return hessian, n_calls.sum(dtype=jnp.int32), n_nan.sum(dtype=jnp.int32)
