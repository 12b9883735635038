"""A problem as samplers see it."""

import contextlib
import copy
import math
from collections import OrderedDict
from collections.abc import Callable, Container
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs.batch_map import BatchMap
from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.parameters import as_float
from jaxrel.model import bridge
from jaxrel.model.black_box import BlackBox
from jaxrel.model.layout import row_of
from jaxrel.model.limit_state import LimitState, Source
from jaxrel.model.problem import Problem, has_black_box, inputs_of, limit_state_of, traced
from jaxrel.model.workload import Workload, lowers_for_cpu, measured
from jaxrel_kernels.batching import in_parts, on_cpu, points_at_once
from jaxrel_kernels.moves import Evaluation

# Fewer points than this get the exact map. They may be design points, whose digits count.
FEWEST_FOR_TABLES = 32
_MOST_NUMBERS_IN_ARRAY = 2**27  # of those that g makes; half a gigabyte in float32
# Numbers that are computed or read for a point. A CPU then needs under a second for a small job.
_MOST_IN_LIGHT_MODEL = 10_000


class BatchedModel:
    """Batches of standard normal points in, numbers out.

    Build it inside the compiled function, ahead of the loop. `channel` is the open `Bridge`'s.
    Its values refuse `jax.grad` unless it is `differentiable`.
    """

    is_detached = False
    _column: Array | None = None

    def __init__(
        self, problem: Problem, channel: Array | None = None, *, differentiable: bool = False
    ) -> None:
        problem = traced(problem)
        self._problem = problem
        self._channel = channel
        self._differentiable = differentiable
        self._inputs = inputs_of(problem).prepared()
        # Journals know a black box's points to the last bit, and its time is not in the map.
        is_exact = differentiable or has_black_box(problem) or self.is_detached
        self._map = BatchMap.exact(self._inputs) if is_exact else BatchMap.of(self._inputs)
        self._limit_state = limit_state_of(problem)
        self.dimension = problem.dimension
        self.n_components = len(self._limit_state.component_names)
        self.has_black_box = has_black_box(problem)
        self.on_nan = problem.on_nan
        self.warns_of_nan = problem.on_nan == "warn"
        self.skips_nan = problem.on_nan == "skip"

    @property
    def inputs(self) -> Inputs:
        """As the problem has them."""
        return inputs_of(self._problem)

    @property
    def continuous_coordinates(self) -> np.ndarray:
        """(dimension,): False for those of discrete inputs."""
        return inputs_of(self._problem).continuous_coordinates()

    @property
    def is_free_to_call(self) -> bool:
        """Whether g is all JAX, so that nobody sees or pays for a few calls more."""
        return self._limit_state.is_free_to_call

    @cached_property
    def most_points(self) -> int:
        """For how many points the arrays of g and of the inputs' map fit in memory."""
        return max(int(_MOST_NUMBERS_IN_ARRAY / workload_of(self._problem).widest), 1)

    @property
    def points_at_once(self) -> int:
        """How many suit the device, and fit."""
        return min(points_at_once(self.dimension), self.most_points)

    def has_valid_parameters(self) -> Array:
        """False for a parameter that was traced, and so escaped the constructors' checks."""
        return inputs_of(self._problem).is_valid()

    def in_parts(self, function: Callable[[Array], Any], points: Array, largest: int) -> Any:
        """One of this model's functions of points, on at most `largest` at a time."""
        return in_parts(function, points, largest)

    def evaluate(self, points: Array, negated: bool = False) -> Evaluation:
        """g at `points` (n, dimension), with NaN resolved. Only a call's NaN is marked as one."""
        found = self.evaluate_some(points, None, negated)
        return found._replace(is_nan=found.is_nan & ~found.was_free)

    def evaluate_some(
        self, points: Array, wanted: Array | None, negated: bool = False
    ) -> Evaluation:
        """Black boxes are asked for the `wanted` rows alone. A repeat's NaN is marked too."""
        columns, is_repeat = self._columns(points, wanted)
        return self.resolve([-x for x in columns] if negated else columns, is_repeat)

    def table(
        self, points: Array, wanted: Array | None, sources: Container[int] | None = None
    ) -> tuple[Array, Array]:
        """(n, width) as the sources return it, and which points are repeats.

        Only the `sources` with these numbers are called, if any are given. The others give NaN.
        """
        columns, is_repeat = self._columns(points, wanted, sources)
        return jnp.stack(columns, axis=1), is_repeat

    def of_column(self, column: Array) -> "BatchedModel":
        """One component of a system as the whole g. A column may differ from point to point."""
        own = copy.copy(self)
        own._column = column
        return own

    def with_columns(self, points: Array) -> Array:
        """With each point's column as a last coordinate, if this is one component."""
        if self._column is None:
            return points
        columns = jnp.broadcast_to(self._column, len(points)).astype(points.dtype)
        return jnp.column_stack([points, columns])

    def _columns(
        self, points: Array, wanted: Array | None, sources: Container[int] | None = None
    ) -> tuple[list[Array], Array]:
        columns: list[Array] = []
        is_repeat = jnp.zeros(len(points), bool)
        n_boxes = 0
        for number, source in enumerate(self._limit_state.sources):
            if sources is not None and number not in sources:
                table = jnp.full((len(points), source.width), jnp.nan, points.dtype)
            elif not isinstance(source.function, BlackBox):
                table = self.compiled_table(source, points)
            else:
                assert self._channel is not None
                rows = jax.vmap(lambda u: row_of(self._inputs, u))(points)
                table, is_repeat = bridge.request(
                    self._channel, n_boxes, rows, source.width, wanted
                )
            n_boxes += isinstance(source.function, BlackBox)
            columns.extend(table.T)
        return columns, is_repeat

    def differentiable_at(self, point: Array, negated: bool = False) -> Array:
        """A g in JAX at one point (dimension,), which `jax.grad` may differentiate."""
        return self._at(point, negated)[0]

    def slopes(self, points: Array) -> tuple[Evaluation, Array] | None:
        """g at `points` (n, dimension) and its gradients there; None if JAX cannot take them."""
        if self.has_black_box:
            return None

        def at(point: Array, column: Array | None) -> tuple[Array, Evaluation]:
            return (self if column is None else self.of_column(column))._at(point)

        def with_value(derivative: Callable[..., Any], rows: Array) -> tuple[Array, Evaluation]:
            return jax.vmap(derivative(at, has_aux=True))(*split_columns(rows, self.dimension))

        # A while loop in g allows forward mode only, and a callback neither.
        for derivative in (jax.grad, jax.jacfwd):
            with contextlib.suppress(ValueError, NotImplementedError):
                rows = self.with_columns(points)
                of_rows = partial(with_value, derivative)
                gradients, found = in_parts(of_rows, rows, self.points_at_once)
                return found._replace(values=_not_differentiable(found.values)), gradients
        return None

    def hessian(self, point: Array) -> Array:
        """Of g at one point, where it has `slopes`."""
        with contextlib.suppress(ValueError, NotImplementedError):
            return jax.jacrev(jax.grad(lambda u: self._at(u)[0]))(point)
        return jax.jacfwd(jax.jacfwd(lambda u: self._at(u)[0]))(point)

    def _at(self, point: Array, negated: bool = False) -> tuple[Array, Evaluation]:
        differentiable = copy.copy(self)
        differentiable._differentiable = True
        found = jax.tree.map(lambda x: x[0], differentiable.evaluate(point[None], negated))
        return found.values, found

    def resolve(self, columns: list[Array], is_repeat: Array) -> Evaluation:
        """The sources' columns as one value a point. A lone column is g itself, system or not."""
        if self._column is not None:
            columns = [own_column(jnp.stack(columns), self._column)]
        return resolved(self._limit_state, self.on_nan, columns, is_repeat)

    def physical(self, points: Array) -> Any:
        """The random inputs at `points` (n, dimension), each with a leading axis of n."""
        is_few = len(points) < FEWEST_FOR_TABLES
        return (BatchMap.exact(self._inputs) if is_few else self._map)(points)

    def by_component(self, shares: Array) -> OrderedDict[str, Array]:
        """One number for each column of `failed_components`, by the component's name."""
        return OrderedDict(zip(self._limit_state.component_names, shares, strict=True))

    def compiled_table(self, source: Source, points: Array) -> Array:
        """(n, width): what a source that is JAX code returns at `points`."""
        most = self.most_points if len(points) > 1 else 1
        return in_parts(lambda part: self.table_at(source, self.physical(part)), points, most)

    def table_at(self, source: Source, x: Any) -> Array:
        """`compiled_table`, for inputs that are already `physical`."""
        # A source of the user's own problem stands for its trace.
        (trace,) = (own.function for own in self._limit_state.sources if own.label == source.label)
        table = jax.vmap(lambda own: as_float(trace(self._inputs.with_constants(own))[0]))(x)
        return table if self._differentiable else _not_differentiable(table)


