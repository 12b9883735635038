"""Argument checks shared by every layer. Each error names the argument and the remedy."""

import difflib
import functools
import inspect
import numbers
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a `jit`, `vmap` or `grad`, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_trace(tree: Any) -> bool:
    """Whether `tree` is traced, or we are under `jit`, where even a new constant is."""
    return is_traced((tree, jax.lax.stop_gradient(np.float32(0))))  # which compiles nothing


def whole_number(name: str, value: Any, minimum: int, maximum: float = float("inf")) -> int:
    """`value` as an int. A whole float such as 1e6 is welcome."""
    _require_number(name, value)
    if not (minimum <= value <= maximum and float(value).is_integer()):
        limit = "" if maximum == float("inf") else f" and at most {maximum:,}"
        raise ValueError(
            f"{name} must be a whole number of at least {minimum}{limit}; got {value!r}."
        )
    return int(value)


def fraction(name: str, value: Any, *, one_allowed: bool = False) -> float:
    """`value` as a float between 0 and 1."""
    _require_number(name, value)
    if not (0 < value < 1 or (one_allowed and value == 1)):
        upper = "at most" if one_allowed else "below"
        raise ValueError(f"{name} must be above 0 and {upper} 1; got {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """`value` as a finite float above 0."""
    _require_number(name, value)
    if not 0 < value < float("inf"):
        raise ValueError(f"{name} must be a finite number above 0; got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """`value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, which must be among `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(map(repr, choices))
    raise ValueError(f"{name} must be one of {listed}; got {value!r}.{hint(value, choices)}")


def known_options(owner: str, given: Collection[str], known: Collection[str]) -> None:
    """Raise for the first name in `given` that is not `known`."""
    for name in given:
        if name not in known:
            takes = ", ".join(known) or "none"
            raise TypeError(f"{owner} has no option {name!r}; it takes {takes}.{hint(name, known)}")


def with_defaults(owner: str, given: dict[str, Any], method: Callable[..., Any]) -> dict[str, Any]:
    """`given` options, completed from the signature of `method`, less its `progress`."""
    defaults = _defaults_of(method)
    known_options(owner, given, defaults)
    return defaults | given


@functools.cache
def _defaults_of(method: Callable[..., Any]) -> dict[str, Any]:
    return {
        name: parameter.default
        for name, parameter in inspect.signature(method).parameters.items()
        if parameter.default is not parameter.empty and name != "progress"
    }


def writable_path(name: str, value: Any) -> Path:
    """`value` as the path of a file that can be made."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path; got {value!r}.")
    path = Path(value).expanduser().resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{name} must name a file, but {path} is a folder.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{name}: the folder {path.parent} does not exist.")
    return path


def random_key(key: Any) -> jax.Array:
    """`key`, which must be a single JAX key."""
    if isinstance(key, jax.Array | np.ndarray):
        typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        if typed or key.dtype == np.uint32:
            if key.ndim == (0 if typed else 1):
                return key if isinstance(key, jax.Array) else jax.device_put(key.copy())
            raise ValueError(
                f"key must be a single key; got shape {key.shape}. "
                "For many runs use rel.replicate or jax.vmap."
            )
    raise TypeError(
        f"key, the first argument, must be a JAX key such as jax.random.key(0); "
        f"got {type(key).__name__}."
    )


def _require_number(name: str, value: Any) -> None:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} shapes the compiled program, so it cannot be traced. "
            "Pass a Python number, or mark it static in jax.jit."
        )
    is_scalar_array = isinstance(value, jax.Array | np.ndarray) and value.ndim == 0
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_scalar_array):
        raise TypeError(f"{name} must be a number; got {value!r}.")


def hint(value: Any, choices: Collection[str]) -> str:
    """A sentence with the nearest of `choices`, if any is near."""
    close = difflib.get_close_matches(str(value), choices, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
