"""All inputs of a problem as one map between a standard normal vector and g's argument."""

import dataclasses
import itertools
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.checks import is_traced
from jaxrel.inputs.distribution import Distribution, as_float

InputSpec = Mapping[str, Any] | Sequence[Any] | Distribution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """Distributions and constants, in the order written."""

    entries: tuple[Any, ...]
    # Names are static and apart from the entries, because JAX sorts the keys of a dict.
    names: tuple[str, ...] | None = dataclasses.field(metadata={"static": True})
    listed: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def parse(cls, spec: InputSpec) -> Self:
        """Check what the user wrote."""
        if isinstance(spec, Distribution):
            inputs = cls((spec,), names=None, listed=False)
        elif isinstance(spec, Mapping):
            if not all(isinstance(name, str) for name in spec):
                raise TypeError(f"inputs: names must be strings; got {list(spec)}.")
            entries = tuple(_as_entry(repr(name), entry) for name, entry in spec.items())
            inputs = cls(entries, names=tuple(spec), listed=False)
        elif isinstance(spec, list | tuple):
            entries = tuple(_as_entry(str(index), entry) for index, entry in enumerate(spec))
            for index, entry in enumerate(entries):
                if entry.shape:
                    raise ValueError(
                        f"inputs[{index}] has shape {entry.shape}, but a list holds scalars only. "
                        "Use a dict of named inputs."
                    )
            inputs = cls(entries, names=None, listed=True)
        else:
            raise TypeError(f"inputs must be a dict, a list or one distribution; got {spec!r}.")
        if inputs.dimension == 0:
            raise ValueError("inputs must include a distribution, such as rel.Normal(0.0, 1.0).")
        return inputs

    @property
    def dimension(self) -> int:
        """The number of random scalars."""
        return sum(math.prod(entry.shape) for entry in self._random())

    def as_written(self) -> InputSpec:
        """The dict, list or distribution that this was parsed from."""
        if self.names is not None:
            return dict(zip(self.names, self.entries, strict=True))
        return list(self.entries) if self.listed else self.entries[0]

    def prepared(self) -> Self:
        """The same map, with the work that no point affects done once, ahead of any loop."""
        entries = _merge_neighbours(self.entries) if self.listed else self.entries
        native = [entry._native() if _is_random(entry) else entry for entry in entries]
        return dataclasses.replace(self, entries=tuple(native))

    def is_valid(self) -> Array:
        """Whether the parameters are legal; traced ones could not be checked when built."""
        entries = _merge_neighbours(self.entries) if self.listed else self.entries
        checks = [e._is_valid() if _is_random(e) else ~jnp.isnan(e).any() for e in entries]
        return jnp.all(jnp.stack(checks))

    def from_normal(self, u: Array, *, constants: bool = True) -> Any:
        """g's argument at one point u (dimension,). A dict may leave out its constants."""
        values, start = [], 0
        for entry in self.entries:
            if _is_random(entry):
                stop = start + math.prod(entry.shape)
                values.append(entry.from_normal(u[start:stop].reshape(entry.shape)))
                start = stop
            else:
                values.append(jnp.asarray(entry))
        if self.names is None:
            return jnp.concatenate([x.ravel() for x in values]) if self.listed else values[0]
        named = zip(self.names, self.entries, values, strict=True)
        return OrderedDict((name, x) for name, entry, x in named if constants or _is_random(entry))

    def to_normal(self, x: Any) -> Array:
        """The point (dimension,) at which g receives `x`. Constants in `x` are ignored."""
        if self.names is None and not self.listed:
            return self.entries[0].to_normal(x).ravel()
        labels = self.names or range(len(self.entries))
        pairs = zip(labels, self.entries, strict=True)
        return jnp.concatenate([e.to_normal(x[at]).ravel() for at, e in pairs if _is_random(e)])

    def _random(self) -> list[Distribution]:
        return [entry for entry in self.entries if _is_random(entry)]


def _is_random(entry: Any) -> bool:
    return isinstance(entry, Distribution)


def _as_entry(label: str, entry: Any) -> Any:
    if _is_random(entry):
        return entry
    value = jnp.asarray(entry) if is_traced(entry) else np.array(entry)
    if value.dtype.kind not in "biuf":
        raise TypeError(
            f"inputs[{label}] must be a jaxrel distribution, a number or an array; got {entry!r}."
        )
    if value.dtype.kind == "b" or (value.ndim > 0 and value.dtype.kind != "f"):
        return value  # Masks and index arrays keep their type.
    if is_traced(value):
        return as_float(value)
    if np.isnan(value).any():
        raise ValueError(f"inputs[{label}] is NaN; a constant must be a number.")
    return value.astype(np.float64)


def _merge_neighbours(entries: tuple[Any, ...]) -> tuple[Any, ...]:
    """Join runs of like scalars into arrays, so that a long list compiles quickly."""
    merged = []
    for _, group in itertools.groupby(entries, key=jax.tree.structure):
        run = list(group)
        if len(run) == 1 or run[0].shape:
            merged += run
            continue
        joined = jax.tree.map(lambda *leaves: jnp.stack([as_float(x) for x in leaves]), *run)
        _give_shape(joined, (len(run),))
        merged.append(joined)
    return tuple(merged)


def _give_shape(entry: Any, shape: tuple[int, ...]) -> None:
    if _is_random(entry):
        entry._shape = shape
        for parameter in entry._given.values():
            _give_shape(parameter, shape)
