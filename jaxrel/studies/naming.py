"""The names under which a checkpoint keeps the points of a sweep."""

import functools
import json
from collections.abc import Mapping
from typing import Any

import jax

from jaxrel.model import fingerprint
from jaxrel.model.contents import Contents, contents_of

Point = dict[str, Any]

_EXACT_INTEGERS = 2**53  # From here on, several integers share a float.


def name_of(point: Point | None) -> Contents:
    """Such as "(deck=PosixPath #3fa0…, k=2.0)". It cannot be a name of format 1, which is JSON."""
    contents = {name: contents_of(value) for name, value in sorted((point or {}).items())}
    text = ", ".join(f"{name}={each.text}" for name, each in contents.items())
    unreadable = tuple(kind for each in contents.values() for kind in each.unreadable)
    return Contents(f"({text})", unreadable)


def first_format_name_of(point: Point | None) -> str:
    """What format 1 called this point, and perhaps others too."""
    return json.dumps(in_words(point))


def in_words(value: Any) -> Any:
    """A method, an option or a parameter as format 1 has it: short JSON that omits much."""
    if value is None or isinstance(value, bool | str):
        return value
    if fingerprint.is_numeric(value):
        try:
            return fingerprint.digest(value)
        except OverflowError:
            return "int"
    if isinstance(value, Mapping):
        return {str(name): in_words(value[name]) for name in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        return list(map(in_words, value))
    if isinstance(value, functools.partial):
        return in_words([value.func, value.args, value.keywords])
    try:
        name = str(value.__name__)
    except Exception:  # Not every `__getattr__` raises AttributeError.
        name = type(value).__name__
    return name if _is_leaf(value) else in_words([name, *jax.tree.leaves(value)])


def is_told_by_words(value: object) -> bool:
    """Whether `in_words` tells this value from others of its kind."""
    if value is None or isinstance(value, bool | str):
        return True
    if fingerprint.is_numeric(value):
        return not isinstance(value, int) or abs(value) < _EXACT_INTEGERS
    if isinstance(value, Mapping):
        return all(map(is_told_by_words, value.values()))
    if isinstance(value, list | tuple):
        return all(map(is_told_by_words, value))
    if isinstance(value, functools.partial):
        return is_told_by_words([value.func, value.args, value.keywords])
    if not _is_leaf(value):
        return is_told_by_words(jax.tree.leaves(value))
    has_own_name = getattr(value, "__name__", "<lambda>") != "<lambda>"
    is_bound = getattr(value, "__closure__", None) or hasattr(value, "__func__")
    return has_own_name and not is_bound


def _is_leaf(value: object) -> bool:
    return jax.tree_util.all_leaves([value])
