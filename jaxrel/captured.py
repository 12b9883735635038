"""A user's function as a cache key that follows the values the function reads.

`jax.jit` knows a function by its identity. So a threshold changed in another notebook cell would
silently go on being used at its old value, and a lambda built anew would be compiled anew. Here
a function is known by its code and by what its closure, defaults and globals hold.
"""

import functools
import hashlib
import os
import sys
import sysconfig
import threading
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

_MAX_DEPTH = 8
_MAX_ITEMS = 1000
_MAX_OBJECTS = 10_000
_MAX_VERSIONS = 256
# Installed code does not change its mind, so we do not look inside it.
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(kind) + os.sep for kind in ("stdlib", "purelib", "platlib")),
    os.path.dirname(__file__) + os.sep,
)

_versions: OrderedDict[Hashable, object] = OrderedDict()
_lock = threading.Lock()


class Captured:
    """`function` as it is now. Two are equal when they would trace to the same program."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._version = _version_of(function, object())

    def __call__(self, *arguments: Any) -> Any:
        # A GPU's default, TF32, keeps three digits, and g is often a small difference.
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        with jax.default_matmul_precision(chosen or "highest"):
            output = self.function(*arguments)
        # What a function changes itself, such as a call counter, does not make it a new one.
        _version_of(self.function, self._version)
        return output

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Captured) and self._version is other._version

    def __hash__(self) -> int:
        return id(self._version)

    def __reduce__(self) -> tuple[Any, ...]:
        return Captured, (self.function,)


class _Identity:
    """Compares by identity, and keeps its object alive so that the id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.target is other.target

    def __hash__(self) -> int:
        return id(self.target)


def _version_of(function: Callable[..., Any], if_new: object) -> object:
    state = _snapshot(function, {}, _MAX_DEPTH)
    with _lock:
        version = _versions.setdefault(state, if_new)
        _versions.move_to_end(state)
        if len(_versions) > _MAX_VERSIONS:
            _versions.popitem(last=False)
    return version


def _snapshot(value: Any, seen: dict[int, Any], depth: int) -> Hashable:
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        return type(value).__name__, repr(value)
    if isinstance(value, jax.core.Tracer):
        return object()  # Never seen again, and must not be kept alive.
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    if depth == 0 or id(value) in seen or len(seen) > _MAX_OBJECTS:
        return _Identity(value)
    seen[id(value)] = value
    identity, parts = _take_apart(value)
    if len(parts) > _MAX_ITEMS:
        return _Identity(value)
    return identity, tuple(_snapshot(part, seen, depth - 1) for part in parts)


def _take_apart(value: Any) -> tuple[Hashable, list[Any]]:
    """What identifies `value`, and the parts of it that can change."""
    if isinstance(value, types.FunctionType):
        if value.__code__.co_filename.startswith(_LIBRARY_FOLDERS):
            return _Identity(value), [getattr(value, "__wrapped__", None)]
        return (value.__code__, _Identity(value.__globals__)), list(_read_by(value))
    if isinstance(value, types.MethodType):
        return types.MethodType, [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return functools.partial, [value.func, *value.args, *value.keywords.items()]
    if type(value) is tuple:
        return tuple, list(value)
    if isinstance(value, list | tuple):
        return _Identity(value), list(value[: _MAX_ITEMS + 1])
    if isinstance(value, dict):
        return _Identity(value), [part for item in value.items() for part in item]
    if isinstance(value, types.SimpleNamespace):
        return _Identity(value), list(vars(value).values())
    kind = value if isinstance(value, type) else type(value)
    if not _is_users(sys.modules.get(kind.__module__)):
        return _Identity(value), []
    return _Identity(value), [type(value), *getattr(value, "__dict__", {}).values()]


def _is_users(module: Any) -> bool:
    if not isinstance(module, types.ModuleType):
        return False
    file = vars(module).get("__file__")
    return module.__name__ == "__main__" or bool(file and not file.startswith(_LIBRARY_FOLDERS))


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    yield function.__defaults__
    yield tuple((function.__kwdefaults__ or {}).items())
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # Not assigned yet.
            yield None
    names = _global_names(function.__code__)
    for name in names:
        yield (value := function.__globals__.get(name))
        if _is_users(value):  # As in `settings.LIMIT`; the names include attributes.
            yield tuple(vars(value).get(attribute) for attribute in names)


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    inner = [_global_names(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    return tuple(sorted(set(code.co_names).union(*inner)))
