"""All inputs of a problem as one map between a standard normal vector and g's argument."""

import dataclasses
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.checks import in_trace
from jaxrel.inputs.conditional import BoundConditional, Child, Conditional
from jaxrel.inputs.constants import TreeConstant, as_constant, as_given
from jaxrel.inputs.copulas import Coupling
from jaxrel.inputs.dependence import Dependence, Scalar
from jaxrel.inputs.distribution import (
    Distribution,
    for_sampling,
    has_atoms,
    has_legal_parameters,
    has_outcomes,
    outcome_edges_of,
    stacked,
)
from jaxrel.inputs.elementary import Normal
from jaxrel.inputs.from_scipy import from_scipy, is_scipy
from jaxrel.inputs.parameters import as_float, parameter_labels_of
from jaxrel.inputs.random_field import RandomField, n_points_of
from jaxrel.inputs.table import dependence_in
from jaxrel.inputs.vectors import (
    RandomVector,
    TracedRosenblatt,
    UsersMap,
    is_legal_vector,
    is_users_map,
    prepared_vector,
    traced_map_of,
)

InputSpec = Mapping[str, Any] | Sequence[Any] | Distribution | RandomVector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """Random inputs and constants, in the order written, and the dependence between them."""

    entries: tuple[Any, ...]
    # Names are static and apart from the entries, because JAX sorts the keys of a dict.
    names: tuple[str, ...] | None = dataclasses.field(metadata={"static": True})
    listed: bool = dataclasses.field(metadata={"static": True})
    dependence: Dependence | Coupling | None = None

    @classmethod
    def parse(cls, spec: InputSpec, correlation: object = None, copula: object = None) -> Self:
        """Check what the user wrote."""
        inputs = cls._parse_entries(spec)
        if inputs.dimension == 0:
            raise ValueError("inputs must include a distribution, such as rel.Normal(0.0, 1.0).")
        if correlation is None and copula is None:
            correlation, copula = dependence_in(spec)
        if correlation is None and copula is None:
            return inputs
        scalars = list(inputs.scalars())
        if dependence := Dependence.parse(correlation, copula, scalars):
            if not in_trace((dependence, inputs)):
                dependence.require_attainable(inputs.marginals(), scalars)
            return dataclasses.replace(inputs, dependence=dependence)
        return inputs

    @classmethod
    def _parse_entries(cls, spec: InputSpec) -> Self:
        if _is_random(spec) or is_scipy(spec):
            return cls((_as_entry("", spec),), names=None, listed=False)
        if isinstance(spec, Mapping):
            if not all(isinstance(name, str) for name in spec):
                raise TypeError(f"inputs: names must be strings; got {list(spec)}.")
            named: dict[str, Any] = {}
            for name, entry in spec.items():
                if isinstance(entry, Conditional):
                    earlier = {other: partial(_types_of, x) for other, x in named.items()}
                    entry = BoundConditional(name, entry, earlier)
                named[name] = _as_entry(repr(name), entry)
            return cls(tuple(named.values()), names=tuple(spec), listed=False)
        if not isinstance(spec, list | tuple):
            raise TypeError(f"inputs must be a dict, a list or one distribution; got {spec!r}.")
        entries = tuple(_as_entry(str(index), entry) for index, entry in enumerate(spec))
        for index, entry in enumerate(entries):
            if isinstance(entry, RandomVector | TreeConstant) or entry.shape:
                raise ValueError(
                    f"inputs[{index}] is an array, but a list holds scalars only. "
                    "Use a dict of named inputs."
                )
        return cls(entries, names=None, listed=True)

    @property
    def dimension(self) -> int:
        """The number of standard normals."""
        return sum(map(_size, self.entries))

    def as_written(self) -> InputSpec:
        """The dict, list or distribution that this was parsed from."""
        if self.names is not None:
            return dict(zip(self.names, map(_as_written, self.entries), strict=True))
        return list(self.entries) if self.listed else self.entries[0]

    def constants(self) -> dict[str, Any]:
        """The named constants."""
        named = zip(self.names or (), self.entries, strict=False)
        return {name: as_given(entry) for name, entry in named if not _is_random(entry)}

    def scalar_places(self) -> dict[Hashable, tuple[int, int, int]]:
        """(entry, flat index in it, coordinate) of each scalar, random or not, by label."""
        places: dict[Hashable, tuple[int, int, int]] = {}
        for index, (start, entry) in enumerate(self.with_starts()):
            label = index if self.names is None else self.names[index]
            if isinstance(entry, Distribution) and entry.shape:
                for offset in range(_size(entry)):
                    places[offset if self.names is None else (label, offset)] = (
                        index,
                        offset,
                        start + offset,
                    )
            elif not isinstance(entry, RandomVector | TreeConstant) and not entry.shape:
                places[label] = index, 0, start
        return places

    def with_identity_at(self, index: int) -> Self:
        """With this scalar entry replaced by an input that equals its own coordinate."""
        dependence = self.dependence
        if isinstance(dependence, Dependence) and not _is_random(self.entries[index]):
            start = sum(map(_size, self.entries[:index]))
            members = tuple(member + (member >= start) for member in dependence.members)
            dependence = dataclasses.replace(dependence, members=members)
        entries = (*self.entries[:index], Normal(0.0, 1.0), *self.entries[index + 1 :])
        return dataclasses.replace(self, entries=entries, dependence=dependence)

    def traced(self) -> Self:
        """With the user's own maps as they stand now, in the present precision."""
        entries = [traced_map_of(e) if is_users_map(e) else e for e in self.entries]
        return dataclasses.replace(self, entries=tuple(entries))

    def argument_types(self) -> Any:
        """The shapes and types of what `from_normal` returns, once `traced`."""
        if self.listed:
            return jax.ShapeDtypeStruct((len(self.entries),), jnp.result_type(float))
        types = list(map(_types_of, self.entries))
        return types[0] if self.names is None else OrderedDict(zip(self.names, types, strict=True))

    def continuous_coordinates(self) -> np.ndarray:
        """(dimension,): False for the coordinates of inputs that have atoms."""
        laws = (entry.outline if isinstance(entry, Child) else entry for entry in self.entries)
        is_smooth = [not (isinstance(law, Distribution) and has_atoms(law)) for law in laws]
        return np.repeat(is_smooth, [_size(entry) for entry in self.entries])

    def with_outcomes(self) -> Iterator[tuple[np.ndarray, Callable[[int], Array]]]:
        """For each discrete input or mixture: its coordinates, and its `outcome_edges_of` a side.

        A conditional one has those at the medians of its parents.
        """

        def edges(entry: Any, side: int) -> Array:
            if isinstance(entry, Child):
                entry = entry.law_given(self.from_normal(jnp.zeros(self.dimension)))
            return outcome_edges_of(entry, side)

        for start, entry in self.with_starts():
            law = entry.outline if isinstance(entry, Child) else entry
            if isinstance(law, Distribution) and has_outcomes(law):
                yield start + np.arange(_size(entry), dtype=np.int32), partial(edges, entry)

    def by_input(self, shares: Array) -> Any:
        """One number for each coordinate, in the form that g receives. A vector's are summed."""
        parts = []
        for start, entry in self.with_starts():
            own = shares[start : start + _size(entry)]
            parts.append(own.reshape(entry.shape) if isinstance(entry, Distribution) else own.sum())
        if self.names is None:
            return jnp.stack(parts) if self.listed else parts[0]
        named = zip(self.names, self.entries, parts, strict=True)
        return OrderedDict((name, part) for name, entry, part in named if _is_random(entry))

    def prepared(self) -> Self:
        """The same map, with the work that no point affects done once, ahead of any loop."""
        native = map(_prepared, self._merged())
        return dataclasses.replace(self, entries=tuple(native), dependence=self.coupling())

    def with_coupling(self) -> Self:
        """The same map, with any Nataf adjustment made now. Its values must be known."""
        if not isinstance(self.dependence, Dependence):
            return self
        return dataclasses.replace(
            self, dependence=self.dependence.known_coupling(self.marginals())
        )

    def without_constants(self) -> Self:
        """With 0 for each named constant that no input depends on, to keep it out of programs."""
        if self.names is None:
            return self
        parents = {name for x in self.entries if isinstance(x, Child) for name in x.parents}
        entries = tuple(
            entry if _is_random(entry) or name in parents else np.zeros(())
            for name, entry in zip(self.names, self.entries, strict=True)
        )
        return dataclasses.replace(self, entries=entries)

    def only_constants(self) -> Self:
        """With 0 for each random input, which is enough for `with_constants`."""
        entries = tuple(np.zeros(()) if _is_random(entry) else entry for entry in self.entries)
        return dataclasses.replace(self, entries=entries, dependence=None)

    def has_legal_constants(self) -> bool:
        """Whether none of the named ones is NaN. Their values must be known."""
        leaves = jax.tree.leaves([entry for entry in self.entries if not _is_random(entry)])
        floats = (x for x in leaves if jnp.issubdtype(jax.typeof(x).dtype, jnp.floating))
        return not any(np.isnan(x).any() for x in floats)

    def is_valid(self) -> Array:
        """Whether the parameters are legal; traced ones could not be checked when built."""
        checks = list(map(_is_legal, self._merged()))
        if coupling := self.coupling():
            checks.append(jnp.isfinite(coupling.factor).all())
            checks.append(jnp.asarray(coupling.freedom is None or coupling.freedom >= 1))
        return jnp.all(jnp.stack(checks))

    def from_normal(self, u: Array, *, constants: bool = True) -> Any:
        """g's argument at one point u (dimension,). A dict may leave out its constants."""
        if coupling := self.coupling():
            u = coupling.couple(u)
        x = self.random_from_scores(u, {})
        return self.with_constants(x) if constants else x

    def random_from_scores(self, scores: Array, known: dict[int, Array]) -> Any:
        """The same from dependent scores, with no named constants. Some entries may be `known`."""
        values = dict(known)
        for index, (start, entry) in enumerate(self.with_starts()):
            if _is_random(entry) and index not in known:
                own = scores[start : start + _size(entry)]
                if isinstance(entry, Child):
                    values[index] = entry.value_given(self._parents_of(entry, values.get), own)
                elif isinstance(entry, Distribution):
                    values[index] = entry.from_normal(own.reshape(entry.shape))
                else:
                    values[index] = entry.from_normal(own)
        if self.names is not None:
            return OrderedDict((self.names[index], values[index]) for index in sorted(values))
        parts = [values[i] if i in values else _as_jax(x) for i, x in enumerate(self.entries)]
        return jnp.concatenate([part.ravel() for part in parts]) if self.listed else parts[0]

    def with_constants(self, x: Any) -> Any:
        """g's argument, from the random inputs at one point."""
        if self.names is None:
            return x
        named = zip(self.names, self.entries, strict=True)
        return OrderedDict(
            (name, x[name] if name in x else _as_jax(entry)) for name, entry in named
        )

    def to_normal(self, x: Any) -> Array:
        """The point (dimension,) at which g receives `x`. Constants in `x` are ignored."""
        if self.names is None and not self.listed:
            u = self.entries[0].to_normal(x).ravel()
        else:
            labels = self.names or range(len(self.entries))
            scores = []
            for label, entry in zip(labels, self.entries, strict=True):
                if isinstance(entry, Child):
                    parents = self._parents_of(entry, lambda index: x[labels[index]])
                    entry = entry.law_given(jax.tree.map(jnp.asarray, parents))
                if _is_random(entry):
                    scores.append(entry.to_normal(x[label]).ravel())
            u = jnp.concatenate(scores)
        return coupling.decouple(u) if (coupling := self.coupling()) else u

    def coupling(self) -> Coupling | None:
        """The map from independent to dependent normal scores, if there is any dependence."""
        if isinstance(self.dependence, Dependence):
            return _coupling_of(self.dependence, self.marginals())
        return self.dependence

    def marginals(self) -> dict[int, Distribution]:
        """The distributions, each by its first coordinate."""
        starts = self.with_starts()
        return {start: entry for start, entry in starts if isinstance(entry, Distribution)}

    def scalars(self) -> Iterator[Scalar]:
        """Those that can be correlated."""
        for label, (index, offset, coordinate) in self.scalar_places().items():
            if isinstance(entry := self.entries[index], Distribution):
                own = parameter_labels_of(entry) or ()
                yield Scalar(label, coordinate, own[offset] if entry.shape == (len(own),) else None)

    def with_starts(self) -> Iterator[tuple[int, Any]]:
        """(first coordinate, entry) for each entry."""
        starts = itertools.accumulate(map(_size, self.entries), initial=0)
        return zip(starts, self.entries, strict=False)

    def _parents_of(self, child: Child, random_value: Callable[[int], Any]) -> dict[str, Any]:
        """Their values by name. `random_value` gives that of a random entry, by its index."""
        return {
            name: random_value(index) if _is_random(entry) else _as_jax(entry)
            for index, (name, entry) in enumerate(zip(self.names or (), self.entries, strict=True))
            if name in child.parents
        }

    def _merged(self) -> tuple[Any, ...]:
        return _merge_neighbours(self.entries) if self.listed else self.entries


