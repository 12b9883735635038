"""aCS's steps, by turns within the directions that the observations inform, and across them.

A measurement makes the posterior narrow in a few directions. One spread for all would have to suit
those, and chains would then hardly move in the others. The directions come from the likelihood's
slopes. The samples' own covariance would not do: in many dimensions it is narrow by chance in
others, and short steps would keep it so.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.mcmc.adaptation import adapt_proposal_std
from jaxrel_kernels import moves

_MOST_SLOPES = 32
_STEP = 0.02  # of central differences, which need no derivative and ignore a solver's noise
_LEAST_INFORMATION = 2.0  # The prior's is 1.
_FIRST_SPREAD = 0.6
_WIDTHS_A_SPREAD = 2.4


class Steps(NamedTuple):
    """Orthonormal `axes` as columns, of which unused ones are 0, and the level's width on each."""

    axes: Array
    widths: Array
    spreads: Array  # (2,) across the axes, and within them

    @classmethod
    def plain(cls, dimension: int, n_slopes: int) -> Self:
        rank = max(min(dimension, n_slopes), 1)
        return cls(jnp.zeros((dimension, rank)), jnp.ones(rank), jnp.full(2, _FIRST_SPREAD))

    def informed_by(self, log_likelihoods: Array) -> "Steps":
        """With the axes that the values at `slope_points` show."""
        ahead, behind = log_likelihoods.reshape(2, -1, len(self.axes))
        slopes = (ahead - behind) / (2 * _STEP)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        _, sizes, axes = jnp.linalg.svd(slopes / len(slopes) ** 0.5, full_matrices=False)
        # From few slopes, information that is spread thinly over all inputs looks this large.
        least = _LEAST_INFORMATION * max(len(self.axes) / len(slopes), 1)
        is_used = (sizes**2 > least) & (sizes > 1e-4 * sizes[0])
        return self._replace(axes=jnp.where(is_used[None], axes.T, 0))

    def fitted(self, points: Array, weights: Array) -> "Steps":
        """With the widths of samples whose `weights` sum to 1."""
        along = _product(points, self.axes)
        centred = along - _product(weights, along)[None]
        return self._replace(widths=jnp.sqrt(_product(weights, centred**2)))

    def is_within(self, turn: Array) -> Array:
        """Whether that step of a chain moves within the axes."""
        rank = jnp.sum(self.axes.any(axis=0))
        return (rank == len(self.axes)) | ((rank > 0) & (turn % 2 == 0))

    def proposed(self, stream: Array, points: Array, turn: Array) -> Array:
        """Conditional sampling, which keeps the standard normal law along any orthonormal axes."""
        own = jnp.minimum(_WIDTHS_A_SPREAD * self.spreads[1] * self.widths, 1)
        along = _product(points, self.axes)
        within = moves.conditional_sampling(stream, along, own[None]) - along
        anywhere = moves.conditional_sampling(stream, points, self.spreads[0]) - points
        is_within = self.is_within(turn)
        inside = jnp.where(is_within, within, -_product(anywhere, self.axes))
        return points + jnp.where(is_within, 0, anywhere) + _product(inside, self.axes.T)

    def adapted(self, turn: Array, acceptance: Array) -> "Steps":
        """After a step. Levels differ too much for one change a level to keep up."""
        kind = self.is_within(turn).astype(jnp.int32)
        spread = adapt_proposal_std(self.spreads[kind], acceptance, acceptance, jnp.ones(()))
        return self._replace(spreads=self.spreads.at[kind].set(spread))


def affordable_slopes(dimension: int, n_samples: int) -> int:
    """As many as cost no more than a level."""
    return min(_MOST_SLOPES, n_samples // (2 * dimension))


def slope_points(seeds: Array, n_slopes: int) -> Array:
    """Both ends of each difference, at that many of the seeds."""
    centres = seeds[np.arange(n_slopes) * len(seeds) // n_slopes]
    steps = _STEP * jnp.eye(seeds.shape[1])
    ends = centres[None, :, None] + jnp.stack([steps, -steps])[:, None]
    return ends.reshape(-1, seeds.shape[1])


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
