"""Inputs that were read from a table, together with their correlations."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Mapping
from typing import Any, Self

import jax

from jaxrel.inputs.copulas import GaussianCopula
from jaxrel.inputs.distribution import Distribution

Pairs = dict[tuple[str, str], float]

# For each law that was read with correlations, the pairs of names that it was part of.
_pairs_of: weakref.WeakKeyDictionary[Distribution, list[tuple[str, str]]] = (
    weakref.WeakKeyDictionary()
)


@jax.tree_util.register_pytree_node_class
class InputTable(dict[str, Any]):
    """The dict of inputs that `read_inputs` returns, together with the table's correlations.

    A `Problem` uses those correlations unless you give it others. To change an input, assign to the
    dict or write `inputs | {...}`. A plain copy such as `{**inputs}` loses the correlations.

    Attributes:
        correlation: Pearson's correlations by pairs of names, or None.
        copula: A `GaussianCopula` if the table has rank correlations or those of a copula, or None.
    """

    correlation: Pairs | None = None
    copula: GaussianCopula | None = None

    def copy(self) -> Self:
        """A copy with the same correlations."""
        return self._holding(self)

    def __or__(self, other: Any) -> Self:  # type: ignore[override]
        return self._holding({**self, **other})

    def __ror__(self, other: Any) -> Self:  # type: ignore[override]
        return self._holding({**other, **self})

    def _holding(self, entries: Mapping[str, Any]) -> Self:
        table = type(self)(entries)
        vars(table).update(vars(self))
        return table

    def tree_flatten(self) -> tuple[list[Any], Any]:
        pairs: Any = self.copula.correlation if self.copula else self.correlation or {}
        measure = (self.copula.rank or "copula") if self.copula else "pearson"
        return list(self.values()), (tuple(self), tuple(pairs.items()), measure)

    @classmethod
    def tree_unflatten(cls, static: Any, entries: Iterable[Any]) -> InputTable:
        names, pairs, measure = static
        return correlated(dict(zip(names, entries, strict=True)), dict(pairs), measure)


def correlated(inputs: Mapping[str, Any], pairs: Pairs, measure: Any) -> InputTable:
    """`measure` is "pearson", "spearman", "kendall", or "copula" for that of the normal scores."""
    table = InputTable(inputs)
    if pairs and measure == "pearson":
        table.correlation = pairs
    elif pairs:
        table.copula = GaussianCopula(pairs, rank=None if measure == "copula" else measure)
    for pair in pairs:
        for law in (inputs.get(name) for name in pair):
            if isinstance(law, Distribution):
                _pairs_of.setdefault(law, []).append(pair)
    return table


def dependence_in(inputs: object) -> tuple[Pairs | None, GaussianCopula | None]:
    """For a problem that was given none. It refuses a plain copy, which has lost them."""
    if isinstance(inputs, InputTable):
        return inputs.correlation, inputs.copula
    for name, law in inputs.items() if isinstance(inputs, Mapping) else ():
        for pair in _pairs_of.get(law, ()) if isinstance(law, Distribution) else ():
            if name in pair and all(member in inputs for member in pair):  # type: ignore[operator]
                raise ValueError(
                    f"{pair[0]!r} and {pair[1]!r} were read with a correlation, which this plain "
                    "dict has lost. Change the inputs by inputs | {...}, which keeps it, or pass "
                    "correlation= or copula=. With correlation={} they are independent."
                )
    return None, None
