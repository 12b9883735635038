"""How much work to do side by side."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# A CPU wants arrays that stay in its cache; an accelerator wants arrays that fill it.
_NUMBERS_ON_CPU = 2**15
_NUMBERS_ON_ACCELERATOR = 2**24
_BYTES_IN_BATCH_OF_RUNS = 2**28
# Enough for a g that loops, such as a time integration, to vectorise across points.
_FEWEST_POINTS = 64


def points_at_once(dimension: int) -> int:
    """How many points to evaluate in one array operation on the default device."""
    numbers = _NUMBERS_ON_CPU if on_cpu() else _NUMBERS_ON_ACCELERATOR
    return max(numbers // (dimension + 1), _FEWEST_POINTS)


def runs_at_once(largest_bytes: int) -> int:
    """How many runs with an array of this size to `vmap`. A CPU is as fast with runs in turn."""
    return 1 if on_cpu() else max(_BYTES_IN_BATCH_OF_RUNS // largest_bytes, 1)


def on_cpu() -> bool:
    """Whether the default device is a CPU."""
    if jax.config.jax_default_device is None:  # type: ignore[attr-defined]
        return jax.default_backend() == "cpu"
    return default_device().platform == "cpu"


def default_device() -> Any:
    """Where a computation runs whose arguments are not placed, as `jax.default_device` may say."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def part_size(total: int, largest: int) -> int:
    """A size of at most `largest` that divides `total`, if one of over half that does.

    Otherwise, the size that leaves a small remainder. A remainder costs a second compilation.
    """
    fewest = -(-total // largest)
    counts = range(fewest, min(2 * fewest, fewest + 1000))
    return total // next((count for count in counts if total % count == 0), fewest)


def in_parts(function: Callable[[Array], Any], rows: Array, largest: int) -> Any:
    """`function(rows)`, which works row by row, on at most `largest` rows at a time."""
    if len(rows) <= largest:
        return function(rows)
    size = part_size(len(rows), largest)
    end = len(rows) - len(rows) % size
    parts = lax.map(function, rows[:end].reshape(-1, size, *rows.shape[1:]))
    whole = jax.tree.map(lambda x: x.reshape(end, *x.shape[2:]), parts)
    if end == len(rows):
        return whole
    return jax.tree.map(lambda *both: jnp.concatenate(both), whole, function(rows[end:]))
