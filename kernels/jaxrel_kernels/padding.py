"""Fixed shapes for data that grows, so that a new row does not mean a new compilation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def bucket(n_rows: int, smallest: int = 64) -> int:
    """The capacity for `n_rows`: a power of two, or from 256 on also 1.5 times one."""
    size = max(smallest, 1 << (n_rows - 1).bit_length())
    return size * 3 // 4 if size > 256 and n_rows <= size * 3 // 4 else size


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    """`rows`, followed by zeros up to `size` rows."""
    if len(rows) == size:
        return rows
    full = np.zeros((size, *rows.shape[1:]), rows.dtype)
    full[: len(rows)] = rows
    return full


def in_blocks(compiled: Callable[..., Any], size: int, *tables: Any) -> Any:
    """Apply a row-wise function to any number of rows, `size` at a time. Returns NumPy arrays."""
    n_rows = len(jax.tree.leaves(tables)[0])

    def block_from(start: int) -> Any:
        block = jax.tree.map(lambda table: padded(table[start : start + size], size), tables)
        # Waiting for each: batched LAPACK in two programs at once deadlocks jaxlib.
        return jax.tree.map(np.asarray, compiled(*block))

    blocks = map(block_from, range(0, max(n_rows, 1), size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n_rows], *blocks)
