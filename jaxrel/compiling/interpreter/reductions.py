"""Rules for the primitives that work along an axis: sums, extremes, sorting and products."""

import math
from functools import partial
from typing import Any

import numpy as np

from jaxrel.compiling.interpreter.arithmetic import ARITHMETIC, Rule, dtype_of, keeps_dtype, ordered
from jaxrel.compiling.interpreter.routine import Function
from jaxrel.compiling.interpreter.shapes import Shape, shape_of

_OPERATORS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
# NumPy takes 30 ns to start on each row, so a short last axis is quicker as the first.
_SHORT_AXIS = 16


def _reduced(operator: np.ufunc, axes: Shape, x: Any) -> Any:
    if x.ndim == 2 and axes == (1,) and x.shape[1] <= _SHORT_AXIS:
        return operator.reduce(np.ascontiguousarray(x.T), 0, x.dtype)
    return operator.reduce(x, axes, x.dtype)


def _reduction(operator: np.ufunc) -> Rule:
    def rule(equation: Any) -> Function | None:
        is_defined = operator.identity is not None or equation.invars[0].aval.size > 0
        return partial(_reduced, operator, tuple(equation.params["axes"])) if is_defined else None

    return rule


def _each_reduced(operators: list[np.ufunc], axes: Shape, *operands: Any) -> list[Any]:
    starts = operands[len(operators) :]
    return [
        operator.reduce(x, axes, x.dtype, initial=start[()])
        for operator, x, start in zip(operators, operands, starts, strict=False)
    ]


def _reduce_several(equation: Any) -> Function | None:
    """`lax.reduce`, where each operand has an operator of its own, as in `fusion.sums`."""
    closed = equation.params["jaxpr"]
    combine = getattr(closed, "jaxpr", closed)
    n_operands = len(combine.outvars)
    if len(combine.eqns) != n_operands:
        return None
    for number, step in enumerate(combine.eqns):
        is_of_own_pair = list(step.invars) == list(combine.invars[number::n_operands])
        is_own_result = step.outvars[0] is combine.outvars[number]
        if not (step.primitive.name in _OPERATORS.values() and is_of_own_pair and is_own_result):
            return None
    operators = [ARITHMETIC[step.primitive.name] for step in combine.eqns]
    return partial(_each_reduced, operators, tuple(equation.params["dimensions"]))


def _accumulated(operator: np.ufunc, axis: int, x: Any) -> Any:
    """In float64, since NumPy's errors add up in turn, and XLA's as in a tree."""
    dtype = np.float64 if x.dtype.kind == "f" else x.dtype
    return operator.accumulate(x, axis, dtype).astype(x.dtype, copy=False)


def _accumulation(operator: np.ufunc) -> Rule:
    def rule(equation: Any) -> Function | None:
        settings = equation.params
        return None if settings["reverse"] else partial(_accumulated, operator, settings["axis"])

    return rule


def _position(find: Function, axis: int, dtype: np.dtype, x: Any) -> Any:
    return find(x, axis).astype(dtype)


def _position_by(find: Function) -> Rule:
    return lambda equation: partial(_position, find, equation.params["axes"][0], dtype_of(equation))


def _sorted(axis: int, n_keys: int, *operands: Any) -> list[Any]:
    if len(operands) == 1:
        return [np.sort(operands[0], axis)]
    order = np.lexsort(operands[:n_keys][::-1], axis)
    return [np.take_along_axis(x, order, axis) for x in operands]


def _sort(equation: Any) -> Function:
    return partial(_sorted, equation.params["dimension"], equation.params["num_keys"])


def _largest(k: int, x: Any) -> tuple[Any, Any]:
    positions = np.argsort(~ordered(x), kind="stable")[..., :k]
    return np.take_along_axis(x, positions, -1), positions.astype(np.int32)


def _top_k(equation: Any) -> Function | None:
    last = len(shape_of(equation)) - 1
    is_on_last_axis = equation.params.get("axis", last) == last
    return partial(_largest, equation.params["k"]) if is_on_last_axis else None


def _substituted(is_lower: bool, is_transposed: bool, matrix: Any, sides: Any) -> Any:
    """Row by row, which spares the import of SciPy's linear algebra."""
    matrix = matrix.T if is_transposed else matrix
    if is_lower == is_transposed:
        return _substituted(True, False, matrix[::-1, ::-1], sides[::-1])[::-1]
    solution = np.empty(sides.shape, sides.dtype)
    for row, factors in enumerate(matrix):
        solution[row] = (sides[row] - factors[:row] @ solution[:row]) / factors[row]
    return solution


def _triangular_solve(equation: Any) -> Function | None:
    settings = equation.params
    if not settings["left_side"] or settings["unit_diagonal"] or len(shape_of(equation)) != 2:
        return None
    return partial(_substituted, settings["lower"], bool(settings["transpose_a"]))


def _product(layouts: list[tuple[Shape, Shape]], shape: Shape, *factors: Any) -> Any:
    pairs = zip(factors, layouts, strict=True)
    left, right = (x.transpose(order).reshape(sizes) for x, (order, sizes) in pairs)
    return np.matmul(left, right).reshape(shape)


def _dot_general(equation: Any) -> Function | None:
    """As a stack of matrix products."""
    if not keeps_dtype(equation):
        return None
    layouts = []
    for side, (contracted, batch) in enumerate(
        zip(*equation.params["dimension_numbers"], strict=True)
    ):
        shape = equation.invars[side].aval.shape
        free = [axis for axis in range(len(shape)) if axis not in (*contracted, *batch)]
        groups = (batch, contracted, free) if side else (batch, free, contracted)
        order = tuple(axis for group in groups for axis in group)
        sizes = tuple(math.prod(shape[axis] for axis in group) for group in groups)
        layouts.append((order, sizes))
    return partial(_product, layouts, shape_of(equation))


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduction(ARITHMETIC[own]) for name, own in _OPERATORS.items()},
    **{f"cum{name}": _accumulation(ARITHMETIC[_OPERATORS[name]]) for name in ("sum", "max", "min")},
    "reduce": _reduce_several,
    "argmax": _position_by(np.argmax),
    "argmin": _position_by(np.argmin),
    "sort": _sort,
    "top_k": _top_k,
    "triangular_solve": _triangular_solve,
    "dot_general": _dot_general,
}
