"""A g in JAX as programs of its own, which answer the callouts of a `DetachedModel`.

The map to physical space is one program and g another, each for one size of block. So an edit to g
compiles g alone, once, whatever batches a method asks for.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.compiling.environment import settings
from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import Program, kept, program_for
from jaxrel.inputs.batch_map import BatchMap
from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.parameters import as_float
from jaxrel.model.batched import (
    FEWEST_FOR_TABLES,
    BatchedModel,
    own_column,
    resolved,
    split_columns,
)
from jaxrel.model.by_value import by_value
from jaxrel.model.detached import DetachedProblem, Request
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import TracedProblem, inputs_of, limit_state_of

# The points in a block, by the most numbers that are computed for each. A block is filled up with
# copies of a point, so these divide the usual numbers of samples and chains. In the last, a loop
# over time still vectorises across the points.
_BLOCKS = {300: 1000, 1500: 200, math.inf: 100}
_WORK_OF_AN_INPUT = 10
_SLOPES_BLOCK = 25  # FORM's starts, or its nodes on one line
_WHOLE_SYSTEM = -1  # in place of a column
_BRIEF_BLOCK = 32
_WORTH_FULL_EFFORT = 1e5
_MOST_NUMBERS_IN_ARRAY = 2**24

# Solving for parameters and building tables may take longer than a run, so the last are kept.
_last_prepared: dict[Hashable, tuple[BatchMap, Array]] = {}
_MOST_PREPARED = 4


class StagedModel:
    """Built for one call of a method, in its precision. `answer` is for a `Program`.

    With `is_brief`, it is to be called so little that its speed does not matter.
    """

    def __init__(self, problem: TracedProblem, *, is_brief: bool = False) -> None:
        limit_state = limit_state_of(problem)
        inputs = inputs_of(problem).with_coupling()
        self._problem = TracedProblem(limit_state, inputs, problem.on_nan)
        self._random = inputs.without_constants()
        self._prepare = _exactly_prepared if is_brief else _prepared
        self._preparation = program_for(self._prepare, self._random)
        self._g = _LimitStateOfX(
            limit_state.traces, inputs.only_constants(), limit_state.outline, problem.on_nan
        )

        operations = [trace.operations for trace in limit_state.traces if trace is not None]
        work = _WORK_OF_AN_INPUT * problem.dimension + sum(each.work for each in operations)
        largest = max(problem.dimension, *(each.largest_array for each in operations))
        block = next(size for most_work, size in _BLOCKS.items() if work <= most_work)
        self._block = max(min(block, _MOST_NUMBERS_IN_ARRAY // largest), 1)
        self._small_block = min(self._block, _SLOPES_BLOCK)
        self._effort = Effort.FULL if work > _WORTH_FULL_EFFORT else Effort.SOME
        self._map_effort: Effort | None = Effort.SOME
        if is_brief:
            self._effort = Effort.SOME if work > _WORTH_FULL_EFFORT else Effort.LEAST
            self._map_effort = None
            self._block = min(self._block, _BRIEF_BLOCK)

    def start_compiling(self) -> None:
        """What nearly every method asks for, in the background."""
        _ = self._table

    @property
    def detached(self) -> DetachedProblem:
        """What a method's program gets. It is taken to have gradients."""
        _, are_legal = self._prepared
        is_valid = np.bool_(are_legal and inputs_of(self._problem).has_legal_constants())
        return DetachedProblem(self._g.outline, self._random, self._problem.on_nan, is_valid, True)

    @property
    def has_gradients(self) -> bool:
        """Whether JAX can differentiate g and the inputs' map."""
        return self._slopes is not None

    def answer(self, request: Request, points: Array | np.ndarray) -> list[Any]:
        """The leaves of what `DetachedModel` announces for this request."""
        if request is Request.HESSIAN:
            return [_hessian(self._problem, points)]
        if request is Request.PHYSICAL and len(points) < FEWEST_FOR_TABLES:
            return _in_blocks(self._exact_physical, self._small_block, points)
        if request is Request.PHYSICAL:
            return _in_blocks(self._physical, self._block, points)
        if request is Request.TABLE:
            return _in_blocks(self._table, self._block, points)
        assert self._slopes is not None
        return _in_blocks(self._slopes, self._small_block, points)

    def _points_type(self, size: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size, self._problem.dimension), jnp.result_type(float))

    @functools.cached_property
    def _prepared(self) -> tuple[BatchMap, Array]:
        """The map, and whether its parameters are legal."""
        key = self._prepare, settings(), by_value(self._random)
        if (prepared := _last_prepared.get(key)) is None:
            batch_map, are_legal = self._preparation(self._random)
            prepared = batch_map.settled() if batch_map.tables else batch_map, are_legal
            if len(_last_prepared) >= _MOST_PREPARED:
                _last_prepared.clear()
            _last_prepared[key] = prepared
        return prepared

    def _of_inputs(
        self,
        function: Callable[..., Any],
        effort: Effort | None,
        *types: Any,
        is_exact: bool = True,
    ) -> "_Stage":
        def chosen(batch_map: BatchMap) -> BatchMap:
            return BatchMap.exact(batch_map.inputs) if is_exact else batch_map

        outline, _ = self._preparation.output
        if chosen(outline).tables:  # Otherwise there is no need to wait for the values.
            outline, _ = self._prepared
        program = program_for(function, chosen(outline), *types, effort=effort)
        return _Stage(program, functools.cache(lambda: jax.tree.leaves(chosen(self._prepared[0]))))

    def _of_g(self, function: Callable[..., Any], effort: Effort, *types: Any) -> "_Stage":
        # Once, and not for each block.
        leaves = [jax.device_put(x) if np.ndim(x) else x for x in jax.tree.leaves(self._g)]
        return _Stage(program_for(function, self._g, *types, effort=effort), lambda: leaves)

    @functools.cached_property
    def _physical(self) -> "_Stage":
        points = self._points_type(self._block)
        return self._of_inputs(_mapped, self._map_effort, points, is_exact=False)

    @functools.cached_property
    def _exact_physical(self) -> "_Stage":
        return self._of_inputs(_mapped, None, self._points_type(self._small_block))

    @functools.cached_property
    def _table(self) -> Callable[[np.ndarray], list[Array]]:
        physical = self._physical
        g = self._of_g(_LimitStateOfX.table, self._effort, physical.program.output)
        return lambda points: g(*physical(points))

    @functools.cached_property
    def _slopes(self) -> Callable[[np.ndarray], list[Array]] | None:
        """By the chain rule through the two stages."""
        points = self._points_type(self._small_block)
        effort = Effort.LEAST if self._effort is Effort.SOME else Effort.SOME
        physical = self._exact_physical
        try:
            columns = jax.ShapeDtypeStruct((self._small_block,), np.int32)
            g = self._of_g(
                _LimitStateOfX.table_and_slopes, effort, physical.program.output, columns
            )
            pull_back = self._of_inputs(_pulled_back, None, points, g.program.output[1])
        except _NoDerivative:
            return None

        def slopes(rows: np.ndarray) -> list[Array]:
            points, columns = split_columns(rows, self._problem.dimension)
            if columns is None:
                columns = np.full(len(points), _WHOLE_SYSTEM, np.int32)
            table, *by_input = g(*physical(points), columns)
            return [table, *pull_back(points, *by_input)]

        return slopes


