"""The cross-entropy step: the proposal, fitted anew to all the failures that are known.

Its target is the density 1[g(u) ≤ 0] · φ(u)/pf, under which the estimate would have no variance.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.methods.importance import proposal as proposals
from jaxrel.methods.importance.plan import BatchPlan
from jaxrel.methods.importance.state import Fit, ImportanceState, Start
from jaxrel.methods.importance.subspace import informed_subspace
from jaxrel.model.batched import BatchedModel
from jaxrel_kernels.selection import take, thinned

# The failures that a search found keep this much weight in every fit, so that no region is lost.
_LEAST_ANCHOR_SHARE = 0.1
_ANCHORS_A_SAMPLE = 3  # They come from chains.
_POINTS_A_DIRECTION = 200  # A fit's time grows with its points, so they are thinned to this.


def refitted(
    model: BatchedModel, plan: BatchPlan, start: Start, state: ImportanceState, is_final: Array
) -> tuple[Fit, Array]:
    """The next proposal, and the calls that it took."""
    points, weights, n_effective = _weighted_failures(plan, start, state)
    subspace = None
    n_gradients = 0
    rank = jnp.int32(plan.rank)
    if plan.rank < model.dimension:
        subspace, n_gradients = informed_subspace(model, points, weights, n_effective, plan.rank)
        _, is_active = subspace
        rank = is_active.sum(dtype=jnp.int32)
    proposal = jax.tree.map(
        partial(jnp.where, start.is_common),
        proposals.blank(plan.n_components, model.dimension, plan.rank),
        proposals.fitted(points, weights, n_effective, plan.n_components, subspace, is_final),
    )
    fit = Fit(proposal, rank, proposals.log_weights(proposal, start.anchors))
    return fit, jnp.int32(n_gradients)


def _weighted_failures(
    plan: BatchPlan, start: Start, state: ImportanceState
) -> tuple[Array, Array, Array]:
    """The anchors and the batches' failures, their weights, and how many samples they are worth."""
    latest = state.failure_weights
    n_failures = jnp.sum(latest > 0, dtype=latest.dtype)
    # Truncated, or one lucky sample would take over the fit.
    latest = jnp.minimum(latest, lax.rsqrt(n_failures))
    latest /= jnp.maximum(latest.sum(), 1e-30)

    # Each of the two sets counts by its effective size.
    n_latest = jnp.where(n_failures > 0, 1 / jnp.sum(latest**2), 0)
    n_anchors = 1 / jnp.sum(start.weights**2) / _ANCHORS_A_SAMPLE
    anchor_share = jnp.maximum(n_anchors / (n_anchors + n_latest), _LEAST_ANCHOR_SHARE)
    weights = jnp.concatenate([anchor_share * start.weights, (1 - anchor_share) * latest])

    n_kept = max(_POINTS_A_DIRECTION * plan.rank, len(start.weights))
    rows, weights = thinned(weights, min(len(weights), n_kept))
    points = take(jnp.concatenate([start.anchors, state.failures]), rows)
    return points, weights, jnp.minimum(n_anchors + n_latest, 1 / jnp.sum(weights**2))
