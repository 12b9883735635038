"""What tells one study from another, in another process or on another day."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model import fingerprint
from jaxrel.model.batched import values_at
from jaxrel.model.problem import Problem, has_black_box

_TOLERANCE = 1e-4  # of g's median size; far above rounding differences between devices


def describe(
    key: Array, method: Callable[..., Any], options: dict[str, Any], problem: Problem
) -> dict[str, Any]:
    """Ready for JSON. It is part of the checkpoint's format."""
    points = jnp.asarray(fingerprint.probes(problem.dimension), float)
    values = [] if has_black_box(problem) else values_at(problem, points).tolist()
    with jax.enable_x64(True):
        inputs = fingerprint.describe(problem._inputs)
    return {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "method": in_words(method),
        "options": in_words(options),
        "precision": points.dtype.name,
        "on_nan": problem.on_nan,
        "inputs": inputs,
        "g": values,
    }


def difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """How two descriptions differ, in words; None if they do not."""
    for name in ("key", "method", "options", "precision", "on_nan"):
        if stored[name] != current[name]:
            return f"it has the {name} {stored[name]}, not {current[name]}"
    if cause := fingerprint.difference(stored["inputs"], current["inputs"]):
        return cause
    before, now = np.array(stored["g"]), np.array(current["g"])
    sizes = np.abs(before[np.isfinite(before)])
    allowed = _TOLERANCE * np.median(sizes) if len(sizes) else 0
    is_same = before.shape == now.shape and np.allclose(now, before, _TOLERANCE, allowed)
    return None if is_same else "its g has other values"


def in_words(value: Any) -> Any:
    """A method, an option or a parameter, as JSON that is the same in every process."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float | np.generic | np.ndarray | Array):
        return fingerprint.digest(value)
    if isinstance(value, Mapping):
        return {str(name): in_words(value[name]) for name in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        return list(map(in_words, value))
    if isinstance(value, functools.partial):
        return in_words([value.func, value.args, value.keywords])
    name, leaves = getattr(value, "__name__", type(value).__name__), jax.tree.leaves(value)
    return name if len(leaves) == 1 and leaves[0] is value else in_words([name, *leaves])
