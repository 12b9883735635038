"""Inputs whose entries depend on each other: a whole vector of normals maps to a whole value."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.parameters import as_float
from jaxrel.tracing.trace import Definition, Trace, explained_as

_NO_INVERSE = "This Rosenblatt input has no inverse: build it with to_normal=."
_UNTRACEABLE = (
    "The Rosenblatt input's {} cannot be compiled: it passes its argument to SciPy, NumPy or math, "
    "or branches on it with if, and a BlackBox does not change that. Use jax.numpy and jax.scipy "
    "instead. For a SciPy law, build rel.from_scipy(law) outside the map and call its {}."
)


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

    def _native(self) -> RandomVector:
        return self

    def _is_valid(self) -> Array:
        return jnp.bool_(True)


def prepared_vector(vector: RandomVector) -> RandomVector:
    """The same map, with the work that no point affects done."""
    return vector._native()


def is_legal_vector(vector: RandomVector) -> Array:
    """For traced parameters, which the constructor cannot check."""
    return vector._is_valid()


class UsersMap(RandomVector):
    """One that holds functions of the user's, which each call traces anew."""

    @abc.abstractmethod
    def _traced(self) -> RandomVector:
        """As it stands now, in the present precision."""

    @abc.abstractmethod
    def _key(self) -> Hashable:
        """Equal for two only if they give the same values now."""

    def tree_flatten(self) -> tuple[tuple[()], Definition]:
        key: Any = id(self)
        with contextlib.suppress(Exception):  # A method that is given this input will say why.
            key = self._key()
        return (), Definition(self, key)

    @classmethod
    def tree_unflatten(cls, definition: Definition, _: Any) -> Self:
        return definition.content


@jax.tree_util.register_pytree_node_class
class Rosenblatt(UsersMap):
    """An input with any joint distribution, given by your own map from standard normal variables.

    Args:
        from_normal: A function of u, of shape (dimension,), that returns an array or a dict of
            arrays. It is compiled, so it must use `jax.numpy`.
        dimension: The length of u.
        to_normal: The inverse map. Sampling does not need it.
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
        self._forward = from_normal
        self._inverse = to_normal

    @property
    def dimension(self) -> int:
        """The number of standard normal variables that the map takes."""
        return self._dimension

    def from_normal(self, u: ArrayLike) -> Any:
        """The input's value at one point of standard normal space.

        Args:
            u: The point, of shape (dimension,).
        """
        u = as_float(u)
        if checks.in_trace(u) and u.shape == (self._dimension,):
            return self._trace_forward()(u)
        return _as_floats(self._forward(u))

    def to_normal(self, x: Any) -> Array:
        """The standard normal point that gives a value. It needs the inverse map.

        Args:
            x: One value of the input.
        """
        if self._inverse is None:
            raise TypeError(_NO_INVERSE)
        return self._trace_inverse(x)(x) if checks.is_traced(x) else as_float(self._inverse(x))

    def _traced(self) -> TracedRosenblatt:
        forward = self._trace_forward()
        inverse = None
        complaint = _NO_INVERSE
        if self._inverse is not None:
            try:
                inverse = self._trace_inverse(forward.operations.output)
            except Exception as error:  # Only some methods need it.
                complaint = str(error)
        return TracedRosenblatt(forward, inverse, complaint)

    def _trace_forward(self) -> Trace:
        point = jax.ShapeDtypeStruct((self._dimension,), jnp.result_type(float))
        with explained_as(_UNTRACEABLE.format("from_normal", "from_normal")):
            return Trace.of(lambda u: _as_floats(self._forward(u)), point)

    def _trace_inverse(self, x: Any) -> Trace:
        inverse: Any = self._inverse
        with explained_as(_UNTRACEABLE.format("to_normal", "to_normal")):
            return Trace.of(lambda own: as_float(inverse(own)), x)

    def __repr__(self) -> str:
        return f"Rosenblatt({self._forward}, {self._dimension})"

    def _key(self) -> Hashable:
        traced = self._traced()
        return traced.forward.as_key(), traced.inverse and traced.inverse.as_key()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedRosenblatt(RandomVector):
    """A `Rosenblatt` input as it stood at one call. What its maps read are leaves."""

    forward: Trace
    inverse: Trace | None
    complaint: str = dataclasses.field(metadata={"static": True})  # why there is no inverse

    @property
    def dimension(self) -> int:
        return self.forward.operations.jaxpr.invars[-1].aval.size

    def from_normal(self, u: ArrayLike) -> Any:
        return self.forward(as_float(u))

    def to_normal(self, x: Any) -> Array:
        if self.inverse is None:
            raise TypeError(self.complaint)
        if isinstance(output := self.forward.operations.output, Mapping):
            return self.inverse([as_float(x[name]) for name in output])
        return self.inverse(as_float(x))


def traced_map_of(users_map: UsersMap) -> RandomVector:
    """As it stands now, in the present precision."""
    return users_map._traced()


def is_users_map(node: object) -> bool:
    """For `is_leaf`, since to flatten one is to trace it."""
    return isinstance(node, UsersMap)


def _as_floats(x: Any) -> Any:
    if isinstance(x, Mapping):
        return OrderedDict((name, as_float(value)) for name, value in x.items())
    return as_float(x)
