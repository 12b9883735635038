"""Names for the numbers that describe a problem's inputs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.dependence import Dependence
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.from_scipy import Tabulated
from jaxrel.inputs.random_field import RandomField


class Parameter(NamedTuple):
    """One leaf of the inputs."""

    position: int  # among the leaves
    names: list[str]  # one for each of its numbers
    has_score: bool  # The inputs' density is smooth in it, on a fixed support.


def parameters_of(inputs: Inputs) -> list[Parameter]:
    """Constants, distribution parameters and correlations, in the order written."""
    described: list[tuple[list[str], bool] | None] = []
    for index, entry in enumerate(inputs.entries):
        name = f"x[{index}]" if inputs.listed else inputs.names[index] if inputs.names else ""
        described += _leaves_of(name, entry)
    has_density = True
    if isinstance(dependence := inputs.dependence, Dependence):
        labels = {scalar.coordinate: scalar.label for scalar in inputs._scalars()}
        members = [labels[member] for member in dependence.members]
        pairs = zip(*dependence._positions(), strict=True)
        described.append(([f"correlation({members[j]}, {members[i]})" for i, j in pairs], True))
        described += [] if dependence.freedom is None else [(["degrees_of_freedom"], True)]
        has_density = bool(inputs.continuous_coordinates()[list(dependence.members)].all())
    return [
        Parameter(position, each[0], bool(each[1] and has_density))
        for position, each in enumerate(described)
        if each is not None
    ]


def _leaves_of(name: str, entry: Any) -> Iterator[tuple[list[str], bool] | None]:
    if isinstance(entry, RandomField):
        # Its values lie on a surface that moves with the parameters, so they have no density.
        yield from (each and (each[0], False) for each in _leaves_of(name, entry._marginal))
        yield from [None] * (len(jax.tree.leaves(entry)) - len(jax.tree.leaves(entry._marginal)))
    elif isinstance(entry, Distribution) and not isinstance(entry, Tabulated):
        for own, value in entry._given.items():
            label = f"{name}.{own}" if name else own
            if isinstance(value, Distribution):
                yield from _leaves_of(name, value)
            elif np.isinf(value).all():  # A bound that was left out.
                yield None
            else:
                yield _numbered(label, value), own not in ("low", "high")
    elif isinstance(entry, np.ndarray | jax.Array) and entry.dtype.kind == "f":
        yield _numbered(name, entry), False
    else:
        yield from [None] * len(jax.tree.leaves(entry))


def _numbered(name: str, value: Any) -> list[str]:
    return [name + (str(list(index)) if index else "") for index in np.ndindex(np.shape(value))]
