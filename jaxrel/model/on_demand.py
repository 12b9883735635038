"""A problem as a method sees it that picks its points in Python, a few at a time."""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.inputs.collection import Inputs
from jaxrel.model.batched import BatchedModel, suits_cpu
from jaxrel.model.black_box import BlackBox
from jaxrel.model.evaluator import evaluators_of, opened_together
from jaxrel.model.layout import Layout, rows_of
from jaxrel.model.precision import in_float64, is_float64, same_in_float64
from jaxrel.model.problem import Problem, has_black_box, inputs_of, limit_state_of, traced
from jaxrel.model.responses import BoxWithLimits
from jaxrel.settings import Settings, float64, on_cpu_device
from jaxrel_kernels.padding import in_blocks

_BLOCK = 64
# Where a point on the very edge of a bounded input is put.
EDGE = 8.0


class Outcome(NamedTuple):
    """What g says of n points."""

    table: np.ndarray  # (n, width): what each source returned, or 0 where it was not asked
    was_free: np.ndarray


class OnDemand:
    """Batches of any size, without recompiling and without calling g on padding.

    Build it in the user's precision, and use it in float64. A compiled g runs in float64 too,
    unless it is written for float32 alone.
    """

    def __init__(self, problem: Problem) -> None:
        self._users_settings = Settings.now()
        must_be_wide = is_float64() or has_black_box(problem)
        wide = in_float64(problem) if must_be_wide else same_in_float64(problem)
        self._is_wide = wide is not None
        self._problem = wide or traced(problem)
        self._inputs = inputs_of(self._problem)
        self._originals = limit_state_of(problem).originals
        self._evaluators = evaluators_of(self._problem)

    @property
    def is_traced(self) -> bool:
        """Whether g reads a value that belongs to a `jit`, `vmap` or `grad`."""
        return checks.is_traced(self._problem)

    def opened(self, on_calls: Callable[[int], None]) -> contextlib.AbstractContextManager[None]:
        """Ready to evaluate. `on_calls` hears how many points have just been settled."""
        self._on_calls = on_calls
        return opened_together(self._evaluators, on_calls)

    def evaluate(self, points: np.ndarray, wanted: np.ndarray) -> Outcome:
        """g at standard normal `points` (n, dimension), of which there is at least one.

        `wanted` (n, sources) says where each black box is asked.
        """
        boxes = iter(self._evaluators)
        tables = list[np.ndarray]()
        is_paid = np.zeros(len(points), bool)
        rows = physical_rows(self._inputs, points) if self._evaluators else points
        compiled = self._compiled_tables(points)
        n_counted = 0 if self._evaluators else len(points)
        for index, source in enumerate(limit_state_of(self._problem).sources):
            box = next(boxes) if isinstance(source.function, BlackBox) else None
            table = np.zeros((len(points), source.width))
            if self._originals[index] < index:
                table = tables[self._originals[index]]
            elif box is None:
                table = compiled[index]
                is_paid |= not self._evaluators
            elif (asked := wanted[:, index]).any():
                table[asked], was_free = box(rows[asked])
                is_paid[asked] |= ~was_free
                n_counted += int(asked.sum()) if box is self._evaluators[-1] else 0
            tables.append(table)
        self._on_calls(len(points) - n_counted)
        return Outcome(np.concatenate(tables, axis=1), ~is_paid)

    def margins_of(self, x: Any, responses: Mapping[str, Any]) -> np.ndarray:
        """(n, width): the limit states on earlier responses of the problem's model."""
        (source, *_) = limit_state_of(self._problem).sources
        if not isinstance(box := source.function, BoxWithLimits):
            raise TypeError("evaluations hold responses, which need a black box as the model=.")
        rows, shape = _as_rows(Layout.of(self._inputs), x, "evaluations", np)
        for name in box.responses or ():
            if name not in responses or np.shape(responses[name]) != shape:
                raise ValueError(f"evaluations must hold the response {name!r} for each point.")
        values = np.array([np.ravel(responses[name]) for name in box.responses or ()], np.float64)
        return self._evaluators[0].margins_of(rows, values.T)

    def resolve(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and where it was NaN, from one column for g or one for each of its components."""
        return in_blocks(partial(_resolved, self._problem), _BLOCK, table)

    def _compiled_tables(self, points: np.ndarray) -> dict[int, np.ndarray]:
        """Of each distinct source that is JAX code. One program serves them all."""
        sources = limit_state_of(self._problem).sources
        indices = tuple(
            index
            for index in sorted(set(self._originals))
            if not isinstance(sources[index].function, BlackBox)
        )
        rows = []
        with (
            self._users_settings.applied(),
            float64(is_large=True) if self._is_wide else contextlib.nullcontext(),
            on_cpu_device(suits_cpu(self._problem)),
        ):
            for point in points if indices else ():
                rows.append(jax.device_get(_one_point(self._problem, indices, point)))
                self._on_calls(not self._evaluators)
        by_source = zip(indices, zip(*rows, strict=True), strict=True)
        return {index: np.concatenate(own).astype(np.float64) for index, own in by_source}


def physical_rows(inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """The random inputs, end to end, at each of `points`."""
    return in_blocks(partial(rows_of, inputs), _BLOCK, points)


def physical(problem: Problem, points: np.ndarray) -> Any:
    """The random inputs at `points` in the form that g receives, each with a leading axis."""
    inputs = inputs_of(problem)
    # A black box's journal holds its points to the last bit. Other runs need compile nothing more.
    rows = rows_of if has_black_box(problem) else _interpreted_rows
    x = Layout.of(inputs).split(in_blocks(partial(rows, inputs), _BLOCK, points))
    return OrderedDict(x) if isinstance(x, dict) else x


def to_normal(inputs: Inputs, x: Any, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
    """The standard normal points (n, dimension) of `x`, and the shape of its leading axes.

    `x` is what g receives, and each input may have the same leading axes. `name` is for errors.
    """
    layout = Layout.of(inputs)
    rows, shape = _as_rows(layout, x, name, np)
    points = in_blocks(partial(_to_normal, inputs), _BLOCK, layout.split(rows))
    if len(suspects := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        points[suspects] = np.nan_to_num(points[suspects], posinf=EDGE, neginf=-EDGE)
        back, centre = (physical_rows(inputs, u) for u in (points[suspects], 0 * points[:1]))
        is_close = np.abs(back - rows[suspects]) <= 1e-3 * np.abs(back - centre) + 1e-9 * abs(back)
        if not is_close.all():
            row, column = np.argwhere(~is_close)[0]
            raise ValueError(
                f"{name}: point {suspects[row]} has {rows[suspects[row], column]} for "
                f"{layout.name_of(column)}, which is outside its distribution's range."
            )
    return points, shape


def traced_to_normal(inputs: Inputs, x: Any, name: str) -> tuple[Array, tuple[int, ...]]:
    """`to_normal` inside a trace, where a point outside its distribution's range gives NaN."""
    with jax.core.eval_context():
        layout = Layout.of(inputs)
    rows, shape = _as_rows(layout, x, name, jnp)
    # JAX remembers a NumPy array's precision by its identity, and the host needs these in float64.
    inputs = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, inputs)
    return jax.vmap(inputs.to_normal)(layout.split(rows)), shape


