"""Gaussian mixtures, fitted to weighted points inside compiled code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp, ndtr
from jax.typing import DTypeLike

from jaxrel_kernels.noise import standard_normal

_ITERATIONS = 12


class Mixture(NamedTuple):
    """Component k has the covariance `factors[k] @ factors[k].T`."""

    log_shares: Array  # (k,)
    means: Array  # (k, d)
    factors: Array  # (k, d, d), lower triangular


def standard(n_components: int, dimension: int, dtype: DTypeLike) -> Mixture:
    """The standard normal distribution."""
    factors = jnp.broadcast_to(
        jnp.eye(dimension, dtype=dtype), (n_components, dimension, dimension)
    )
    log_shares = jnp.full(n_components, -jnp.log(n_components), dtype)
    return Mixture(log_shares, jnp.zeros((n_components, dimension), dtype), factors)


def log_density(mixture: Mixture, points: Array) -> Array:
    """(n,), less the constant that the standard normal density has too."""
    return logsumexp(_log_parts(mixture, points), axis=0)


def sample(mixture: Mixture, stream: Array, n_points: int) -> Array:
    """(n_points, d) independent draws."""
    noise = standard_normal(stream, (n_points, mixture.means.shape[1] + 1), mixture.means.dtype)
    ends = jnp.cumsum(jnp.exp(mixture.log_shares))[:-1]
    chosen = jnp.sum(ndtr(noise[:, :1]) > ends[None], axis=1)
    steps = jnp.sum(mixture.factors[chosen] * noise[:, None, 1:], axis=2)
    return mixture.means[chosen] + steps


def fit(points: Array, weights: Array, n_components: int) -> Mixture:
    """By expectation-maximisation, from points far apart. `weights` (n,) sum to 1."""
    dimension, n_effective = points.shape[1], 1 / jnp.sum(weights**2)

    def next_centre(gaps: Array, _: None) -> tuple[Array, Array]:
        distances = jnp.sum((points - points[jnp.argmax(weights * gaps)][None]) ** 2, axis=1)
        return jnp.minimum(gaps, distances), distances

    distances = lax.scan(next_centre, jnp.full_like(weights, 1e6), length=n_components)[1]
    nearest = jax.nn.one_hot(jnp.argmin(distances, axis=0), n_components, dtype=weights.dtype).T

    def component(membership: Array) -> tuple[Array, Array, Array]:
        own = membership * weights
        share = own.sum() + 1e-10
        mean = jnp.sum(own[:, None] * points, axis=0) / share
        offsets = points - mean[None]
        scatter = jnp.matmul(offsets.T * own[None], offsets, precision="highest") / share
        # One sample's worth of the standard normal keeps a small component from collapsing.
        trust = share * n_effective / (share * n_effective + 1)
        covariance = trust * scatter + (1 - trust + 1e-6) * jnp.eye(dimension, dtype=points.dtype)
        return jnp.log(share), mean, jnp.linalg.cholesky(covariance)

    def improved(_: int, mixture: Mixture) -> Mixture:
        return Mixture(*jax.vmap(component)(jax.nn.softmax(_log_parts(mixture, points), axis=0)))

    return lax.fori_loop(0, _ITERATIONS, improved, Mixture(*jax.vmap(component)(nearest)))


def _log_parts(mixture: Mixture, points: Array) -> Array:
    def part(log_share: Array, mean: Array, factor: Array) -> Array:
        scores = solve_triangular(factor, (points - mean[None]).T, lower=True)
        return log_share - jnp.sum(jnp.log(jnp.diag(factor))) - jnp.sum(scores**2, axis=0) / 2

    return jax.vmap(part)(*mixture)
