"""A pytree's structure in words that mean the same in every process."""

import dataclasses
import enum
import functools
import types
from collections import OrderedDict
from typing import Any

import numpy as np
from jax.tree_util import Partial

LEFT_OUT = {"described": False}
"""The metadata of a field that the other fields of its dataclass fully determine."""

_PLAIN = (types.NoneType, bool, int, float, str, bytes)
_STANDARD = (*_PLAIN, tuple, list, dict, OrderedDict, Partial)
_PACKAGES = ("jaxrel.", "jaxrel_kernels.")


class _Unknown(Exception):
    """Part of it is the user's, and may mean something else tomorrow."""


def described(value: object) -> str | None:
    """Of plain values, pytree structures and jaxrel's own definitions. Otherwise None."""
    try:
        return repr(_parts(value))
    except _Unknown:
        return None


def _parts(value: Any) -> object:
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype | np.number | np.bool_):
        return value
    if isinstance(value, type | types.FunctionType):
        return _name_of(value)
    if isinstance(value, tuple | list):
        return _name_of(kind), [_parts(each) for each in value]
    if kind is functools.partial:
        return _parts((value.func, value.args, tuple(value.keywords.items())))
    if hasattr(value, "node_data"):
        return _parts(value.node_data()), [_parts(child) for child in value.children()]
    if isinstance(value, enum.Enum):
        return _name_of(kind), value.name
    if dataclasses.is_dataclass(value):
        fields = (each for each in dataclasses.fields(value) if each.metadata != LEFT_OUT)
        return _name_of(kind), [_parts(getattr(value, field.name)) for field in fields]
    raise _Unknown


def _name_of(definition: Any) -> str:
    """A function that is defined inside another may hold values, which its name does not tell."""
    name = f"{definition.__module__}.{definition.__qualname__}"
    if definition in _STANDARD or (name.startswith(_PACKAGES) and "<" not in name):
        return name
    raise _Unknown
