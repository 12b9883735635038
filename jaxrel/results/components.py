"""What each component of a system was asked, and what it answered."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.model.journal import Evaluations
from jaxrel.record import Record


class ComponentCalls(Record):
    """A row for each point, and a column for each component."""

    x: Any
    table: np.ndarray
    was_asked: np.ndarray
    columns: OrderedDict[str, np.int32]  # by name

    def by_name(self) -> dict[str, Evaluations]:
        """Each component's own calls."""

        def calls_of(column: int) -> Evaluations:
            rows = np.asarray(self.was_asked)[:, column]
            x = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], self.x)
            return Evaluations(x, np.asarray(self.table)[rows, column])

        return {name: calls_of(column) for column, name in enumerate(self.columns)}


class SystemEvaluations(Evaluations):
    """A system's (x, values), which take the components' values along to the next run."""

    components: ComponentCalls | None = None


def component_calls_in(evaluations: object, names: Sequence[str]) -> ComponentCalls | None:
    """Those that came with `evaluations`, if they are of a system with these components."""
    calls = evaluations.components if isinstance(evaluations, SystemEvaluations) else None
    if calls is None or list(calls.columns) != list(names):
        return None
    return calls if np.asarray(calls.was_asked).any(axis=-1).all() else None
