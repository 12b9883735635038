"""The proposal: a defensive Gaussian mixture in a subspace, and a scaled normal around it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel_kernels import mixture
from jaxrel_kernels.fusion import row_sums
from jaxrel_kernels.mixture import Mixture
from jaxrel_kernels.noise import standard_normal, substream

# The fitted components; the same, widened to at least about the inputs' own spread, which keeps
# the weights' moments finite; and one on the origin, for what no search has seen.
# While it is being refined, the last two get more.
_SHARES = (0.7, 0.25, 0.05)
_EXPLORING_SHARES = (0.45, 0.35, 0.2)
# At a variance of ½ or less, φ/q would have infinite variance.
_LEAST_OUTSIDE_VARIANCE = 0.6


class Proposal(NamedTuple):
    """A density in standard normal space."""

    inside: Mixture
    basis: Array | None  # (dimension, rank) orthonormal columns; None for the whole space
    outside_scale: Array


def blank(n_components: int, dimension: int, rank: int) -> Proposal:
    """The standard normal distribution."""
    inside = mixture.standard(2 * n_components + 1, rank, jnp.result_type(float))
    return Proposal(inside, None if rank == dimension else jnp.eye(dimension, rank), jnp.ones(()))


def fitted(
    points: Array,
    weights: Array,
    n_effective: Array,
    n_components: int,
    subspace: tuple[Array, Array] | None,
    is_final: Array,
) -> Proposal:
    """The cross-entropy fit to weighted failures. `subspace` is a basis and its active columns."""
    basis, active = subspace or (None, jnp.ones(points.shape[1], bool))
    reduced, outside = _split(basis, points)
    mask = active.astype(points.dtype)
    rank = jnp.maximum(mask.sum(), 1)
    identity = jnp.eye(len(mask), dtype=points.dtype)
    # A covariance has about rank²/2 entries, and needs as many points before it helps.
    prior = 1 + rank**2 / 4
    fit = mixture.fit(reduced, weights, n_components, n_effective / prior, active, alike=True)

    covariances = fit.covariances
    root = jax.vmap(mixture.cholesky_and_inverse)(identity[None] + covariances)[1]
    inverse = jnp.einsum("kji,kjl->kil", root, root * mask[None, None], precision="highest")
    widened = covariances + jnp.matmul(inverse, inverse, precision="highest")
    reach = jnp.maximum(jnp.sum(weights * row_sums(mask[None] * reduced**2)) / rank, 1)
    broad = identity * (1 + mask * (reach - 1))[None]
    kinds = jnp.log(jnp.where(is_final, jnp.array(_SHARES), jnp.array(_EXPLORING_SHARES)))
    inside = Mixture.of(
        jnp.concatenate([fit.log_shares + kinds[0], fit.log_shares + kinds[1], kinds[2:]]),
        jnp.concatenate([fit.means, fit.means, jnp.zeros_like(fit.means[:1])]),
        jnp.concatenate([covariances, widened, broad[None]]),
    )
    if basis is None:
        return Proposal(inside, None, jnp.ones(()))
    variance = jnp.sum(weights * outside) / (len(basis) - len(mask))
    return Proposal(inside, basis, jnp.sqrt(jnp.maximum(variance, _LEAST_OUTSIDE_VARIANCE)))


def sample(proposal: Proposal, stream: Array, n_points: int) -> Array:
    """(n_points, dimension) draws, each component making its share of them."""
    inside = mixture.sample(proposal.inside, stream, n_points, stratified=True)
    basis = proposal.basis
    if basis is None:
        return inside
    noise = standard_normal(substream(stream, 1, 1), (n_points, len(basis)), basis.dtype)
    noise *= proposal.outside_scale
    return noise + _product(inside - _product(noise, basis), basis.T)


def log_weights(proposal: Proposal, points: Array) -> Array:
    """(n,): the log of the standard normal density over the proposal's."""
    reduced, outside = _split(proposal.basis, points)
    logs = -row_sums(reduced**2) / 2 - mixture.log_density(proposal.inside, reduced)
    if proposal.basis is None:
        return logs
    scale = proposal.outside_scale
    n_outside = points.shape[1] - reduced.shape[1]
    return logs + outside * (scale**-2 - 1) / 2 + n_outside * jnp.log(scale)


def _split(basis: Array | None, points: Array) -> tuple[Array, Array]:
    """Coordinates in the subspace, and squared distances from it."""
    if basis is None:
        return points, jnp.zeros_like(points[:, 0])
    reduced = _product(points, basis)
    return reduced, row_sums(points**2) - row_sums(reduced**2)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
