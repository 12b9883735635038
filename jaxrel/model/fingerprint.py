"""A description of a problem's inputs that a journal can store, and compare with another.

The random inputs are described by what they do: their values at a few fixed standard normal
points. That covers every kind of input and dependence alike, and it is part of the stored format.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxrel.inputs.collection import Inputs
from jaxrel.model.contents import contents_of
from jaxrel.model.layout import Layout, rows_of

_N_PROBES = 16
# Far above rounding differences between machines. A stored call is replayed only at exactly its
# own point, so a change too small to notice here cannot give a wrong value.
_TOLERANCE = 1e-5


def describe(inputs: Inputs) -> dict[str, Any]:
    """The description, ready for JSON."""
    return {
        "parts": [[name, list(shape)] for name, shape in Layout.of(inputs).parts],
        "constants": {name: digest(value) for name, value in inputs.constants().items()},
        "probes": np.asarray(rows_of(inputs, probes(inputs.dimension))).tolist(),
    }


def probes(dimension: int) -> np.ndarray:
    """(16, dimension): the fixed points."""
    counts = np.arange(1, _N_PROBES * dimension + 1, dtype=np.float64)
    return 3 * np.sin(counts**2).reshape(_N_PROBES, -1)


def layout_in(description: dict[str, Any]) -> Layout:
    """The layout of the rows that were stored under this description."""
    return Layout(tuple((name, tuple(shape)) for name, shape in description["parts"]))


def difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """How two descriptions differ, in words; None if they do not."""
    if stored["parts"] != current["parts"]:
        return f"its random inputs are {stored['parts']}, not {current['parts']}"
    for name in {**stored["constants"], **current["constants"]}:
        before, now = (each["constants"].get(name, "absent") for each in (stored, current))
        if before != now:
            return f"the constant {name!r} was {before} and is now {now}"
    before = np.array(stored["probes"])
    now = np.array(current["probes"])
    allowed = _TOLERANCE * np.ptp(np.nan_to_num(before), axis=0)
    same = np.isclose(now, before, rtol=0, atol=allowed, equal_nan=True).all(axis=0)
    if not same.all():
        name = layout_in(stored).name_of(int(np.argmin(same)))
        return f"{name} has another distribution, or depends on the others differently"
    return None


def digest(constant: object) -> str:
    """A number, an array's shape and hash, or a pytree's hash, as text."""
    if not is_numeric(constant):
        return f"a pytree with hash {_hashed(repr(_outline(constant)).encode())}"
    array = np.asarray(constant, "<f8")
    if array.ndim == 0:
        return repr(float(array))
    return f"an array {list(array.shape)} with hash {_hashed(array.tobytes())}"


def is_numeric(value: object) -> bool:
    """Whether this is a real number, or an array of them."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        is_float = jax.dtypes.issubdtype(value.dtype, np.floating)
        return is_float or getattr(value.dtype, "kind", "") in ("b", "i", "u")
    return isinstance(value, int | float)


def _outline(tree: Any) -> object:
    """Each node's type and static fields, and each leaf's digest."""
    children, structure = jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)
    if (node := structure.node_data()) is None:  # type: ignore[attr-defined]
        return digest(tree) if is_numeric(tree) else contents_of(tree).text
    kind, static_fields = node
    return [kind.__name__, contents_of(static_fields).text, *map(_outline, children)]


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
