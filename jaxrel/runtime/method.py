"""What a method is: frozen options, and four functions of a state."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array

from jaxrel.results.result import Result
from jaxrel.runtime.model import Model

StateT = TypeVar("StateT")
ResultT = TypeVar("ResultT", bound=Result)


class Samples(NamedTuple):
    """The samples behind one step of a method, as a named tuple.

    Attributes:
        points: The points in standard normal space, of shape (n, dimension).
        values: g at those points, with NaN replaced as the problem's `on_nan` says.
    """

    points: Array
    values: Array


class NeedsPython(TypeError):
    """A method that loops in Python was traced."""


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Method(abc.ABC, Generic[StateT, ResultT]):
    """The base of a method of your own. A subclass is a frozen dataclass of the method's options.

    A run is `init`, then `step` until `is_done`, then `result`. All four are compiled, so they are
    written in `jax.numpy`, and a state is any pytree of arrays whose shapes do not change.

    An option that holds arrays is traced. Any other is a Python value inside the four functions,
    where it may set a shape. It must be hashable, and a new value compiles a new program.

    Attributes:
        unit: What the progress bar calls a step.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    unit: ClassVar[str] = "step"

    @abc.abstractmethod
    def init(self, model: Model) -> StateT:
        """Return the state before the first step. It may call g.

        Args:
            model: The limit state in standard normal space, which counts every call.
        """

    @abc.abstractmethod
    def step(self, model: Model, key: Array, index: Array, state: StateT) -> tuple[StateT, Samples]:
        """Take one step, and return the next state and the step's samples.

        Args:
            model: The limit state in standard normal space, which counts every call.
            key: A random key for this step alone.
            index: The step's number, counting from 0.
            state: The current state.
        """

    @abc.abstractmethod
    def is_done(self, model: Model, state: StateT) -> Array:
        """Say whether to stop. It is asked after each step, and must become true in the end.

        Args:
            model: The limit state in standard normal space, which counts every call.
            state: The current state.
        """

    @abc.abstractmethod
    def result(self, model: Model, state: StateT) -> ResultT:
        """Return the estimate, usually as a `MethodResult`.

        The runtime adds the counts of calls, and the statuses that all methods share.

        Args:
            model: The limit state in standard normal space, which counts every call.
            state: The last state.
        """

    def describe(self, state: StateT) -> str:
        """Return a remark for the progress bar. A subclass need not define this.

        Args:
            state: The current state, as NumPy arrays.
        """
        return ""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False)
        jax.tree_util.register_pytree_node(cls, _flatten, cls._unflatten)

    @classmethod
    def _unflatten(cls, static: _Static, children: Iterable[Any]) -> Self:
        method = object.__new__(cls)
        vars(method).update(zip(static.traced_names, children, strict=True))
        vars(method).update((name, value) for name, _, value in static.settings)
        # JAX puts placeholders in place of arrays, which must not change what is traced.
        vars(method)["_static"] = static
        return method


class _Static(NamedTuple):
    """The part of a method that shapes its program."""

    traced_names: tuple[str, ...]
    settings: tuple[tuple[str, type, Hashable], ...]  # with their types, since 1 == 1.0 == True
    edition: Hashable = None


def with_edition(method: Method[StateT, ResultT], edition: Hashable) -> Method[StateT, ResultT]:
    """The same method, which shares compiled programs only with those of an equal `edition`."""
    children, static = _flatten(method)
    return method._unflatten(static._replace(edition=edition), children)


def _flatten(method: Method[Any, Any]) -> tuple[list[Any], _Static]:
    static = vars(method).get("_static") or _sorted_options(method)
    return [getattr(method, name) for name in static.traced_names], static


def _is_traced_part(node: Any) -> bool:
    """An inner method sorts its own options."""
    return isinstance(node, Array | np.ndarray | np.generic | Method)


def _sorted_options(method: Method[Any, Any]) -> _Static:
    traced_names = []
    settings = []
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if any(map(_is_traced_part, jax.tree.leaves(value, is_leaf=_is_traced_part))):
            traced_names.append(field.name)
        elif isinstance(value, Hashable):
            settings.append((field.name, type(value), value))
        else:
            raise TypeError(
                f"The option {field.name} of {type(method).__name__} is a {type(value).__name__}, "
                "which cannot shape a compiled program. Make it an array or a tuple."
            )
    static = vars(method)["_static"] = _Static(tuple(traced_names), tuple(settings))
    return static
