"""Rules for the primitives that read or write at indices which are known only in the run."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxrel.compiling.interpreter.arithmetic import ARITHMETIC, Rule, dtype_of
from jaxrel.compiling.interpreter.routine import Function
from jaxrel.compiling.interpreter.shapes import Shape, shape_of

_Mode = lax.GatherScatterMode


def _window(shape: Shape, sizes: Shape, starts: Sequence[Any]) -> tuple[slice, ...]:
    """XLA moves a window that sticks out back inside."""
    window = []
    for length, size, wanted in zip(shape, sizes, starts, strict=True):
        start = min(max(int(wanted), 0), length - size)
        window.append(slice(start, start + size))
    return tuple(window)


def _dynamic_slice(sizes: Shape, x: Any, *starts: Any) -> Any:
    return x[_window(x.shape, sizes, starts)]


def _dynamic_update(x: Any, update: Any, *starts: Any) -> Any:
    updated = np.array(x)
    updated[_window(x.shape, update.shape, starts)] = update
    return updated


class _Access(NamedTuple):
    """A gather or scatter as NumPy's indexing by arrays, on the leading axes of a view.

    Attributes:
        order: of the operand's axes in that view: batching ones, indexed ones, and the rest.
        positions: the indices along the batching axes.
        limits: the lengths of the indexed axes.
        rest: the window along the other axes, which starts at 0.
        window_last: the order that puts the batch axes of the values ahead of the window's.
    """

    order: Shape
    positions: list[np.ndarray]
    limits: Shape
    rest: tuple[Any, ...]
    window_last: Shape

    def view_of(self, x: Any) -> Any:
        return x.transpose(self.order)[self.rest]

    def inside(self, indices: Any) -> tuple[Any, ...]:
        """NumPy's index, with each entry moved into range."""
        clipped = (
            np.minimum(np.maximum(indices[..., column], 0), limit - 1, dtype=np.intp)
            for column, limit in enumerate(self.limits)
        )
        return *self.positions, *clipped

    def are_in_range(self, indices: Any) -> Any:
        return ((indices >= 0) & (indices < self.limits)).all(axis=-1)


def _access(
    equation: Any,
    indexed: Shape,
    batching: tuple[Shape, Shape],
    window: Shape,
    window_axes: Shape,
) -> _Access | None:
    """None unless the window is one wide along each of the `indexed` axes."""
    operand, indices = (x.aval for x in equation.invars[:2])
    is_plain = all(window[axis] == 1 for axis in indexed) and indices.dtype != np.uint64
    if not (indexed and is_plain and operand.size):
        return None
    in_operand, in_indices = batching
    batch_shape = indices.shape[:-1]
    others = [axis for axis in range(operand.ndim) if axis not in (*in_operand, *indexed)]
    batch_axes = [x for x in range(len(batch_shape) + len(window_axes)) if x not in window_axes]
    return _Access(
        order=(*in_operand, *indexed, *others),
        positions=[np.indices(batch_shape, sparse=True)[axis] for axis in in_indices],
        limits=tuple(operand.shape[axis] for axis in indexed),
        rest=(..., *(slice(window[axis]) for axis in others)),
        window_last=(*batch_axes, *window_axes),
    )


def _gathered(
    access: _Access, fill: Any, shape: Shape, final_order: Shape, x: Any, indices: Any
) -> Any:
    found = access.view_of(x)[access.inside(indices)].reshape(shape)
    if fill is not None:
        is_found = access.are_in_range(indices)
        by_window = is_found.reshape(is_found.shape + (1,) * (found.ndim - is_found.ndim))
        found = np.where(by_window, found, fill)
    return found.transpose(final_order)


def _one_window(indexed: Shape, sizes: Shape, shape: Shape, x: Any, index: Any) -> Any:
    starts = dict(zip(indexed, index, strict=True))
    return _dynamic_slice(sizes, x, *(starts.get(axis, 0) for axis in range(x.ndim))).reshape(shape)


def _gather(equation: Any) -> Function | None:
    settings = equation.params
    axes = settings["dimension_numbers"]
    batching = axes.operand_batching_dims, axes.start_indices_batching_dims
    window = settings["slice_sizes"]
    fills = settings["mode"] == _Mode.FILL_OR_DROP
    if equation.invars[1].aval.ndim == 1 and not fills:
        return partial(_one_window, axes.start_index_map, window, shape_of(equation))
    access = _access(equation, axes.start_index_map, batching, window, axes.offset_dims)
    if access is None:
        return None
    fill = np.asarray(settings["fill_value"], dtype_of(equation)) if fills else None
    shape = tuple(shape_of(equation)[axis] for axis in access.window_last)
    return partial(_gathered, access, fill, shape, tuple(np.argsort(access.window_last).tolist()))


def _scattered(
    access: _Access, operator: np.ufunc | None, drops: bool, x: Any, indices: Any, updates: Any
) -> Any:
    updated = np.array(x)
    view = access.view_of(updated)
    index = access.inside(indices)
    updates = updates.transpose(access.window_last)
    updates = updates.reshape(indices.shape[:-1] + view.shape[len(index) :])
    if drops and not (is_kept := access.are_in_range(indices)).all():
        index = tuple(np.broadcast_to(each, is_kept.shape)[is_kept] for each in index)
        updates = updates[is_kept]
    if operator is None:
        view[index] = updates
    else:
        operator.at(view, index, updates)
    return updated


def _scatter(operator: np.ufunc | None) -> Rule:
    def rule(equation: Any) -> Function | None:
        settings = equation.params
        if operator is None and settings["update_jaxpr"] is not None:  # `.at[].apply`
            return None
        axes = settings["dimension_numbers"]
        left_out = *axes.inserted_window_dims, *axes.operand_batching_dims
        sizes = (equation.invars[2].aval.shape[axis] for axis in axes.update_window_dims)
        window = tuple(1 if x in left_out else next(sizes) for x in range(len(shape_of(equation))))
        batching = axes.operand_batching_dims, axes.scatter_indices_batching_dims
        indexed = axes.scatter_dims_to_operand_dims
        access = _access(equation, indexed, batching, window, axes.update_window_dims)
        drops = settings["mode"] != _Mode.CLIP
        return None if access is None else partial(_scattered, access, operator, drops)

    return rule


RULES: dict[str, Rule] = {
    "dynamic_slice": lambda equation: partial(_dynamic_slice, shape_of(equation)),
    "dynamic_update_slice": lambda equation: _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(None),
    **{f"scatter-{name}": _scatter(ARITHMETIC[name]) for name in ("add", "mul", "min", "max")},
}