@dataclasses.dataclass(frozen=True)
class _Stage:
    """A program whose first leaves are the same in every call."""

    program: Program
    fixed: Callable[[], list[Any]]

    def __call__(self, *leaves: Any) -> list[Array]:
        return self.program.on_leaves([*self.fixed(), *leaves])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _LimitStateOfX:
    """g as a function of the random inputs in physical space, with a leading axis of points."""

    traces: list[Any]
    constants: Inputs
    outline: LimitState = dataclasses.field(metadata={"static": True})
    on_nan: str = dataclasses.field(metadata={"static": True})

    def table(self, x: Any) -> Array:
        return jax.vmap(self._row)(x)

    def table_and_slopes(self, x: Any, columns: Array) -> tuple[Array, list[Array]]:
        """With the gradients of each point's column, or of `_WHOLE_SYSTEM`, for each leaf of x."""

        def value(x: Any, column: Array) -> tuple[Array, Array]:
            row = self._row(x)
            parts = list(row[:, None])
            whole = resolved(self.outline, self.on_nan, parts, jnp.zeros(1, bool)).values
            if len(row) == 1:
                return whole[0], row
            own = own_column(row[:, None], column)
            return jnp.where(column == _WHOLE_SYSTEM, whole, own)[0], row

        x = jax.tree.map(as_float, x)
        slopes, table = _by_either_mode(
            lambda grad: jax.vmap(grad(value, has_aux=True))(x, columns)
        )
        return table, jax.tree.leaves(slopes)

    def _row(self, x: Any) -> Array:
        x = self.constants.with_constants(x)
        return jnp.concatenate([as_float(trace(x)[0]) for trace in self.traces])


class _NoDerivative(Exception):
    pass


def _in_blocks(
    function: Callable[..., list[Array]], size: int, points: Array | np.ndarray
) -> list[np.ndarray]:
    rows = np.asarray(points)
    n_points = len(rows)
    if missing := -n_points % size:
        rows = np.concatenate([rows, np.repeat(rows[:1], missing, axis=0)])
    blocks = [function(rows[start : start + size]) for start in range(0, len(rows), size)]
    return [np.concatenate(parts)[:n_points] for parts in zip(*blocks, strict=True)]


def _prepared(inputs: Inputs) -> tuple[BatchMap, Array]:
    return BatchMap.of(inputs.prepared()), inputs.is_valid()


def _exactly_prepared(inputs: Inputs) -> tuple[BatchMap, Array]:
    return BatchMap.exact(inputs.prepared()), inputs.is_valid()


@kept(Effort.LEAST)
def _hessian(problem: TracedProblem, point: Array) -> Array:
    return BatchedModel(problem).hessian(point)


def _mapped(batch_map: BatchMap, points: Array) -> Any:
    return batch_map(points)


def _pulled_back(batch_map: BatchMap, points: Array, by_input: list[Array]) -> Array:
    """The gradients with respect to u, from those with respect to each leaf of x."""

    def linearised(u: Array, slopes: list[Array]) -> Array:
        leaves = jax.tree.leaves(batch_map.inputs.from_normal(u, constants=False))
        terms = (jnp.sum(as_float(x) * as_float(s)) for x, s in zip(leaves, slopes, strict=True))
        return functools.reduce(jnp.add, terms)

    return _by_either_mode(lambda derivative: jax.vmap(derivative(linearised))(points, by_input))


def _by_either_mode(differentiated: Callable[[Callable[..., Any]], Any]) -> Any:
    """A while loop allows forward mode only, and some operations neither."""
    for derivative in (jax.grad, jax.jacfwd):
        with contextlib.suppress(ValueError, NotImplementedError):
            return differentiated(derivative)
    raise _NoDerivative
