"""A system as the smallest sets of components whose joint failure makes it fail."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxrel.model.limit_state import LimitState

MOST_CUT_SETS = 1000

Cut = frozenset[int]


class CutSets(NamedTuple):
    """A function that appears in several places of the system is one component.

    Attributes:
        columns: each component's column among the sources'.
        component_of: the component of each of those columns.
        members: the components of each minimal cut set, from the smallest set on.
    """

    columns: tuple[int, ...]
    component_of: tuple[int, ...]
    members: tuple[tuple[int, ...], ...]

    @property
    def single(self) -> list[int]:
        """The components that make the system fail by themselves."""
        return [cut[0] for cut in self.members if len(cut) == 1]

    @property
    def joint(self) -> list[tuple[int, ...]]:
        """The other cut sets."""
        return [cut for cut in self.members if len(cut) > 1]

    @property
    def member_table(self) -> np.ndarray:
        """`members` as (cut sets, members), with −1 for padding."""
        size = len(self.members[-1])
        return np.array([cut + (-1,) * (size - len(cut)) for cut in self.members])

    @property
    def column_table(self) -> np.ndarray:
        """The same with each member's column."""
        return np.array([*self.columns, -1], np.int32)[self.member_table]


class _TooMany(Exception):
    pass


def cut_sets_of(limit_state: LimitState) -> CutSets | None:
    """None if g is no system, or has more than `MOST_CUT_SETS`."""
    if limit_state.rule is None:
        return None
    starts = [0, *itertools.accumulate(source.width for source in limit_state.sources)]
    pairs = zip(limit_state.originals, limit_state.sources, strict=True)
    firsts = [starts[original] + i for original, source in pairs for i in range(source.width)]
    columns = tuple(sorted(set(firsts)))
    component_of = tuple(map(columns.index, firsts))
    nodes = iter(limit_state.nodes(component_of))

    def of_next_node() -> list[Cut]:
        k, number = next(nodes)
        if k == 0:
            return [frozenset([number])]
        parts = [of_next_node() for _ in range(number)]
        if math.comb(number, k) > MOST_CUT_SETS:
            raise _TooMany
        return _minimal([x for failed in itertools.combinations(parts, k) for x in _all(failed)])

    try:
        cuts = of_next_node()
    except _TooMany:
        return None
    return CutSets(columns, component_of, tuple(tuple(sorted(cut)) for cut in cuts))


def _all(parts: tuple[list[Cut], ...]) -> list[Cut]:
    """The ways in which all of these fail."""
    cuts = parts[0]
    for part in parts[1:]:
        cuts = _minimal([first | second for first in cuts for second in part])
    return cuts


def _minimal(cuts: list[Cut]) -> list[Cut]:
    kept: list[Cut] = []
    for cut in sorted(dict.fromkeys(cuts), key=len):
        if not any(smaller <= cut for smaller in kept):
            kept.append(cut)
        if len(kept) > MOST_CUT_SETS:
            raise _TooMany
    return kept
