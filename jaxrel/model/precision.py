"""Whether float32 will do for a model, and the model in float64 where it will not."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.compiling.program import can_be_kept, kept
from jaxrel.model.batched import BatchedModel, suits_cpu
from jaxrel.model.by_value import by_value
from jaxrel.model.detached import Request
from jaxrel.model.limit_state import LimitState
from jaxrel.model.overflow import overflow_matters
from jaxrel.model.problem import (
    Problem,
    TracedProblem,
    has_black_box,
    inputs_of,
    limit_state_of,
    traced,
)
from jaxrel.model.staged import StagedModel
from jaxrel.settings import float64, on_cpu_device
from jaxrel.tracing.trace import Trace

_N_POINTS = 32
_N_LEADERS = 8
# The mean of the lowest quarter of a normal sample: how far a round moves toward failure.
_STRIDE = 1.27
_MAX_ROUNDS = 9
# Of g's spread. An error of this size in standard deviations moves pf by 0.5% at β = 5.
_TOLERANCE = 1e-3
_MAX_REMEMBERED = 1024

_verdicts: dict[Hashable, bool | None] = {}


class PrecisionWarning(UserWarning):
    """A notice that g overflows or loses its digits in float32, and so was run in float64.

    The result is sound. To make float64 the rule, call `jax.config.update("jax_enable_x64", True)`.
    """


class Examined(NamedTuple):
    """A problem that is ready to run."""

    problem: TracedProblem
    is_widened: bool  # to float64, while JAX is in float32
    is_imprecise: Array | bool  # It needs float64 but cannot have it.

    def precision(self) -> contextlib.AbstractContextManager[object]:
        """The setting to run it in."""
        return float64(is_large=True) if self.is_widened else contextlib.nullcontext()

    def warn_if_widened(self, stacklevel: int) -> None:
        """Say so, blaming the caller's `stacklevel`. Black boxes always run in float64."""
        if self.is_widened and not has_black_box(self.problem):
            warnings.warn(
                "g overflows or loses its digits in float32, so this run is in float64. To make "
                'that the rule, also under jax.jit, call jax.config.update("jax_enable_x64", '
                "True) first.",
                PrecisionWarning,
                stacklevel + 1,
            )


def examined(
    problem: Problem,
    others: Any = (),
    *,
    may_widen: bool = True,
    rebuild: Callable[[], Problem] | None = None,
) -> Examined:
    """The problem as it stands, in the precision that it needs.

    Args:
        others: the run's other arrays, which may be traced.
        rebuild: makes the problem anew, if what it closes over is in the present precision.
    """

    def for_float64() -> Problem:
        with float64():
            return rebuild() if rebuild else problem

    if isinstance(problem, TracedProblem) or is_float64():
        return Examined(traced(problem), False, False)
    if has_black_box(problem):
        return Examined(in_float64(problem), True, False)
    try:
        narrow = traced(problem)
    except OverflowError:  # A Python integer beyond 2³¹, such as a modulus in pascals.
        if not may_widen or checks.in_trace((inputs_of(problem), others)):
            raise
        return Examined(in_float64(for_float64()), True, False)
    quiet = _silenced(narrow)
    if any(trace.operations.calls_out for trace in _traces_in(quiet)):
        return Examined(narrow, False, False)  # A check would make calls that the user sees.
    needs_more = None if checks.is_traced(quiet) else _needs_float64(for_float64, quiet)
    if needs_more is None:
        return Examined(narrow, False, overflow_matters(quiet))
    if needs_more and may_widen and not checks.in_trace(others):
        return Examined(in_float64(for_float64()), True, False)
    return Examined(narrow, False, needs_more)


def is_float64() -> bool:
    """Whether JAX is."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def in_float64(problem: Problem) -> TracedProblem:
    """The problem's trace in float64, which is to be run within `jax.enable_x64`."""
    # g may read JAX arrays that were made in float32.
    with float64(), jax.numpy_dtype_promotion("standard"):
        return traced(problem)


def same_in_float64(problem: Problem) -> TracedProblem | None:
    """`in_float64`, or None if g is written for float32 alone."""
    try:
        wide = in_float64(problem)
    except Exception:  # such as a loop whose carry is declared float32
        return None
    # From the same key, JAX draws other numbers in float64, which would make it another model.
    is_drawn = any("random_bits" in trace.operations.primitives for trace in _traces_in(wide))
    return None if is_drawn else wide


def _traces_in(problem: TracedProblem) -> list[Trace]:
    return list(filter(_is_trace, jax.tree.leaves(problem, _is_trace)))


