"""A value that is equal for two jaxprs only if they compute the same."""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxrel.tracing import jaxprs
from jaxrel.tracing.jaxprs import AnyJaxpr

_PLAIN = (types.NoneType, bool, int, str, bytes)
# Closures may refer to themselves. Any that are nested deeper than this count as different.
_MAX_DEPTH = 24

_of_inner_jaxprs: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Signature:
    """The operations of a jaxpr with all their settings and literals, but not its constants."""

    def __init__(self, jaxpr: AnyJaxpr) -> None:
        numbers: dict[Var, int] = {}

        def defined(variables: Sequence[Var]) -> Hashable:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def used(atoms: Sequence[Var | Literal]) -> Hashable:
            return tuple(
                (atom.aval, value_of(atom.val)) if isinstance(atom, Literal) else numbers[atom]
                for atom in atoms
            )

        arguments = defined(jaxpr.constvars), defined(jaxpr.invars)
        steps = tuple(
            (each.primitive, _settings_of(each), used(each.invars), defined(each.outvars))
            for each in jaxpr.eqns
        )
        self._parts = arguments, steps, used(jaxpr.outvars)
        self._hash = hash(self._parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signature) and self._parts == other._parts

    def __hash__(self) -> int:
        return self._hash


def value_of(array: Any) -> Hashable:
    """An array's contents. A traced one has none, and is known by its identity."""
    if isinstance(array, jax.core.Tracer):
        return _Identity(array)
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    contents = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(contents).digest() if array.ndim else contents


def _settings_of(equation: JaxprEqn) -> Hashable:
    if jaxprs.has_custom_rule(equation):
        # The rule is not traced until it is needed. `Trace` adds a user's to its key.
        (inner,) = jaxprs.inner_jaxprs(equation)
        return _setting(inner), jaxprs.source_of(inner).partition(" at ")[0]
    settings = dict(equation.params)
    if equation.primitive.name == "custom_vmap_call":  # JAX wraps the rule anew in each trace.
        settings["rule"] = getattr(settings["rule"], "__wrapped__", settings["rule"])
    return tuple((name, _setting(value)) for name, value in settings.items())


def _setting(value: Any) -> Hashable:
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if hasattr(value, "eqns"):
        return _of_inner(value)
    if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
        return value_of(value)
    if callable(value) or dataclasses.is_dataclass(value) or not _is_hashable(value):
        return _Opaque(value)
    return value


def _of_inner(inner: AnyJaxpr) -> Hashable:
    jaxpr = getattr(inner, "jaxpr", inner)
    if (signature := _of_inner_jaxprs.get(jaxpr)) is None:
        signature = _of_inner_jaxprs[jaxpr] = Signature(jaxpr)
    return signature, tuple(map(value_of, getattr(inner, "consts", ())))


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Identity:
    """Equal only for one living object, which it does not keep alive."""

    def __init__(self, target: object) -> None:
        self._target = weakref.ref(target)

    def __eq__(self, other: object) -> bool:
        target = self._target()
        return isinstance(other, _Identity) and target is not None and target is other._target()

    def __hash__(self) -> int:
        return 0


class _Opaque:
    """A setting such as a callback, which JAX wraps in new functions each time that it is traced.

    A callback runs as Python, and reads its values then. So one may stand in for another if it is
    the same code on the very same objects.
    """

    def __init__(self, value: object) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and _are_alike(self._value, other._value, False, 0)

    def __hash__(self) -> int:
        return hash(type(self._value))


def _are_alike(first: Any, second: Any, is_users: bool, depth: int) -> bool:
    """A list, dict or array that a user's function holds may change, and must be the same one."""
    if first is second:
        return True
    if type(first) is not type(second) or depth > _MAX_DEPTH:
        return False
    if isinstance(first, jax.core.Tracer):  # Left over from tracing, and of no use at run time.
        return first.aval == second.aval
    if hasattr(first, "eqns") or isinstance(first, float | jax.Array):
        return _setting(first) == _setting(second)
    if isinstance(first, list | dict | np.ndarray) and is_users:
        return False
    if isinstance(first, np.ndarray):
        return value_of(first) == value_of(second)
    if isinstance(first, types.FunctionType):
        if first.__code__ != second.__code__ or first.__globals__ is not second.__globals__:
            return False
        is_users = jaxprs.is_users(first.__code__.co_filename)
    parts = _parts_of(first), _parts_of(second)
    if parts[0] is None or parts[1] is None:
        return _is_hashable(first) and (first == second) is True
    return len(parts[0]) == len(parts[1]) and all(
        _are_alike(one, other, is_users, depth + 1)
        for one, other in zip(parts[0], parts[1], strict=True)
    )


def _parts_of(value: Any) -> list[Any] | None:
    """What a function or a container holds; None for anything else."""
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, types.FunctionType):
        keywords = tuple((value.__kwdefaults__ or {}).items())
        cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
        if value.__module__ == "equinox._errors":
            # Every solver of diffrax has such a check, which keeps a new traceback for its message.
            cells.pop("stack", None)
        return [value.__defaults__, keywords, *map(_contents_of, cells.values())]
    if isinstance(value, functools.partial):
        return [value.func, value.args, tuple(value.keywords.items())]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _contents_of(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # Not assigned yet.
        return None
