"""What a problem computes, as numbers that can be stored and compared.

The fixed points, and the numbers taken from g's code, are part of the checkpoint's format.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.model import fingerprint
from jaxrel.model.batched import BatchedModel
from jaxrel.model.black_box import BlackBox
from jaxrel.model.layout import rows_of
from jaxrel.model.problem import Problem, inputs_of, limit_state_of, traced
from jaxrel.settings import float64
from jaxrel.tracing import jaxprs
from jaxrel.tracing.trace import Trace

_TOLERANCE = 1e-4  # far above rounding differences between devices
_TAIL_DISTANCES = (4.0, 5.5, 7.0)  # where pf is about 1e-5, 1e-8 and 1e-12
_MOST_AXES = 16
_LONGEST_LISTED_ARRAY = 64
_MOST_STEPWISE_OPERATIONS = 100


def points_for(dimension: int) -> np.ndarray:
    """The journal's fixed points, and then far ones: in their directions, and along the axes."""
    near = fingerprint.probes(dimension)
    axes = np.eye(min(dimension, _MOST_AXES), dimension)
    directions = np.concatenate([near / np.linalg.norm(near, axis=1, keepdims=True), axes, -axes])
    return np.concatenate([near, *(distance * directions for distance in _TAIL_DISTANCES)])


def components_at(problem: Problem, points: ArrayLike) -> dict[str, Array]:
    """The values of each component that is JAX code, by name. A lone g is named ""."""
    model = BatchedModel(problem)
    columns = {}
    for source in limit_state_of(problem).sources:
        if not isinstance(source.function, BlackBox):
            table = model.compiled_table(source, jnp.asarray(points, float))
            for name, column in zip(source.outputs or [""], table.T, strict=True):
                columns[f"{source.label}/{name}".strip("/")] = column
    return columns


def evaluated(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with the arguments traced.

    A short program runs step by step, which needs no compilation at a sweep's later points. For a
    long one, compiling each step would take far longer than compiling the whole.
    """
    program, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
    run = partial(jax.core.eval_jaxpr, program.jaxpr)
    is_long = len(program.eqns) > _MOST_STEPWISE_OPERATIONS
    leaves = map(jnp.asarray, jax.tree.leaves(arguments))
    values = (jax.jit(run) if is_long else run)(program.consts, *leaves)
    return jax.tree.unflatten(jax.tree.structure(output), values)


def input_tails(problem: Problem) -> np.ndarray:
    """The random inputs, a row for each, at points that put all of them far into a tail."""
    signs = np.stack([np.ones(problem.dimension), (-1.0) ** np.arange(problem.dimension)])
    points = np.concatenate([side * far * signs for far in _TAIL_DISTANCES for side in (1, -1)])
    # As many as the journal's, for which the map is compiled already.
    padded = np.resize(points, fingerprint.probes(problem.dimension).shape)
    with float64():
        return np.asarray(rows_of(inputs_of(problem), padded))[: len(points)].T


def are_alike(before: Any, now: Any) -> bool:
    """Whether two lists of one quantity's values agree, on that quantity's own scale."""
    count = min(len(before), len(now))
    before = np.asarray(before, np.float64)[:count]
    now = np.asarray(now, np.float64)[:count]
    sizes = np.abs(before[np.isfinite(before)])
    # A low quantile, since values far out may dwarf those near the limit state.
    allowed = _TOLERANCE * np.quantile(sizes, 0.25) if len(sizes) else 0
    return np.allclose(now, before, _TOLERANCE, allowed, equal_nan=True)


def numbers_in(problem: Problem) -> dict[str, list[float]]:
    """For each function that is JAX code, the sizes of the numbers that it computes with, sorted.

    They show an edit wherever it acts, and do not change when a formula is only rearranged.
    """
    numbers = {}
    for label, function, _ in limit_state_of(traced(problem)).sources:
        if isinstance(function, Trace):
            constants = [*function.constants, *jaxprs.constants_inside(function.operations.jaxpr)]
            numbers[label] = sorted({size for each in constants for size in _sizes_in(each)})
    return numbers


def are_same_numbers(before: list[float], now: list[float]) -> bool:
    """Whether each number of either list, both sorted, is in the other up to rounding."""

    def are_among(numbers: list[float], others: list[float]) -> bool:
        first = np.searchsorted(others, np.multiply(numbers, 1 - _TOLERANCE), side="left")
        last = np.searchsorted(others, np.multiply(numbers, 1 + _TOLERANCE), side="right")
        return bool((last > first).all())

    return are_among(before, now) and are_among(now, before)


def _sizes_in(constant: object) -> list[float]:
    if not fingerprint.is_numeric(constant):
        return []
    sizes = np.nan_to_num(np.abs(np.asarray(constant, np.float64)).ravel(), nan=0, posinf=0)
    if len(sizes) > _LONGEST_LISTED_ARRAY:
        return [float(np.average(sizes, weights=np.arange(1, len(sizes) + 1)))]
    # 0 and 1 come and go with the way a formula is written, and so does an array's rounding noise.
    is_telling = (sizes > _TOLERANCE * sizes.max(initial=0)) & (sizes != 1)
    return sizes[is_telling].tolist()
