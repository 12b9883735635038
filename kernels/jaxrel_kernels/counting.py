"""Sums in 32-bit integers: a counter that goes beyond 2³¹, and sums that no order changes."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel_kernels.selection import take

_LOW_BITS = 24
_LOW_MASK = 2**_LOW_BITS - 1


class Count(NamedTuple):
    """high · 2²⁴ + low."""

    high: Array
    low: Array

    @classmethod
    def zero(cls) -> Self:
        return cls(jnp.int32(0), jnp.int32(0))

    @classmethod
    def of(cls, numbers: np.ndarray) -> Self:
        """From NumPy's 64-bit integers."""
        high, low = divmod(numbers, 2**_LOW_BITS)
        return cls(*jax.device_put([np.asarray(word, np.int32) for word in (high, low)]))

    def plus(self, amount: Array | int) -> "Count":
        """Add an int32."""
        low = self.low + (amount & _LOW_MASK)
        return Count(self.high + (amount >> _LOW_BITS) + (low >> _LOW_BITS), low & _LOW_MASK)

    def joined(self, other: "Count") -> "Count":
        """The sum of two."""
        return Count(self.high + other.high, self.low).plus(other.low)

    def total(self) -> "Count":
        """The sum over the leading axis."""

        def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, ...]:
            return tuple(Count(*left).joined(Count(*right)))

        return Count(*jax.lax.reduce(tuple(self), (np.int32(0), np.int32(0)), add, (0,)))

    def as_float(self) -> Array:
        return jnp.asarray(self.high, float) * 2.0**_LOW_BITS + jnp.asarray(self.low, float)

    def as_integer(self) -> Array | np.ndarray:
        """Exact, except inside a trace without 64-bit integers, where it stops at 2³¹ − 1."""
        if not any(isinstance(word, jax.core.Tracer) for word in self):
            return (np.asarray(self.high, np.int64) << _LOW_BITS) + np.asarray(self.low)
        high = jnp.asarray(self.high, int)
        low = jnp.asarray(self.low, int)
        largest = jnp.iinfo(high.dtype).max
        return jnp.where(high > largest >> _LOW_BITS, largest, (high << _LOW_BITS) + low)


def sums_by_label(labels: Array, masses: Array, n_labels: int) -> Array:
    """(n_labels,): the sum of the `masses` (n,), which are at least 0, that have each label.

    An accelerator scatters in no fixed order, which would change a sum of floats from run to run.
    So each mass is added as a whole number of parts of its label's largest, of which there are
    2³⁰/n.
    """
    n_parts = max(2**30 // len(masses), 1)
    largest = jnp.zeros(n_labels, masses.dtype).at[labels].max(masses, mode="promise_in_bounds")
    relative = jnp.where(masses > 0, masses / take(largest, labels), 0)
    parts = jnp.round(relative * n_parts).astype(jnp.int32)
    totals = jnp.zeros(n_labels, jnp.int32).at[labels].add(parts, mode="promise_in_bounds")
    return totals.astype(masses.dtype) / n_parts * largest
