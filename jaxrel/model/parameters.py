"""A pytree as a function of some of its leaves.

A custom derivative must get every traced value as an argument.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxrel.checks import is_traced


def traced_parts(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The traced leaves of `tree`, and the function that builds it from such values."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    fixed = [None if is_traced(leaf) else leaf for leaf in leaves]

    def rebuild(values: list[Any]) -> Any:
        given = iter(values)
        return structure.unflatten([next(given) if leaf is None else leaf for leaf in fixed])

    return [leaf for leaf in leaves if is_traced(leaf)], rebuild


def of_some_leaves(
    function: Callable[[Any], Any], tree: Any, positions: Iterable[int]
) -> tuple[dict[int, Any], Callable[[dict[int, Any]], Any]]:
    """These leaves of `tree`, and `function` of the tree as a function of them alone."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)

    def of_chosen(chosen: dict[int, Any]) -> Any:
        return function(structure.unflatten((dict(enumerate(leaves)) | chosen).values()))

    return {position: leaves[position] for position in positions}, of_chosen