def workload_of(problem: Problem) -> Workload:
    """Nothing is known of a black box."""
    if has_black_box(problem):
        return Workload(math.inf, problem.dimension, must_run_alone=True)
    return measured(_evaluated_at_once, problem)


def suits_cpu(problem: Problem) -> bool:
    """Whether a few thousand calls of g are better made there than on the default device."""
    if on_cpu() or has_black_box(problem):
        return True
    n_read = sum(map(np.size, jax.tree.leaves(problem)))  # such as the matrix of a product
    is_light = workload_of(problem).numbers + n_read <= _MOST_IN_LIGHT_MODEL
    return is_light and lowers_for_cpu(_evaluated_at_once, problem)


def _evaluated_at_once(points: Array, problem: Problem) -> Evaluation:
    model = BatchedModel(problem)
    model.most_points = len(points)
    return model.evaluate(points)


def split_columns(rows: Any, dimension: int) -> tuple[Any, Any]:
    """The inverse of `BatchedModel.with_columns`: the points, and their columns or None."""
    if rows.shape[1] == dimension:
        return rows, None
    return rows[:, :dimension], rows[:, dimension].astype(np.int32)


def own_column(table: Array, column: Array) -> Array:
    """(n,) from a `table` (width, n), for one column or one for each point."""
    is_own = jnp.arange(len(table), dtype=jnp.int32)[:, None] == column.reshape(1, -1)
    return jnp.sum(jnp.where(is_own, table, 0), axis=0)


