"""Recording q(y) level by level."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.results.conditional import Curve

KNOTS_A_LEVEL = 12  # At p0 = 0.2, q falls by 14% from one to the next.
_N_SORTED = 64  # Only the knots' places come from these. Their values come from all the samples.


class Knot(NamedTuple):
    """A point of the curve."""

    position: Array
    log_q: Array
    log_variance: Array


class Recording(NamedTuple):
    """Rows of knots, of which those up to `last` count."""

    table: Array  # (rows, 3, KNOTS_A_LEVEL)
    last: Array

    @classmethod
    def blank(cls, n_levels: int) -> Self:
        return cls(jnp.zeros((n_levels + 1, 3, KNOTS_A_LEVEL)), jnp.int32(0))

    @property
    def latest(self) -> Knot:
        return Knot(*self.table[self.last, :, -1])

    def restarted(self, start: Knot) -> "Recording":
        """The curve begins anew at `start`."""
        row = jnp.broadcast_to(jnp.stack(start)[:, None], self.table.shape[1:])
        return Recording(self.table.at[0].set(row), jnp.int32(0))

    def extended(self, end: Knot, critical: Array) -> "Recording":
        """One more level, whose samples stop failing at the positions `critical` (n,).

        Between the level's two ends, q follows those positions. Unused samples have NaN.
        """
        start = self.latest
        dtype = end.position.dtype
        sample = critical[:: max(len(critical) // _N_SORTED, 1)][:_N_SORTED]
        sample = jnp.sort(jnp.where(jnp.isnan(sample), jnp.inf, sample))
        # Knots at equal ratios of q, and the first where q begins to fall.
        kept = jnp.maximum(jnp.mean(sample >= end.position, dtype=dtype), 1 / len(sample))
        falls = 1 - kept ** jnp.asarray(np.arange(KNOTS_A_LEVEL - 1) / (KNOTS_A_LEVEL - 1), dtype)
        inner = sample[(falls * len(sample)).astype(jnp.int32)]
        positions = jnp.append(jnp.clip(inner, start.position, end.position), end.position)

        lost = jnp.sum(critical[None] < positions[:, None], axis=1, dtype=jnp.int32)
        total_fall = -jnp.expm1(end.log_q - start.log_q)
        fall = total_fall * lost.astype(dtype) / jnp.maximum(lost[-1], 1).astype(dtype)
        log_q = jnp.maximum(start.log_q + jnp.log1p(-fall), end.log_q).at[-1].set(end.log_q)
        # A share's variance grows as 1/share − 1.
        odds = jnp.expm1(jnp.minimum(start.log_q - log_q, 30))
        growth = jnp.maximum(end.log_variance - start.log_variance, 0)
        variance = start.log_variance + growth * odds / jnp.maximum(odds[-1], 1e-20)
        row = jnp.stack([positions, log_q, variance])
        table = lax.dynamic_update_index_in_dim(self.table, row, self.last + 1, 0)
        return Recording(table, self.last + 1)

    def raised(self, log_factor: Array, variance: Array) -> "Recording":
        """With a correction to the latest level's end, which is spread evenly along that level."""
        row = self.table[self.last]
        start = self.table[jnp.maximum(self.last - 1, 0), 0, -1]
        width = row[0, -1] - start
        along = jnp.where(width > 0, (row[0] - start) / width, 1)
        row += jnp.stack([jnp.zeros_like(along), along * log_factor, along * variance])
        return Recording(lax.dynamic_update_index_in_dim(self.table, row, self.last, 0), self.last)

    def as_curve(self, sign: Array) -> Curve:
        is_used = (jnp.arange(len(self.table), dtype=jnp.int32) <= self.last)[:, None, None]
        table = jnp.where(is_used, self.table, jnp.stack(self.latest)[None, :, None])
        return Curve(table[:, 0], table[:, 1], table[:, 2], sign)


def crossing_positions(here: Array, there: Array, values_here: Array, values_there: Array) -> Array:
    """Where g reaches 0 for each sample, by the secant. Infinite for those that still fail."""
    share = jnp.nan_to_num(values_here / (values_here - values_there), nan=0.5)
    between = jnp.minimum(here + (there - here) * share, jnp.nextafter(there, -jnp.inf))
    return jnp.where(values_there <= 0, jnp.inf, between)
