"""From the searches' ends to distinct design points."""

import jax.numpy as jnp
from jax import Array

from jaxrel.methods.form.place import Place
from jaxrel.methods.form.search import SearchState
from jaxrel_kernels.rows import dot

_CLEARLY_NEARER = 0.02  # in β, and well above the tolerance to which a search converges


def does_origin_fail(state: SearchState, has_converged: Array) -> Array:
    """Where g crashed at the origin, the nearest design point's sign tells."""
    nearest = jnp.argmin(jnp.where(has_converged, state.place.distances, jnp.inf))
    is_beyond = has_converged[nearest] & (state.place.betas[nearest] < 0)
    return jnp.where(jnp.isnan(state.origin_value), is_beyond, state.origin_value <= 0)


def margins(place: Place) -> Array:
    """By how much another point must be nearer the origin for that to be beyond doubt."""
    return _CLEARLY_NEARER + 4 * place.gap_errors


def distinct(
    place: Place, has_converged: Array, side: Array, *, may_be_noisy: bool
) -> tuple[Place, Array]:
    """Sorted by distance, with the first of each cluster marked. A far side of a patch is not."""
    counts = has_converged & (side * place.betas > -margins(place))
    if may_be_noisy:
        place = _averaged(place, counts)
    order = jnp.argsort(jnp.where(counts, side * place.betas, jnp.inf))
    place = place.of_search(order)
    is_found = counts[order] & ~jnp.tril(place.coincide(), -1).any(axis=1)
    order = jnp.argsort(~is_found, stable=True)
    return place.of_search(order), is_found[order]


def _averaged(place: Place, counts: Array) -> Place:
    """Noisy searches that ended together pool what they found. The nearest would be biased."""
    weights = (place.coincide() & counts[None]).astype(float)
    weights /= weights.sum(axis=1, keepdims=True)
    betas = jnp.matmul(weights, jnp.where(counts, place.betas, 0), precision="highest")
    normals = jnp.where(counts[:, None], place.normals, 0)
    normals = jnp.matmul(weights, normals, precision="highest")
    normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
    values = place.slopes * (betas + dot(place.points, normals))
    pooled = place._replace(values=values, normals=normals)
    return place.replaced_where(counts & (place.noises > 0), pooled)
