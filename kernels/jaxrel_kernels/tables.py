"""A smooth, rising function of a normal score, from its values at a few nodes.

The nodes are evenly spaced in v = u·(1 + u²/64)^−¼, which spreads them out in the far tails, where
such functions grow like u². Polynomials through eight neighbours fill in a finer table, in which
a look-up is a parabola through three entries. The table is linear in the values, and so passes
their derivatives on.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel_kernels.selection import take

_REACH = 18  # in v, which is 41 in u: beyond the least probability that float64 holds
_NODES_PER_UNIT = 4
_ENTRIES_PER_CELL = 8
_ORDER = 8
_BEND = 64.0
# In standard deviations, for polynomials of two orders less. It would move pf by 0.1% at β = 5.
_TOLERANCE = 2e-4


class Table(NamedTuple):
    """Of one function, or of an array of them along the leading axes."""

    entries: Array  # (..., entries)
    is_accurate: Array  # for all of them

    @classmethod
    def of(cls, values: Array) -> "Table":
        """From the values (..., nodes) at `nodes()`."""
        n_cells = values.shape[-1] - _ORDER + 1
        left = values[..., _ORDER // 2 - 1 : -(_ORDER // 2), None]
        windows = jnp.stack([values[..., k : k + n_cells] for k in range(_ORDER)], axis=-1) - left
        weights, to_error = (jnp.asarray(x, values.dtype) for x in _weights())
        entries = left + jnp.matmul(windows, weights, precision="highest")
        errors = jnp.abs(jnp.matmul(windows, to_error, precision="highest"))
        slopes = windows[..., _ORDER // 2] * _NODES_PER_UNIT
        is_accurate = jnp.all(errors <= _TOLERANCE * slopes)
        return cls(entries.reshape(*values.shape[:-1], -1), is_accurate)

    def at(self, u: Array) -> Array:
        """For `u` (..., n), whose leading axes broadcast with the table's."""
        *leading, size = self.entries.shape
        v = u * lax.rsqrt(jnp.sqrt(1 + u * u / _BEND))
        place = v * (_NODES_PER_UNIT * _ENTRIES_PER_CELL)
        centre = size // 2
        nearest = jnp.clip(jnp.floor(place + 0.5).astype(jnp.int32), 1 - centre, centre - 2)
        offset = place - nearest.astype(u.dtype)
        centres = centre + size * np.arange(math.prod(leading), dtype=np.int32)
        index = nearest + centres.reshape(*leading, 1)
        before, here, after = (take(self.entries.ravel(), index + step) for step in (-1, 0, 1))
        bend = (after - here) - (here - before)
        # Beyond the ends it goes on straight.
        return here + offset * ((after - before) + jnp.clip(offset, -0.5, 0.5) * bend) / 2


@functools.cache
def nodes() -> np.ndarray:
    """The scores at which a `Table` needs the function."""
    last = _REACH * _NODES_PER_UNIT + _ORDER // 2 - 1
    v = np.arange(-last, last + 1) / _NODES_PER_UNIT
    half = v**4 / (2 * _BEND)
    return np.sign(v) * np.sqrt(half + np.sqrt(half**2 + v**4))


@functools.cache
def _weights() -> tuple[np.ndarray, np.ndarray]:
    """Of a cell's neighbours: for each entry, and for the change at its middle with fewer."""

    def lagrange(order: int, places: np.ndarray) -> np.ndarray:
        knots = np.arange(order) - (order // 2 - 1)
        powers = np.vander(places, order, increasing=True)
        return np.linalg.solve(np.vander(knots, increasing=True).T, powers.T)

    middle = np.array([0.5])
    fewer = np.pad(lagrange(_ORDER - 2, middle)[:, 0], 1)
    entries = lagrange(_ORDER, np.arange(_ENTRIES_PER_CELL) / _ENTRIES_PER_CELL)
    return entries, lagrange(_ORDER, middle)[:, 0] - fewer
