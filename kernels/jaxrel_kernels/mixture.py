"""Gaussian mixtures, fitted to weighted points inside compiled code."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrel_kernels.fusion import computed_once, row_sums
from jaxrel_kernels.noise import standard_normal, uniform
from jaxrel_kernels.selection import take

_ITERATIONS = 10


class Mixture(NamedTuple):
    """Component k has the covariance `factors[k] @ factors[k].T`."""

    log_shares: Array  # (k,)
    means: Array  # (k, d)
    factors: Array  # (k, d, d), lower triangular
    whiteners: Array  # their inverses

    @classmethod
    def of(cls, log_shares: Array, means: Array, covariances: Array) -> "Mixture":
        return cls(log_shares, means, *jax.vmap(cholesky_and_inverse)(covariances))

    @property
    def covariances(self) -> Array:
        return jnp.einsum("kij,klj->kil", self.factors, self.factors, precision="highest")

    def widened(self, factor: float) -> "Mixture":
        """With all standard deviations multiplied."""
        return self._replace(factors=self.factors * factor, whiteners=self.whiteners / factor)


def standard(n_components: int, dimension: int, dtype: DTypeLike) -> Mixture:
    """The standard normal distribution."""
    shape = n_components, dimension, dimension
    factors = jnp.broadcast_to(jnp.eye(dimension, dtype=dtype), shape)
    log_shares = jnp.full(n_components, -jnp.log(n_components), dtype)
    return Mixture(log_shares, jnp.zeros(shape[:2], dtype), factors, factors)


def log_density(mixture: Mixture, points: Array) -> Array:
    """(n,), less the constant that the standard normal density has too."""
    largest, ratios = _over_largest(_log_parts(mixture, points.T))
    return largest + jnp.log(row_sums(ratios.T))


def sample(mixture: Mixture, stream: Array, n_points: int, *, stratified: bool = False) -> Array:
    """(n_points, d) draws: independent, or in the order of the components, each with its share."""
    noise = standard_normal(stream, (n_points, mixture.means.shape[1]), mixture.means.dtype)
    if stratified:
        offset = uniform(stream, (1, 1))
        marks = (jnp.arange(n_points, dtype=offset.dtype)[None] + offset) / n_points
    else:  # A chain accepts its draws by the stream's first uniforms.
        marks = uniform(stream, (2, n_points))[1:]
    ends = jnp.cumsum(jnp.exp(mixture.log_shares))[:-1, None]
    chosen = jnp.sum(marks.astype(ends.dtype) > ends, axis=0, dtype=jnp.int32)
    return take(mixture.means, chosen) + row_sums(take(mixture.factors, chosen) * noise[:, None])


def fit(
    points: Array,
    weights: Array,
    n_components: int,
    n_effective: Array,
    active: Array | None = None,
    *,
    alike: bool = False,
) -> Mixture:
    """By expectation-maximisation, from points far apart.

    Args:
        weights: (n,), which sum to 1.
        n_effective: how many independent points they are worth, in units of the prior.
        active: (d,); the other coordinates stay standard normal.
        alike: whether a small component leans on what all have in common, rather than on the
            standard normal. That fits better, but chains would stick in its thinner tails.
    """
    identity = jnp.eye(points.shape[1], dtype=points.dtype)
    mask = jnp.diag(identity) if active is None else active.astype(points.dtype)
    columns = points.T * mask[:, None]
    products = (columns[:, None] * columns[None]).reshape(-1, len(points))
    features = jnp.concatenate([jnp.ones_like(columns[:1]), columns, products]) * weights[None]

    def next_centre(gaps: Array, _: None) -> tuple[Array, Array]:
        distances = jnp.sum((columns - columns[:, jnp.argmax(weights * gaps), None]) ** 2, axis=0)
        return jnp.minimum(gaps, distances), distances

    def maximised(memberships: Array) -> Mixture:
        moments = jnp.matmul(memberships, features.T, precision="highest")
        shares = moments[:, :1] + 1e-10
        means, seconds = jnp.split(moments[:, 1:] / shares, [len(identity)], axis=1)
        scatter = seconds.reshape(-1, *identity.shape) - means[:, None] * means[..., None]
        common = identity
        if alike:
            common = _leaning(jnp.sum(shares[..., None] * scatter, axis=0), n_effective, identity)
        covariances = _leaning(scatter, shares[..., None] * n_effective, common[None])
        covariances = jnp.where(mask[None, None] > 0, covariances, identity[None])
        return Mixture.of(jnp.log(shares[:, 0]), means, covariances)

    def improved(_: int, carry: tuple[Array, Mixture]) -> tuple[Array, Mixture]:
        mixture = maximised(carry[0])
        ratios = _over_largest(_log_parts(mixture, columns))[1]
        return ratios * (1 / row_sums(ratios.T))[None], mixture

    distances = lax.scan(next_centre, jnp.full_like(weights, 1e6), length=n_components)[1]
    nearest = jax.nn.one_hot(
        jnp.argmin(distances, axis=0), n_components, dtype=weights.dtype, axis=0
    )
    blank = standard(n_components, len(identity), points.dtype)
    return lax.fori_loop(0, _ITERATIONS, improved, (nearest, blank))[1]


def _leaning(scatter: Array, n_effective: Array, prior: Array) -> Array:
    trust = 0.999 * n_effective / (n_effective + 1)
    return trust * scatter + (1 - trust) * prior


def cholesky_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """L and L⁻¹ of a small matrix, by elimination. Batched LAPACK can deadlock in threads."""
    size = len(matrix)
    rows = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(index: Array, both: Array) -> Array:
        index = jnp.int32(index)
        scale = lax.rsqrt(both[index, index])
        row = both[index][None] * scale
        column = both[:, index, None] * scale
        return jnp.where(rows == index, row, jnp.where(rows > index, both - column * row, both))

    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    both = lax.fori_loop(0, size, eliminate, both)
    return jnp.tril(both[:, :size].T), both[:, size:]


def _over_largest(logs: Array) -> tuple[Array, Array]:
    """For (k, n): the largest in each column, and the exponentials of the differences."""
    logs = computed_once(lambda: logs)
    largest = computed_once(lambda: functools.reduce(jnp.maximum, logs))
    return largest, computed_once(lambda: jnp.exp(logs - largest[None]))


def _log_parts(mixture: Mixture, columns: Array) -> Array:
    """(k, n) for points (d, n)."""
    offsets = columns[None] - mixture.means[..., None]
    dimension = len(columns)
    if dimension <= 4:  # One fused loop beats a matrix product.
        whiteners = mixture.whiteners[..., None]
        squares = sum(
            sum(whiteners[:, i, j] * offsets[:, j] for j in range(i + 1)) ** 2
            for i in range(dimension)
        )
    else:
        squares = jnp.sum(jnp.matmul(mixture.whiteners, offsets, precision="highest") ** 2, axis=1)
    log_scales = jnp.sum(jnp.log(jnp.diagonal(mixture.whiteners, axis1=1, axis2=2)), axis=1)
    return (mixture.log_shares + log_scales)[:, None] - squares / 2
