"""Which points lie near failure, judged by their place, so that g need not have a value there."""

import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.selection import evenly_spaced, kth_smallest, positions_of_true, take

_N_ANCHORS = 64
# A ball reaches this far around an anchor, relative to the anchor's distance from the origin.
_RADIUS = 0.33
# A half-space begins a little short of the anchors' centre, which lies inside the failure region.
_REACH = 0.85


def near_failure(points: Array, values: Array) -> Array:
    """(n,) for standard normal `points` (n, d), whose `values` are +inf where there is none.

    The anchors are failures, or the lowest values if failures are few. A point is near if it is
    close to one of them, or if it lies beyond their centre, which also works in many dimensions.
    """
    lowest = kth_smallest(values, max(min(_N_ANCHORS, len(values) // 10), 1))
    is_anchor = (values <= jnp.maximum(lowest, 0)) & (values < jnp.inf)
    n_anchors = is_anchor.sum(dtype=jnp.int32)
    ranks = evenly_spaced(jnp.maximum(n_anchors, 1), _N_ANCHORS, jnp.float32(0.5))
    anchors = take(points, positions_of_true(is_anchor, ranks))

    lengths = jnp.sum(points**2, axis=1)
    anchor_lengths = jnp.sum(anchors**2, axis=1)[None]
    products = jnp.matmul(points, anchors.T, precision="highest")
    distances = lengths[:, None] + anchor_lengths - 2 * products
    is_close = jnp.any(distances < _RADIUS**2 * anchor_lengths, axis=1)

    count = n_anchors.astype(points.dtype)
    centre = jnp.sum(points, axis=0, where=is_anchor[:, None]) / count
    # Scatter alone gives the centre some length, which is all that it has if regions are opposite.
    noise = jnp.mean(anchor_lengths) / count
    signal = jnp.sum(centre**2) - noise
    is_beyond = jnp.matmul(points, centre, precision="highest") > _REACH * signal
    return (n_anchors > 0) & (is_close | (is_beyond & (signal > noise / 2) & (signal > 0.25)))
