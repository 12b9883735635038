"""Counting the calls of g that SuSI makes outside its chains."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moves import Evaluation


class Tally(NamedTuple):
    n_calls: Array
    n_nan: Array

    @classmethod
    def zero(cls) -> Self:
        return cls(jnp.int32(0), jnp.int32(0))

    @classmethod
    def of(cls, found: Evaluation) -> Self:
        return cls(*sums(~found.was_free, found.is_nan))

    def plus(self, other: "Tally") -> "Tally":
        return Tally(self.n_calls + other.n_calls, self.n_nan + other.n_nan)