def _as_rows(layout: Layout, x: Any, name: str, xp: ModuleType) -> tuple[Any, tuple[int, ...]]:
    parts = []
    leading = set()
    for label, shape in layout.parts:
        given = x
        for step in [] if label is None else label if isinstance(label, list) else [label]:
            if not (isinstance(given, Mapping) and step in given):
                raise ValueError(
                    f"{name} must be a dict that holds the input {label!r}, as g gets it."
                )
            given = given[step]
        try:
            part = xp.asarray(given, float)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold numbers, in the form that g gets them.") from None
        n_axes = part.ndim - len(shape)
        if n_axes < 0 or part.shape[n_axes:] != shape:
            raise ValueError(
                f"{name}: {'a point' if label is None else repr(label)} has shape {shape}, "
                f"which may follow an axis of points; got {part.shape}."
            )
        leading.add(part.shape[:n_axes])
        parts.append(part.reshape(-1, int(np.prod(shape))))
    if len(leading) > 1:
        raise ValueError(
            f"{name}: the inputs differ in their numbers of points, {sorted(leading)}."
        )
    return xp.concatenate(parts, axis=1), leading.pop()


@kept(Effort.SOME, static=("indices",))
def _one_point(problem: Problem, indices: tuple[int, ...], point: Array) -> list[Array]:
    model = BatchedModel(problem)
    x = model.physical(point[None])
    return [model.table_at(limit_state_of(problem).sources[index], x) for index in indices]


@kept(Effort.SOME)
def _resolved(problem: Problem, table: Array) -> tuple[Array, Array]:
    return BatchedModel(problem).resolve(list(table.T), jnp.zeros(len(table), bool))[:2]


@kept(Effort.SOME)
def _to_normal(inputs: Inputs, x: Any) -> Array:
    return jax.vmap(inputs.to_normal)(x)


@kept()
def _interpreted_rows(inputs: Inputs, points: Array) -> Array:
    return rows_of(inputs, points)
