"""Inputs that are not random: numbers, arrays, and pytrees of them such as a network's weights."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.checks import is_traced
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.from_scipy import is_scipy
from jaxrel.inputs.parameters import as_float
from jaxrel.inputs.vectors import RandomVector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TreeConstant:
    """A pytree whose arrays and floats are leaves. The rest, such as an activation, is static."""

    arrays: tuple[Any, ...]
    structure: Any = dataclasses.field(metadata={"static": True})
    others: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # None for each array

    @property
    def tree(self) -> Any:
        """As it was given."""
        arrays = iter(self.arrays)
        return self.structure.unflatten([next(arrays) if x is None else x for x in self.others])


def as_constant(label: str, value: object) -> Any:
    """An array, or a `TreeConstant`. `label` names the input in errors."""
    structure: Any
    leaves, structure = jax.tree.flatten(value, _is_random)
    if any(map(_is_random, leaves)):
        raise TypeError(
            f"inputs[{label}] holds distributions inside a {type(value).__name__}. Give each its "
            "own name, or use one distribution with array parameters."
        )
    has_numbers = any(_is_number(leaf) or isinstance(leaf, int) for leaf in leaves)
    is_tree = has_numbers and not jax.tree_util.treedef_is_leaf(structure)
    if not is_tree or _is_rectangular(value):
        return _as_array(label, value)
    arrays = tuple(_as_leaf(label, leaf) for leaf in leaves if _is_number(leaf))
    return TreeConstant(arrays, structure, tuple(None if _is_number(x) else x for x in leaves))


def as_given(constant: object) -> Any:
    """A constant in the form that the user wrote it."""
    return constant.tree if isinstance(constant, TreeConstant) else constant


def _is_random(value: object) -> bool:
    return isinstance(value, Distribution | RandomVector) or is_scipy(value)


def _is_number(leaf: object) -> bool:
    """A Python integer in a pytree is usually a size, which must stay known."""
    return isinstance(leaf, float | np.generic | np.ndarray | jax.Array)


def _is_rectangular(value: object) -> bool:
    """Whether these are nested lists or tuples that make one array."""

    def shape_of(part: Any) -> tuple[int, ...] | None:
        if not isinstance(part, list | tuple):
            return np.shape(part) if _is_number(part) or isinstance(part, int) else None
        shapes = set(map(shape_of, part))
        shape = shapes.pop() if len(shapes) == 1 else None
        return None if shape is None else (len(part), *shape)

    return shape_of(value) is not None


def _as_leaf(label: str, leaf: object) -> object:
    is_float = jnp.issubdtype(getattr(leaf, "dtype", float), jnp.floating)
    if not is_float:  # Counters, masks and keys keep their type.
        return leaf if isinstance(leaf, jax.Array) else np.array(leaf)
    return _as_array(label, leaf)


def _as_array(label: str, entry: object) -> object:
    if type(entry) is int:  # NumPy has no type for the largest.
        entry = float(entry)
    value = jnp.asarray(entry) if is_traced(entry) else np.array(entry)
    if value.dtype.kind not in "biuf" and not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"inputs[{label}] must be a jaxrel or frozen scipy.stats distribution, a number, an "
            f"array or a pytree of arrays; got {entry!r}."
        )
    if value.dtype.kind == "b" or (value.ndim > 0 and value.dtype.kind in "iu"):
        return value  # Masks and index arrays keep their type.
    if is_traced(value):
        return as_float(value)
    if np.isnan(value).any():
        raise ValueError(f"inputs[{label}] is NaN; a constant must be a number.")
    return value.astype(np.float64)
