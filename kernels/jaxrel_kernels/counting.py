"""An exact counter beyond 2³¹, for when JAX has 32-bit integers only."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
