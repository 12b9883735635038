"""The calls of a black box's function, made ready from physical points."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrel.inputs.collection import Inputs
from jaxrel.model import fingerprint
from jaxrel.model.arguments import Arguments
from jaxrel.model.black_box import BlackBox, stored_version
from jaxrel.model.external.offline import Columns, PointFiles
from jaxrel.model.external.solver_call import SolverCall
from jaxrel.model.layout import Layout, rows_of
from jaxrel.model.time_limit import call_within


class HostPoints:
    """Rows of random inputs as the points that Python code gets. Build it in float64."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.layout = Layout.of(inputs)
        self.constants = {name: _own_copy(x) for name, x in inputs.constants().items()}

    def at(self, rows: np.ndarray) -> Any:
        """Of one row, or of many along a leading axis. It has its own copies."""
        x = self.layout.split(rows)
        if not self.constants:
            return x
        x.update((name, _own_copy(value)) for name, value in self.constants.items())
        return {name: x[name] for name in self._inputs.names or ()}

    def at_scores(self, points: np.ndarray) -> list[Any]:
        """One for each standard normal point."""
        return list(map(self.at, np.asarray(rows_of(self._inputs, points))))


class HostCalls:
    """Of one black box, whose values have these `outputs`. `label` is its name in a system."""

    def __init__(
        self, box: BlackBox, inputs: Inputs, label: str, outputs: tuple[str, ...] | None
    ) -> None:
        self._box = box
        self.points = HostPoints(inputs)
        self._arguments = Arguments.of(box.fn, inputs.names or ())
        if isinstance(box.fn, SolverCall):
            typical = self.points.at_scores(fingerprint.probes(inputs.dimension))
            for text in box.fn.texts:
                text.require_digits(typical)
        if isinstance(box.fn, PointFiles):
            self._columns = self._columns_for(label, outputs)

    def takes(self, name: str) -> bool:
        """Whether the function is told this input's value."""
        if isinstance(self._box.fn, SolverCall):
            return self._box.fn.takes(name)
        return self._arguments is None or self._arguments.takes(name)

    def argument(self, rows: np.ndarray) -> Any:
        """The point, or the points of a vectorized function."""
        return self.points.at(rows if self._box.vectorized else rows[0])

    def at(self, rows: np.ndarray) -> Callable[[], object]:
        """The call, which may be made in another process."""
        function = self._box.fn
        if isinstance(function, PointFiles):
            return partial(function.values_at, self._columns, rows)
        x = self.argument(rows)
        call = self._arguments.call_at(function, x) if self._arguments else partial(function, x)
        if self._box.timeout is None or isinstance(function, SolverCall):  # It keeps its own.
            return call
        return partial(call_within, self._box.timeout, call)

    def _columns_for(self, label: str, outputs: tuple[str, ...] | None) -> Columns:
        constants = self.points.constants
        digests = {name: fingerprint.digest(value) for name, value in constants.items()}
        names = self.points.layout.column_names()
        model = json.dumps([names, digests, label, outputs, stored_version(self._box)])
        numbers = {name: float(x) for name, x in constants.items() if isinstance(x, np.generic)}
        taken = {name.casefold() for name in (*names, *numbers)}
        lone = "value of g" if "g" in taken else "g"
        return Columns(names, numbers, list(outputs or [lone]), model)


def _own_copy(constant: object) -> object:
    """With NumPy copies for its arrays. It may be a pytree, whose other leaves stay as they are."""
    if isinstance(constant, np.generic):  # The usual case, and once for every call.
        return constant
    if isinstance(constant, np.ndarray | int | float):
        return np.array(constant)[()]
    return jax.tree.map(lambda leaf: np.array(leaf)[()] if _is_array(leaf) else leaf, constant)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and fingerprint.is_numeric(leaf)