def resolved(
    limit_state: LimitState, on_nan: str, columns: list[Array], is_repeat: Array
) -> Evaluation:
    """`BatchedModel.resolve`, which needs nothing of the inputs."""
    stand_in = jnp.inf if on_nan in ("safe", "skip") else -jnp.inf
    is_nan = [jnp.isnan(column) for column in columns]
    has_nan = jnp.stack(is_nan).any(axis=0)
    numbers = [jnp.where(nan, stand_in, x) for nan, x in zip(is_nan, columns, strict=True)]
    is_whole = len(columns) < limit_state.width
    values, components = (numbers[0], []) if is_whole else limit_state.combine(numbers)
    failed = jnp.stack(components, axis=1) <= 0 if components else jnp.zeros((len(values), 0), bool)
    if on_nan == "skip":
        # The whole point is skipped, and +inf then means that and nothing else.
        values = jnp.where(has_nan, jnp.inf, jnp.minimum(values, jnp.finfo(values.dtype).max))
    return Evaluation(values, has_nan, is_repeat, failed)


def values_at(problem: Problem, points: Any) -> Array:
    """A g that is JAX code, at standard normal `points` (n, dimension)."""
    return _values_at(traced(problem), points)


@jax.jit
def _values_at(problem: Problem, points: Array) -> Array:
    return BatchedModel(problem).evaluate(points).values


@jax.custom_jvp
def _not_differentiable(values: Array) -> Array:
    return values


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    # Differentiating a count of failures would give a silent zero.
    raise NotImplementedError(
        "This estimate cannot be differentiated. First derivatives are available from "
        "subset_simulation, monte_carlo, sis, importance_sampling, estimate and form, and from "
        "rel.sensitivities. To use another inside jax.grad, apply jax.lax.stop_gradient to the "
        "problem's parameters."
    )
