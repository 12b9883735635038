"""The map from standard normal space for a sampler's batches, where its cost counts.

XLA vectorises a long formula only along the last axis, and only if nothing is fused onto it. So
inputs of one family are stacked, mapped with the points along the last axis, and written to memory
before g reads them. A family without a closed form is looked up in a table of its own quantiles.
"""

import dataclasses
from collections import defaultdict
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.copulas import TabulatedCoupling
from jaxrel.inputs.distribution import Distribution, columns_from_normal, for_batches, stacked
from jaxrel.inputs.elementary import LogNormal, Normal
from jaxrel.inputs.from_scipy import Tabulated
from jaxrel_kernels.fusion import computed_once
from jaxrel_kernels.tables import Table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BatchMap:
    """Prepared inputs, with the costly ones in groups.

    Attributes:
        members: the entries of each group. It is one entry of any shape, or several scalars.
        is_settled: whether the tables are known to be accurate. Otherwise each call asks.
    """

    inputs: Inputs
    groups: tuple[Distribution, ...]
    coupling: TabulatedCoupling | None
    members: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    is_settled: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        """Of inputs that are `prepared`. Build it ahead of any loop."""
        members = _alike(inputs.entries)
        groups = tuple(for_batches(_joined(inputs, own)) for own in members)
        coupling = inputs.coupling()
        if coupling is None or coupling.freedom is None:
            return cls(inputs, groups, None, members)
        return cls(inputs, groups, TabulatedCoupling.of(coupling), members)

    @classmethod
    def exact(cls, inputs: Inputs) -> Self:
        """The plain map, point by point, for a few of them."""
        return cls(inputs, (), None, ())

    @property
    def tables(self) -> list[Table]:
        """Those in use."""
        parts = jax.tree.leaves((self.groups, self.coupling), lambda x: isinstance(x, Table))
        return [part for part in parts if isinstance(part, Table)]

    def settled(self) -> "BatchMap":
        """With the choice of the tables made now, so that only one way is compiled."""
        are_accurate = all(np.asarray(table.is_accurate) for table in self.tables)
        return (
            dataclasses.replace(self, is_settled=True) if are_accurate else self.exact(self.inputs)
        )

    def __call__(self, points: Array) -> Any:
        """The random inputs at `points` (n, dimension), each with a leading axis of n."""
        if not (self.groups or self.coupling):
            return jax.vmap(lambda u: self.inputs.from_normal(u, constants=False))(points)
        if not self.tables or self.is_settled:
            return self._by_groups(points)
        are_accurate = jnp.stack([table.is_accurate for table in self.tables]).all()
        return jax.lax.cond(are_accurate, self._by_groups, self.exact(self.inputs).__call__, points)

    def _by_groups(self, points: Array) -> Any:
        if self.coupling is not None:
            columns = self.coupling.couple(points.T)
        else:
            coupling = self.inputs.coupling()
            columns = (jax.vmap(coupling.couple)(points) if coupling else points).T
        starts = [start for start, _ in self.inputs.with_starts()]
        known = {}
        for group, members in zip(self.groups, self.members, strict=True):
            first = starts[members[0]]
            if len(members) == 1:
                scores = columns[first : first + int(np.prod(group.shape))]
                known[members[0]] = _mapped(group, scores.reshape(*group.shape, len(points)))
            else:
                scores = jnp.stack([columns[starts[member]] for member in members])
                known |= dict(zip(members, _mapped(group, scores), strict=True))
        return jax.vmap(self.inputs.random_from_scores, in_axes=-1)(columns, known)


def _mapped(group: Distribution, scores: Array) -> Array:
    in_memory = computed_once(lambda: scores)
    return computed_once(lambda: columns_from_normal(group, in_memory))


def _alike(entries: tuple[Any, ...]) -> tuple[tuple[int, ...], ...]:
    groups = defaultdict(list)
    for index, entry in enumerate(entries):
        if isinstance(entry, Distribution) and not isinstance(entry, Normal | LogNormal):
            has_arrays = isinstance(entry, Tabulated) or any(map(np.ndim, jax.tree.leaves(entry)))
            groups[index if entry.shape or has_arrays else jax.tree.structure(entry)].append(index)
    return tuple(map(tuple, groups.values()))


def _joined(inputs: Inputs, members: tuple[int, ...]) -> Distribution:
    entries = [inputs.entries[member] for member in members]
    return entries[0] if len(entries) == 1 else stacked(entries)
