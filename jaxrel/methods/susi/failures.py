"""Failure samples under the variable's own distribution, gathered as the levels pass.

Each sample of a level fails up to its own critical position. One that drops out in a level stands
for the share q/N of the other inputs, and fails if the variable lies before that position.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.parameters import as_float
from jaxrel.methods.susi.axes import Nominal
from jaxrel_kernels import tails
from jaxrel_kernels.noise import substream, uniform
from jaxrel_kernels.selection import resampled, take

_MOST_ROWS = 2000
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples, less their whole parts, spread evenly.


class Reservoir(NamedTuple):
    """Each row stands for the samples that have had that row in any level, with their weight."""

    points: Array
    log_chances: Array  # that the variable makes the point fail
    log_masses: Array

    @classmethod
    def empty(cls, n_samples: int, dimension: int) -> Self:
        nothing = jnp.full(min(n_samples, _MOST_ROWS), -jnp.inf)
        return cls(jnp.zeros((len(nothing), dimension)), nothing, nothing)

    def plus(
        self, stream: Array, points: Array, log_chances: Array, log_level: Array
    ) -> "Reservoir":
        """With a level of this probability. Its last rows are used, which chains reached last."""
        size = len(self.points)
        log_weights = log_level + log_chances[-size:]
        log_masses = jnp.logaddexp(self.log_masses, log_weights)
        draws = uniform(substream(stream, -3, 1), (size,)).astype(log_weights.dtype)
        replaces = draws < jnp.exp(log_weights - log_masses)
        return Reservoir(
            jnp.where(replaces[:, None], points[-size:], self.points),
            jnp.where(replaces, log_chances[-size:], self.log_chances),
            log_masses,
        )

    def drawn(self, nominal: Nominal, sign: Array) -> tuple[Array, Array]:
        """Points without weights, and for each a score of the variable at which it fails."""
        count = max(len(self.points) // 2, 1)
        rows = resampled(jnp.nan_to_num(jax.nn.softmax(self.log_masses)), count, 0.5)
        points = take(self.points, rows)
        if not isinstance(nominal, Distribution):
            return points, jnp.zeros(count, points.dtype)
        log_shares = np.log((0.5 + _GOLDEN * np.arange(count)) % 1).astype(points.dtype)
        return points, sign * tails.from_log_cdf(take(self.log_chances, rows) + log_shares)


def log_chances_of(nominal: Nominal, critical: Array, sign: Array) -> Array:
    """log P(the variable's position is at most `critical`); −inf where that is not finite."""
    is_known = jnp.isfinite(critical)
    if not isinstance(nominal, Distribution):
        return jnp.where(is_known & (sign * as_float(nominal) <= critical), as_float(0), -jnp.inf)
    scores = sign * nominal.to_normal(sign * jnp.where(is_known, critical, 0))
    return jnp.where(is_known & ~jnp.isnan(scores), tails.log_cdf(scores), -jnp.inf)
