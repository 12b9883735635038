"""P(g ≤ b) on a surrogate, and the levels by which it was sampled."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.inputs.parameters import as_float
from jaxrel.record import Record
from jaxrel_kernels.tails import from_log_cdf, log_cdf

N_KNOTS = 96


class Exceedance(Record):
    """The curve at `N_KNOTS` rising `bounds`, and at the two edges of its band."""

    bounds: np.ndarray
    log_probability: np.ndarray
    log_low: np.ndarray
    log_high: np.ndarray

    @classmethod
    def unknown(cls, shape: tuple[int, ...] = ()) -> Self:
        """For runs of this shape."""
        nothing = np.full((*shape, N_KNOTS), math.nan)
        return cls(bounds=nothing, log_probability=nothing, log_low=nothing, log_high=nothing)

    def logs_at(self, b: ArrayLike) -> list[Array]:
        """The three logs, with any axes of runs before those of `b`."""
        between = _between_knots
        for _ in self.bounds.shape[:-1]:
            between = jax.vmap(between, in_axes=(None, 0, 0))
        logs = self.log_probability, self.log_low, self.log_high
        return [between(as_float(b), as_float(self.bounds), as_float(each)) for each in logs]


@jax.jit
def _between_knots(b: Array, bounds: Array, logs: Array) -> Array:
    # In normal scores the curve is straight for a Gaussian g, and nearly so for most others.
    scores = from_log_cdf(jnp.clip(logs, -1e4, -1e-6))
    inside = log_cdf(jnp.interp(b, bounds, scores))
    return jnp.where(b > bounds[-1], 0, jnp.where(b >= bounds[0], inside, jnp.nan))


class Levels(Record):
    """One entry for each level of a run on the finished surrogate."""

    threshold: np.ndarray
    probability: np.ndarray
    acceptance_rate: np.ndarray

    @classmethod
    def none(cls, shape: tuple[int, ...] = ()) -> Self:
        """For runs of this shape."""
        nothing = np.zeros((*shape, 0))
        return cls(threshold=nothing, probability=nothing, acceptance_rate=nothing)
