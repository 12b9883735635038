"""A hash of what any Python value holds, which is the same in every process.

Objects are read as `pickle` reads them. Functions count with their code and the variables that
they read, unless they belong to an installed package.
"""

import concurrent.futures
import copyreg
import dis
import enum
import functools
import hashlib
import io
import itertools
import sys
import threading
import types
from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.from_scipy import is_scipy
from jaxrel.tracing import jaxprs

_MAX_OBJECTS = 500_000  # about two seconds of reading
# These say how work is done, and not what is computed.
_PLUMBING = (
    concurrent.futures.Executor,
    threading.Condition,
    threading.Thread,
    type(threading.Lock()),
    type(threading.RLock()),
)
_LOGGING_METHODS = {"append", "extend", "add"}
_LOADS = {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME"}
_STORES = {"STORE_GLOBAL", "STORE_DEREF"}

Ignored = Literal["nothing", "logs", "state"]


class Contents(NamedTuple):
    """Equal texts mean equal values, unless something was `unreadable`.

    Attributes:
        text: a number or a string itself; otherwise a name and a hash.
        unreadable: the types of the parts that could not be read.
    """

    text: str
    unreadable: tuple[str, ...] = ()


def contents_of(value: object, *, ignoring: Ignored = "logs") -> Contents:
    """What `value` holds now.

    Args:
        ignoring: which of a function's outer variables to leave out. Its "logs" are the lists that
            it only appends to. Its "state" is all that it assigns or appends to, such as a counter.
    """
    if (text := _as_text(value)) is not None:
        return Contents(text)
    name = value.__name__ if isinstance(value, types.FunctionType) else type(value).__name__
    reader = _Reader(ignoring)
    try:
        return Contents(f"{name} #{reader.hash_of(value)}", tuple(sorted(reader.unreadable)))
    except (RecursionError, _TooLarge):
        return Contents(name, (f"very large {name}",))


def _as_text(value: object) -> str | None:
    """Equal numbers read alike, whatever their type."""
    if isinstance(value, np.ndarray | np.generic) and not value.ndim and value.dtype.kind in "biuf":
        value = value.item()
    if type(value) is float and value.is_integer() and value != 0:
        value = int(value)
    if type(value) is int:
        return f"{value}.0" if value.bit_length() < 1000 else hex(value)
    if value is None or type(value) in (bool, float, complex, str, bytes):
        return repr(value)
    return None


class _TooLarge(Exception):
    pass


class _Reader:
    def __init__(self, ignoring: Ignored) -> None:
        self.unreadable: set[str] = set()
        self._ignoring = ignoring
        # Each object is kept beside its hash, so that its id is not used again.
        self._seen: dict[int, tuple[Any, str]] = {}

    def hash_of(self, value: object) -> str:
        if (text := _as_text(value)) is not None:
            return text
        if id(value) not in self._seen:
            if len(self._seen) > _MAX_OBJECTS:
                raise _TooLarge
            self._seen[id(value)] = (value, f"cycle {len(self._seen)}")
            try:
                parts = self._parts_of(value)
            except (RecursionError, _TooLarge):
                raise
            except Exception:  # such as a deleted array, or a proxy whose object is gone
                parts = self._give_up(value)
            hashes = [self.hash_of(part) for part in parts]
            self._seen[id(value)] = (value, _hashed(repr(hashes).encode()))
        return self._seen[id(value)][1]

    def _parts_of(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *value]
        if kind in (dict, OrderedDict, types.MappingProxyType):
            return ["dict", *value.items()]
        if isinstance(value, set | frozenset):
            return [kind, *sorted(map(self.hash_of, value))]
        if isinstance(value, jax.core.Tracer) or kind is object:
            return self._give_up(value)
        if kind in (np.ndarray, np.memmap) or isinstance(value, jax.Array):
            return _array_parts(value)
        if isinstance(value, enum.Enum):
            return [kind.__qualname__, value.name, value.value]
        if isinstance(value, PurePath):
            return ["path", value.as_posix()]
        if isinstance(value, Distribution):
            return [kind, value.parameters, value.shape]
        if isinstance(value, _PLUMBING) or _is_output_stream(value):
            return ["plumbing"]
        return self._code_parts(value) or _scipy_parts(value) or self._pickled_parts(value)

    def _code_parts(self, value: object) -> list[object] | None:
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.CodeType):
            return ["code", value.co_code, value.co_consts, value.co_names]
        if isinstance(value, types.MethodType):
            return ["method", value.__func__, value.__self__]
        if isinstance(value, types.ModuleType):
            return ["module", value.__name__]
        if isinstance(value, functools.partial):
            return ["partial", value.func, value.args, sorted(value.keywords.items())]
        if isinstance(value, property):
            return ["property", value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [type(value), value.__func__]
        if isinstance(value, type):
            return _class_parts(value)
        wrapped = getattr(value, "__dict__", {}).get("__wrapped__")  # as by jax.jit
        if wrapped is not None and _is_installed(sys.modules.get(type(value).__module__)):
            return ["wrapper", wrapped]
        return None

    def _function_parts(self, function: types.FunctionType) -> list[object]:
        code = function.__code__
        variables = dict(_closure_of(function))
        defaults = [function.__defaults__, function.__kwdefaults__]
        if not jaxprs.is_users(code.co_filename):
            if "<" not in function.__qualname__:
                wrapped = None if _is_ours(function) else getattr(function, "__wrapped__", None)
                return [_public_name(function), wrapped]
            return [_public_name(function), code, defaults, variables]

        parts = [code, defaults]
        if vars(function) and self._ignoring != "state":  # An attribute may be a counter.
            parts.append(vars(function))
        for name, uses in _uses_in(code).items():
            value = variables.get(name, function.__globals__.get(name))
            if isinstance(value, types.ModuleType) and not _is_installed(value):
                parts.append(list(_attributes_of(value, sorted(_names_in(code)))))
            elif not self._is_ignored(value, uses):
                parts.append(value)
        return parts

    def _is_ignored(self, value: object, uses: set[str]) -> bool:
        is_log = type(value) in (list, set) and "append" in uses
        if self._ignoring == "state":
            return is_log or "assign" in uses
        return self._ignoring == "logs" and is_log and len(uses) == 1

    def _pickled_parts(self, value: object) -> list[object]:
        reduce = copyreg.dispatch_table.get(type(value))
        try:
            recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            return self._give_up(value)
        if isinstance(recipe, str):
            return [getattr(value, "__module__", None), recipe]
        parts = [list(part) if isinstance(part, Iterator) else part for part in recipe]
        if len(parts) > 2 and type(parts[2]) is dict:
            # SciPy's objects hold NumPy's global generator, which every draw changes.
            parts[2] = {name: x for name, x in parts[2].items() if name != "_random_state"}
        return parts

    def _give_up(self, value: object) -> list[object]:
        self.unreadable.add(type(value).__name__)
        return [type(value).__name__]


def _array_parts(array: Any) -> list[object]:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    if array.dtype.kind in "OT" or array.dtype.hasobject:  # Their bytes are addresses.
        return ["array", array.tolist()]
    return ["array", str(array.dtype), array.shape, _hashed(array.tobytes())]


def _scipy_parts(law: Any) -> list[object] | None:
    """A frozen law of one of SciPy's own families, by its name and parameters alone."""
    if not (is_scipy(law) and hasattr(law, "dist")):
        return None
    name = str(law.dist.name)
    if type(getattr(sys.modules["scipy.stats"], name, None)) is not type(law.dist):
        return None
    return ["scipy.stats", name, law.args, sorted(law.kwds.items())]


def _class_parts(kind: type) -> list[object]:
    if _is_installed(sys.modules.get(kind.__module__)) and "<" not in kind.__qualname__:
        return [_public_name(kind)]
    members = {
        name: member
        for name, member in vars(kind).items()
        if not name.startswith(("__", "_abc_")) or _is_telling_special(name, member)
    }
    if issubclass(kind, tuple):  # A named tuple's accessors add nothing to its field names.
        members = {name: x for name, x in members.items() if name not in members.get("_fields", ())}
    return [kind.__qualname__, kind.__bases__, members]


def _is_telling_special(name: str, member: object) -> bool:
    """Whether a member such as `__init__` was written by hand, and may bear on values."""
    if name == "__call__":
        return True
    if not isinstance(member, types.FunctionType) or name in ("__repr__", "__str__"):
        return False
    file = member.__code__.co_filename
    return file != "<string>" and jaxprs.is_users(file)  # Dataclasses make theirs from strings.


def _closure_of(function: types.FunctionType) -> Iterator[tuple[str, object]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # Not assigned yet.
            yield name, None


def _uses_in(code: types.CodeType) -> dict[str, set[str]]:
    """How the code uses each outer variable: to "read" it, "assign" it or "append" to it."""
    uses = defaultdict(set)
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for step, following in itertools.pairwise(steps):
        if step.opname in _STORES:
            uses[step.argval].add("assign")
        elif step.opname in _LOADS:
            takes_attribute = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
            appends = takes_attribute and following.argval in _LOGGING_METHODS
            uses[step.argval].add("append" if appends else "read")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            for name, inner in _uses_in(constant).items():
                uses[name] |= inner
    return {name: ways for name, ways in uses.items() if name not in code.co_cellvars}


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def _attributes_of(module: types.ModuleType, names: list[str]) -> Iterator[object]:
    """What code with these names can read in a module, as by `package.settings.LIMIT`."""
    for name in names:
        value = vars(module).get(name)
        if isinstance(value, types.ModuleType) and not _is_installed(value):
            yield from _attributes_of(value, [other for other in names if other != name])
        else:
            yield value


def _public_name(value: Any) -> str:
    """jaxrel's own names go without their module, which is free to move."""
    return value.__name__ if _is_ours(value) else f"{value.__module__}.{value.__qualname__}"


def _is_ours(value: object) -> bool:
    return str(value.__module__).startswith("jaxrel.")


def _is_installed(module: Any) -> bool:
    name = getattr(module, "__name__", "__main__")
    if name in sys.builtin_module_names:
        return True
    file = getattr(module, "__file__", None) or ""
    return name != "__main__" and not jaxprs.is_users(file)


def _is_output_stream(value: Any) -> bool:
    is_file = isinstance(value, io.TextIOWrapper | io.BufferedWriter)
    return is_file and (value.closed or not value.readable())


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
