"""Rules for the primitives that rearrange an array in a way that is known in advance."""

import itertools
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from jaxrel.compiling.interpreter.arithmetic import Rule, dtype_of
from jaxrel.compiling.interpreter.routine import Function

Shape = tuple[int, ...]


def shape_of(equation: Any) -> Shape:
    """Of its first result."""
    return equation.outvars[0].aval.shape


def _reshape(equation: Any) -> Function | None:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return None
    return methodcaller("reshape", shape_of(equation))


def _filled(shape: Shape, with_new_axes: Shape, x: Any) -> Any:
    """Quicker than `np.broadcast_to`, for the sizes that come here."""
    filled = np.empty(shape, x.dtype)
    filled[...] = x.reshape(with_new_axes)
    return filled


def _broadcast(equation: Any) -> Function | None:
    shape = shape_of(equation)
    axes = equation.params["broadcast_dimensions"]
    if list(axes) != sorted(axes):
        return None
    sizes = dict(zip(axes, equation.invars[0].aval.shape, strict=True))
    with_new_axes = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if with_new_axes == shape:
        return methodcaller("reshape", shape)
    return partial(_filled, shape, with_new_axes)


def _counted(shape: Shape, axis: int, dtype: np.dtype) -> Any:
    along_axis = tuple(size if own == axis else 1 for own, size in enumerate(shape))
    return _filled(shape, along_axis, np.arange(shape[axis]).astype(dtype))


def _iota(equation: Any) -> Function:
    return partial(_counted, shape_of(equation), equation.params["dimension"], dtype_of(equation))


def _slice(equation: Any) -> Function:
    settings = equation.params
    strides = settings["strides"] or itertools.repeat(1)
    return itemgetter(
        tuple(map(slice, settings["start_indices"], settings["limit_indices"], strides))
    )


def _reverse(equation: Any) -> Function:
    axes = range(len(shape_of(equation)))
    steps = (-1 if axis in equation.params["dimensions"] else 1 for axis in axes)
    return itemgetter(tuple(slice(None, None, step) for step in steps))


def _joined(axis: int, *arrays: Any) -> Any:
    return np.concatenate(arrays, axis)


def _stacked(axis: int, *arrays: Any) -> Any:
    return np.stack(arrays, axis) if axis else np.array(arrays)


def _unstacked(axis: int, x: Any) -> list[Any]:
    return list(np.moveaxis(x, axis, 0))


def _split(equation: Any) -> Function:
    ends = np.cumsum(equation.params["sizes"])[:-1]
    return partial(np.split, indices_or_sections=ends, axis=equation.params["axis"])


def _padded(shape: Shape, place: tuple[slice, ...], x: Any, padding: Any) -> Any:
    padded = np.full(shape, padding)
    padded[place] = x
    return padded


def _pad(equation: Any) -> Function | None:
    shape = shape_of(equation)
    widths = equation.params["padding_config"]
    if any(width < 0 for width in itertools.chain(*widths)):
        return None
    place = tuple(
        slice(low, size - high, between + 1)
        for size, (low, high, between) in zip(shape, widths, strict=True)
    )
    return partial(_padded, shape, place)


RULES: dict[str, Rule] = {
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "transpose": lambda equation: methodcaller("transpose", equation.params["permutation"]),
    "slice": _slice,
    "rev": _reverse,
    "concatenate": lambda equation: partial(_joined, equation.params["dimension"]),
    "stack": lambda equation: partial(_stacked, equation.params["axis"]),
    "unstack": lambda equation: partial(_unstacked, equation.params["axis"]),
    "tile": lambda equation: partial(np.tile, reps=equation.params["reps"]),
    "split": _split,
    "pad": _pad,
}
