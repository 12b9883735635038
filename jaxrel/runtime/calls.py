"""How often g was called."""

import operator
from typing import NamedTuple, Self

import jax
from jax import Array

from jaxrel_kernels.counting import Count
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moves import Evaluation


class Calls(NamedTuple):
    """All calls, and those that returned NaN. A black box's repeats are no calls."""

    total: Count
    nans: Count

    @classmethod
    def zero(cls) -> Self:
        return cls(Count.zero(), Count.zero())

    def plus(self, n_calls: Array | int, n_nan: Array | int = 0) -> "Calls":
        """With so many more, each an int32."""
        return Calls(self.total.plus(n_calls), self.nans.plus(n_nan))

    def since(self, earlier: "Calls") -> "Calls":
        """Those that were made after the `earlier` ones."""
        return self.joined(jax.tree.map(operator.neg, earlier))

    def joined(self, other: "Calls") -> "Calls":
        """The sum of two."""
        return Calls(self.total.joined(other.total), self.nans.joined(other.nans))


def calls_behind(found: Evaluation) -> tuple[Array, Array]:
    """The number of calls that it took, and of NaNs among them."""
    n_calls, n_nan = sums(~found.was_free, found.is_nan)
    return n_calls, n_nan
