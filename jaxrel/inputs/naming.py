"""Names for the numbers that describe a problem's inputs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.dependence import Dependence
from jaxrel.inputs.distribution import (
    Distribution,
    has_outcomes,
    has_pathwise_derivative,
    moves_a_bound,
)
from jaxrel.inputs.from_scipy import Tabulated
from jaxrel.inputs.mixture import Mixture
from jaxrel.inputs.random_field import RandomField, marginal_of
from jaxrel.inputs.truncated import Truncated
from jaxrel.inputs.varied import PREFIX, Varied


class Parameter(NamedTuple):
    """One leaf of the inputs, or an input that has no leaf to vary."""

    names: list[str]  # one for each of its numbers
    has_score: bool  # The inputs' density is smooth in it, and no probability crosses a bound.
    is_pathwise: bool = True  # A derivative through g is right for it.
    position: int | None = None  # among the leaves


def parameters_of(inputs: Inputs) -> list[Parameter]:
    """Constants, distribution parameters and correlations, in the order written."""
    parameters: list[Parameter] = []
    n_leaves = 0
    for index, entry in enumerate(inputs.entries):
        name = f"x[{index}]" if inputs.listed else inputs.names[index] if inputs.names else ""
        own = _placed(list(_leaves_of(name, entry)), n_leaves)
        is_mask_or_index = isinstance(entry, np.ndarray | jax.Array)
        if not own and not is_mask_or_index:
            own = [Parameter([name or "x"], has_score=False, is_pathwise=False)]
        parameters += own
        n_leaves += len(jax.tree.leaves(entry))
    if not isinstance(dependence := inputs.dependence, Dependence):
        return parameters

    labels = {scalar.coordinate: scalar.label for scalar in inputs.scalars()}
    members = [labels[member] for member in dependence.members]
    pairs = zip(*dependence.positions(), strict=True)
    names = [[f"correlation({members[j]}, {members[i]})" for i, j in pairs]]
    names += [] if dependence.freedom is None else [["degrees_of_freedom"]]
    parameters += _placed([Parameter(each, has_score=True) for each in names], n_leaves)
    if inputs.continuous_coordinates()[list(dependence.members)].all():
        return parameters
    return [parameter._replace(has_score=False) for parameter in parameters]


def _placed(leaves: list[Any], first: int) -> list[Parameter]:
    numbered = enumerate(leaves, first)
    return [each._replace(position=position) for position, each in numbered if each is not None]


def _leaves_of(name: str, entry: object) -> Iterator[Parameter | None]:
    """One for each leaf, with None for a leaf that is no parameter."""
    prefix = f"{name}." if name else ""
    if isinstance(entry, RandomField):
        # Its values lie on a surface that moves with the parameters, so they have no density.
        own = list(_leaves_of(name, marginal_of(entry)))
        yield from (each and each._replace(has_score=False) for each in own)
        yield from [None] * (len(jax.tree.leaves(entry)) - len(own))
    elif isinstance(entry, Varied):
        described = entry.described()
        for leaf in entry.parameters:
            is_pathwise, has_score = map(bool, described.get(leaf, (False, False)))
            names = [prefix + leaf.removeprefix(PREFIX)]
            yield Parameter(names, has_score, is_pathwise) if leaf in described else None
    elif isinstance(entry, Distribution) and not isinstance(entry, Tabulated):
        for leaf, value in entry.parameters.items():
            if isinstance(value, Distribution):
                is_part = isinstance(entry, Mixture)
                for inner in _leaves_of(prefix + leaf if is_part else name, value):
                    # Truncation turns a change of a mixture's part into one of its weights.
                    is_pathwise = not (isinstance(entry, Truncated) and has_outcomes(entry))
                    yield inner and inner._replace(is_pathwise=inner.is_pathwise and is_pathwise)
            elif np.isinf(value).all():  # A bound that was left out.
                yield None
            else:
                has_score = not moves_a_bound(entry, leaf)
                is_pathwise = has_pathwise_derivative(entry, leaf)
                yield Parameter(_numbered(prefix + leaf, value), has_score, is_pathwise)
    elif isinstance(entry, np.ndarray | jax.Array) and entry.dtype.kind == "f":
        yield Parameter(_numbered(name, entry), has_score=False)
    else:
        yield from [None] * len(jax.tree.leaves(entry))


def _numbered(name: str, value: Any) -> list[str]:
    return [name + (str(list(index)) if index else "") for index in np.ndindex(np.shape(value))]
