"""What is remembered of each level of a subset simulation."""

from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrel.results.curve import KNOT_NUMBERS


class LevelRecord(NamedTuple):
    """One level, or with leading axes many. Loops carry it packed, as one row of numbers."""

    threshold: Array
    log_probability: Array
    nominal_share: Array  # of the samples at or below the threshold, before any bias correction
    n_samples: Array
    acceptance_rate: Array
    correlation_factor: Array
    spread: Array
    log_variance: Array
    freedom: Array
    n_families: Array
    knots: Array  # (KNOT_NUMBERS,)

    @classmethod
    def width(cls) -> int:
        """The length of a packed row."""
        return len(cls._fields) - 1 + KNOT_NUMBERS

    @classmethod
    def unpacked(cls, rows: Array) -> Self:
        n_scalars = len(cls._fields) - 1
        return cls._make([*(rows[..., i] for i in range(n_scalars)), rows[..., n_scalars:]])

    def packed(self, xp: ModuleType = jnp) -> Array:
        return xp.concatenate([*(scalar[..., None] for scalar in self[:-1]), self.knots], axis=-1)