def _is_trace(node: object) -> bool:
    return isinstance(node, Trace)


def _silenced(problem: TracedProblem) -> TracedProblem:
    if not any(trace.operations.calls_out for trace in _traces_in(problem)):
        return problem
    return jax.tree.map(lambda x: x.silenced() if _is_trace(x) else x, problem, is_leaf=_is_trace)


def _needs_float64(for_float64: Callable[[], Problem], narrow: TracedProblem) -> bool | None:
    """None if there is no float64 to compare with."""
    with jax.core.eval_context(), np.errstate(all="ignore"):  # The caller may be under jit.
        key = by_value(narrow)
        if (verdict := _verdicts.get(key, ...)) is ...:
            wide = same_in_float64(for_float64())
            with on_cpu_device(suits_cpu(narrow)):
                verdict = None if wide is None else _disagree(narrow, _silenced(wide))
            if len(_verdicts) >= _MAX_REMEMBERED:
                _verdicts.clear()
            _verdicts[key] = verdict
    return verdict


def _disagree(narrow: TracedProblem, wide: TracedProblem) -> bool:
    """Compare the two on the way from the origin to failure, and all round at that distance."""
    random = np.random.default_rng(0)

    def draw() -> np.ndarray:
        return random.standard_normal((_N_POINTS, narrow.dimension), np.float32)

    rough_at = _margins_of(narrow, is_brief=False)  # A small job goes on to use this program.
    with float64(is_large=True):
        in_double = _margins_of(wide, is_brief=True)

    def exact_at(points: np.ndarray) -> np.ndarray:
        with float64(is_large=True):
            return in_double(points.astype(np.float64))

    distance = 0.0
    for points, exact in _way_to_failure(exact_at, draw):
        if _mean_error(rough_at(points), exact) > _TOLERANCE:
            return True
        distance += _STRIDE

    # Other failure regions, which float32 might hide or invent. Only the sign matters there.
    points = draw()
    points *= distance / np.linalg.norm(points, axis=1, keepdims=True)
    rough = rough_at(points)
    exact = exact_at(points)
    return bool(np.any((rough <= 0) != (exact <= 0)) or np.any(np.isnan(rough) != np.isnan(exact)))


def _way_to_failure(
    g: Callable[[np.ndarray], np.ndarray], draw: Callable[[], np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Clouds of points and g there, each centred on the lowest points of the one before."""
    centre: Any = np.float32(0)
    for _ in range(_MAX_ROUNDS):
        points = centre + draw()
        values = g(points)
        yield points, values
        leaders = np.argsort(values)[:_N_LEADERS]
        if values[leaders[-1]] <= 0:
            return
        # Leaders on the far side would cancel the others, as where g falls both ways.
        moves = points[leaders] - centre
        centre = points[leaders[moves @ moves[0] >= -0.2 * moves[0] @ moves[0]]].mean(axis=0)


def _mean_error(rough: np.ndarray, exact: np.ndarray) -> float:
    """Over the spread of g plus its distance from 0. No one point counts for more than 1."""
    finite = exact[np.isfinite(exact)]
    spread = np.median(np.abs(finite - np.median(finite))) if len(finite) else 0
    errors = np.abs(rough - exact) / (spread + np.abs(exact))
    is_same = (rough == exact) | (np.isnan(rough) & np.isnan(exact))
    return float(np.mean(np.where(is_same, 0, np.fmin(errors, 1))))


def _margins_of(problem: TracedProblem, is_brief: bool) -> Callable[[np.ndarray], np.ndarray]:
    """g with its NaNs."""
    if not can_be_kept(problem):
        return lambda points: np.asarray(_margins_in_turn(problem, points))
    model = StagedModel(problem, is_brief=is_brief)
    model.start_compiling()

    def margins(points: np.ndarray) -> np.ndarray:
        (table,) = model.answer(Request.TABLE, points)
        return np.asarray(_margins_in(limit_state_of(problem).outline, table))

    return margins


@kept(static=("outline",))
def _margins_in(outline: LimitState, table: Array) -> Array:
    values, _ = outline.combine(list(table.T))
    return jnp.where(jnp.isnan(table).any(axis=1), jnp.nan, values)


@jax.jit
def _margins_in_turn(problem: TracedProblem, points: Array) -> Array:
    """One point at a time, since a model may need much memory."""
    model = BatchedModel(problem)

    def at(point: Array) -> Array:
        found = model.evaluate(point[None])
        return jnp.where(found.is_nan, jnp.nan, found.values)[0]

    return jax.lax.map(at, points)
