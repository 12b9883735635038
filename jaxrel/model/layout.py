"""Physical points as rows of float64, which is how black boxes and journals hold them."""

import dataclasses
import functools
import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept, output_of
from jaxrel.inputs.collection import Inputs


def row_of(inputs: Inputs, u: Array) -> Array:
    """The random inputs at the standard normal point `u`, end to end."""
    leaves = jax.tree.leaves(inputs.from_normal(u, constants=False))
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


@kept(Effort.FULL)
def rows_of(inputs: Inputs, points: Array) -> Array:
    """`row_of` for each of `points`."""
    prepared = inputs.prepared()
    return jax.vmap(lambda u: row_of(prepared, u))(points)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The name and shape of each part of a row.

    A lone part named None is a bare array. A part of an input that is a dict has a list for its
    name: the input's, and then its own.
    """

    parts: tuple[tuple[Any, tuple[int, ...]], ...]

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        point = jax.ShapeDtypeStruct((inputs.dimension,), jnp.result_type(float))
        return cls.like(output_of(_physical, inputs, point))

    @classmethod
    def like(cls, x: Any, n_leading: int = 0) -> Self:
        """Of random inputs in the form that g receives, after this many leading axes."""
        named: list[tuple[Any, Any]] = []
        for name, value in x.items() if isinstance(x, Mapping) else [(None, x)]:
            if isinstance(value, Mapping):
                named += [([name, inner], part) for inner, part in value.items()]
            else:
                named.append((name, value))
        return cls(tuple((name, tuple(value.shape[n_leading:])) for name, value in named))

    @functools.cached_property
    def _scalar_names(self) -> list[str | None]:
        """The parts' names if all are named scalars, and otherwise none."""
        are_scalars = all(isinstance(name, str) and not shape for name, shape in self.parts)
        return [name for name, _ in self.parts] if are_scalars else []

    def split(self, rows: np.ndarray) -> Any:
        """A copy of one row, or of many along a leading axis, in the form that g receives."""
        if rows.ndim == 1 and self._scalar_names:  # The usual case, and once for every call.
            return dict(zip(self._scalar_names, rows, strict=True))
        x: dict[Any, Any] = {}
        start = 0
        for name, shape in self.parts:
            stop = start + math.prod(shape)
            part = rows[..., start:stop].reshape(rows.shape[:-1] + shape)
            if isinstance(name, list):
                x.setdefault(name[0], OrderedDict())[name[1]] = part.copy()[()]
            else:
                x[name] = part.copy()[()]
            start = stop
        return x.get(None, x)

    def column_names(self) -> list[str]:
        """Such as "R", "loads[2]" or "soil.c"."""
        return [
            (".".join(name) if isinstance(name, list) else name or "x") + (str(list(at)) * bool(at))
            for name, shape in self.parts
            for at in np.ndindex(shape)
        ]

    def name_of(self, column: int) -> str:
        """The input that a column belongs to."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.parts])
        name = self.parts[int(np.searchsorted(ends, column, side="right"))][0]
        return f"input {column if name is None else repr(name)}"


def _physical(inputs: Inputs, u: Array) -> Any:
    return inputs.from_normal(u, constants=False)
