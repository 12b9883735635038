"""Inputs whose entries depend on each other: a whole vector of normals maps to a whole value."""

import abc
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.captured import Captured
from jaxrel.inputs.distribution import as_float


class RandomVector(abc.ABC):
    """An input made from `dimension` standard normals at once. It is independent of all others."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of standard normals that it takes."""

    @abc.abstractmethod
    def from_normal(self, u: ArrayLike) -> Any:
        """The value at one point `u` (dimension,)."""

    @abc.abstractmethod
    def to_normal(self, x: Any) -> Array:
        """The point (dimension,) that gives the value `x`."""

    def _native(self) -> Self:
        return self

    def _is_valid(self) -> Array:
        return jnp.bool_(True)


@jax.tree_util.register_pytree_node_class
class Rosenblatt(RandomVector):
    """Your own map from independent standard normals, for any joint distribution.

    Args:
        from_normal: takes u (dimension,) and returns an array, using `jax.numpy`. If this is a
            problem's only input, it may return a dict of arrays.
        dimension: the length of u.
        to_normal: the inverse. Sampling does not need it.
    """

    def __init__(
        self,
        from_normal: Callable[[Array], Any],
        dimension: int,
        *,
        to_normal: Callable[[Any], Array] | None = None,
    ) -> None:
        if not callable(from_normal) or not (to_normal is None or callable(to_normal)):
            raise TypeError("Rosenblatt: from_normal and to_normal must be functions.")
        self._dimension = checks.whole_number("dimension", dimension, 1)
        self._forward, self._inverse = Captured(from_normal), to_normal

    @property
    def dimension(self) -> int:
        return self._dimension

    def from_normal(self, u: ArrayLike) -> Any:
        x = self._forward(as_float(u))
        if isinstance(x, Mapping):
            return OrderedDict((name, as_float(value)) for name, value in x.items())
        return as_float(x)

    def to_normal(self, x: Any) -> Array:
        if self._inverse is None:
            raise TypeError("This Rosenblatt input has no inverse: build it with to_normal=.")
        return as_float(self._inverse(x))

    def _as_it_stands(self) -> "Rosenblatt":
        return Rosenblatt(self._forward.function, self._dimension, to_normal=self._inverse)

    def __repr__(self) -> str:
        return f"Rosenblatt({self._forward.function}, {self._dimension})"

    def tree_flatten(self) -> tuple[tuple[()], Any]:
        return (), (self._forward, self._dimension, self._inverse)

    @classmethod
    def tree_unflatten(cls, static: Any, _: Any) -> Self:
        vector = object.__new__(cls)
        vector._forward, vector._dimension, vector._inverse = static
        return vector
