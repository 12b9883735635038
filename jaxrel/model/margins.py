"""What a user's function returned, as an array of margins."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np


def as_margins(
    output: object, outputs: tuple[str, ...] | None, n_points: int | None, xp: ModuleType
) -> Any:
    """What a source returned as a real array (points, width), by NumPy or `jax.numpy` as `xp`.

    `n_points` is None unless the function is vectorized.
    """
    if isinstance(output, float) and outputs is None and n_points is None:
        return xp.array([[output]])
    width = 1 if outputs is None else len(outputs)
    try:
        if isinstance(output, Mapping) and outputs is not None and output.keys() == set(outputs):
            output = xp.stack([xp.asarray(output[name]) for name in outputs], axis=-1)
        if xp is np and np.ma.isMaskedArray(output):
            output = np.ma.filled(output.astype(float), np.nan)
        value = xp.asarray(output)
    except (TypeError, ValueError):
        value = np.asarray(None)
    fits = (
        value.size == width
        if n_points is None
        else (value.shape == (n_points, width) or (width == 1 and value.shape == (n_points,)))
    )
    if fits and value.dtype.kind in "iuf":
        return value.reshape(-1, width)

    what = "one real number" if outputs is None else f"one real number for each of {list(outputs)}"
    each = "" if n_points is None else " a point"
    rule = f"g must return {what}{each}, which is at most 0 at failure"
    if isinstance(output, Mapping) and outputs is None:
        raise TypeError(
            f"{rule}; it returned a dict. If these are margins of which any may fail, pass "
            f"rel.Series(g, names={list(output)}) to the Problem; rel.Parallel if all must. "
            "If they are responses, pass the function as model=, and write g on them."
        )
    if isinstance(output, Mapping):
        raise TypeError(f"{rule}; it returned a dict of {list(output)}.")
    if value.dtype == bool:
        raise TypeError(f"{rule}; it returned a boolean. Return the margin: capacity - demand.")
    if value.dtype.kind not in "iuf":
        kind = "a complex number" if value.dtype.kind == "c" else type(output).__name__
        raise TypeError(f"{rule}; it returned {kind}.")
    given = "one point at a time" if n_points is None else f"{n_points} points"
    raise ValueError(
        f"{rule}; it returned shape {value.shape} for {given}. For several limit states, "
        "use rel.Series(g, names=[...]) or another system."
    )
