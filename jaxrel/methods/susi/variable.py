"""Picking the dynamic variable out of a problem's inputs."""

from typing import Any

import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.dependence import Dependence
from jaxrel.inputs.distribution import Distribution, element_of
from jaxrel.inputs.from_scipy import Discrete
from jaxrel.inputs.parameters import as_float
from jaxrel.methods.susi.axes import REACH, VariableAxis
from jaxrel.model.problem import Problem, inputs_of, with_inputs

Variable = str | int | tuple[str, int]
"""An input's name or index, or the name of an array and an index in it."""


def axis_for(
    problem: Problem,
    variable: Variable,
    bounds: Any,
    whole: bool | None,
    grows: Array | np.bool_ | None,
) -> tuple[Problem, VariableAxis]:
    """The problem with a column of standard normal space that sets the variable, and its axis."""
    inputs = inputs_of(problem)
    places = inputs.scalar_places()
    if not isinstance(variable, str | int | tuple) or variable not in places:
        known = ", ".join(map(repr, list(places)[:12])) + (", ..." if len(places) > 12 else "")
        raise ValueError(
            f"variable must name a scalar input or constant ({known}); got {variable!r}."
        )
    index, offset, column = places[variable]
    entry = inputs.entries[index]
    is_random = isinstance(entry, Distribution)
    nominal = element_of(entry, offset) if is_random else entry
    if is_random:
        _require_independent(inputs, variable, column)

    whole = isinstance(nominal, Discrete) if whole is None else checks.flag("whole", whole)
    if bounds is None and (whole or isinstance(nominal, Discrete)) and is_random:
        ends = nominal.from_normal(np.array([-REACH, REACH]))
        bounds = ends.round() if whole else ends
    if bounds is None and not is_random:
        raise ValueError(f"{variable!r} is a constant, so give its range as bounds=(low, high).")
    if bounds is not None:
        bounds = _checked_bounds(bounds, whole, nominal, must_be_in_support=bool(entry.shape))

    # An identity map lets the column hold any value, even one that the input could not take.
    holds_value = bounds is not None and not entry.shape
    if holds_value:
        problem = with_inputs(problem, inputs.with_identity_at(index))
    return problem, VariableAxis(nominal, bounds, grows, column, holds_value, whole)


def _require_independent(inputs: Inputs, variable: Variable, column: int) -> None:
    if isinstance(inputs.dependence, Dependence) and inputs.dependence.ties(column):
        raise ValueError(
            f"variable {variable!r} is correlated with other inputs, so changing its distribution "
            "alone has no meaning. Choose an independent input."
        )


def _checked_bounds(
    bounds: Any, whole: bool, nominal: Any, *, must_be_in_support: bool
) -> Array | np.ndarray:
    rule = "bounds must be two finite numbers (low, high), with low below high"
    if not isinstance(bounds, tuple | list | np.ndarray) and not hasattr(bounds, "shape"):
        raise TypeError(f"{rule}; got {bounds!r}.")
    if checks.is_traced(bounds):
        return as_float(bounds)
    ends = np.asarray(bounds, np.float64)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise ValueError(f"{rule}; got {bounds!r}.")
    if whole and np.any(ends % 1):
        raise ValueError(f"bounds of a whole-numbered variable must be whole; got {bounds!r}.")
    if isinstance(nominal, np.ndarray) and not ends[0] <= nominal <= ends[1]:
        raise ValueError(f"bounds={bounds!r} must include the constant's own value, {nominal}.")
    can_check = must_be_in_support and not checks.in_trace(nominal)
    if can_check and not np.isfinite(nominal.to_normal(ends)).all():
        raise ValueError(
            f"bounds={bounds!r} must lie inside the support of an array's element. "
            "Make it a named scalar input to go beyond."
        )
    return ends