_coupling_of = jax.jit(Dependence.coupling)


def _is_random(entry: object) -> bool:
    return isinstance(entry, Distribution | RandomVector)


def _size(entry: object) -> int:
    if isinstance(entry, Distribution):
        return math.prod(entry.shape)
    return entry.dimension if isinstance(entry, RandomVector) else 0


def _as_entry(label: str, entry: object) -> Any:
    if _is_random(entry):
        return entry
    if isinstance(entry, Conditional):
        raise TypeError("A Conditional names other inputs, so the inputs must be a dict.")
    if is_scipy(entry):
        return from_scipy(entry)
    return as_constant(label, entry)


def _as_written(entry: object) -> Any:
    return entry.given if isinstance(entry, BoundConditional) else as_given(entry)


def _as_jax(constant: object) -> Any:
    return as_given(jax.tree.map(jnp.asarray, constant))


def _prepared(entry: object) -> object:
    if isinstance(entry, Distribution):
        return for_sampling(entry)
    return prepared_vector(entry) if isinstance(entry, RandomVector) else entry


def _is_legal(entry: object) -> Array:
    if isinstance(entry, Distribution):
        return has_legal_parameters(entry)
    if isinstance(entry, RandomVector):
        return is_legal_vector(entry)
    leaves = jax.tree.leaves(entry)
    floats = [x for x in leaves if jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)]
    return ~jnp.array([jnp.isnan(x).any() for x in floats], bool).any()


def _types_of(entry: object) -> Any:
    if isinstance(entry, Child):
        return jax.ShapeDtypeStruct(entry.outline.shape, jnp.result_type(float))
    if isinstance(entry, UsersMap):
        entry = traced_map_of(entry)
    if isinstance(entry, TracedRosenblatt):
        return entry.forward.operations.output
    if isinstance(entry, RandomField):
        return jax.ShapeDtypeStruct((n_points_of(entry),), jnp.result_type(float))
    if isinstance(entry, Distribution):
        return jax.ShapeDtypeStruct(entry.shape, jnp.result_type(float))
    return as_given(
        jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype), entry)
    )


def _merge_neighbours(entries: tuple[Any, ...]) -> tuple[Any, ...]:
    """Join runs of like scalars into arrays, so that a long list compiles quickly."""
    merged = []
    for _, group in itertools.groupby(entries, key=jax.tree.structure):
        run = list(group)
        if len(run) == 1 or any(np.ndim(leaf) for leaf in jax.tree.leaves(run[0])):
            merged += run
        elif isinstance(run[0], Distribution):
            merged.append(stacked(run))
        else:
            merged.append(jnp.stack(list(map(as_float, run))))
    return tuple(merged)
