"""One call of a method: its precision, loop, black boxes, progress bar and derivative."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxrel import checks
from jaxrel.compiling import notice
from jaxrel.model.batched import workload_of
from jaxrel.model.bridge import Bridge
from jaxrel.model.precision import examined
from jaxrel.model.problem import Problem, TracedProblem, checked_problem, has_black_box
from jaxrel.results.origin import with_origin
from jaxrel.results.result import Result, warn_unless_ok, with_precision_kept, with_precision_noted
from jaxrel.runtime import compiled
from jaxrel.runtime.capabilities import (
    DifferentiableBySamples,
    DifferentiableBySurface,
    HasSampleCounts,
    MayLackDerivative,
    PreparesDerivative,
    Shardable,
)
from jaxrel.runtime.compiled import AnyMethod
from jaxrel.runtime.edition import as_it_stands, checked_method
from jaxrel.runtime.gradient.recorder import SampleRecorder
from jaxrel.runtime.gradient.rule import differentiably
from jaxrel.runtime.gradient.surface import Surface, surface_of
from jaxrel.runtime.method import Method, ResultT
from jaxrel.runtime.progress import ProgressBar
from jaxrel.runtime.registry import current_call
from jaxrel.runtime.slices import progress_of, run_in_slices
from jaxrel.runtime.small_jobs import is_small_job, run_in_pieces
from jaxrel.runtime.tuning import unchecked, without_nan_checks
from jaxrel.settings import on_cpu_device

_WORTH_SPLITTING = 1e7  # numbers that g computes in a step

Call = Callable[..., Any]
"""(a program of `compiled`, its arguments after the channel) -> what it returns"""


def run(
    key: Array, method: Method[Any, ResultT], problem: Problem, *, progress: bool | None = None
) -> ResultT:
    """Run a `Method` on a problem, and return its result.

    Call it straight from the function that your users call. Any warning then points at their line.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        method: An instance of a `Method`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.
    """
    key = checks.random_key(key)
    method = checked_method(method)
    problem = checked_problem(problem)
    if progress is not None:
        checks.flag("progress", progress)  # before g is traced
    result: Any
    with without_nan_checks(), notice.one_call(progress):
        model = examined(problem, (key, method))
        model.warn_if_widened(stacklevel=3)
        with model.precision():
            method = as_it_stands(method, model.problem)
        if has_black_box(model.problem):
            result = with_precision_kept(_through_bridge(method, model.problem, key, progress))
        else:
            with model.precision():
                result = _compiled_throughout(method, model.problem, key, progress)
            result = with_precision_noted(result, model)
    warn_unless_ok(result, stacklevel=3)
    return with_origin(result, current_call())


def _through_bridge(
    method: AnyMethod, problem: TracedProblem, key: Array, progress: bool | None
) -> Result:
    bridge = Bridge(problem, key)

    def call(program: Callable[..., Any], *arguments: Any) -> Any:
        return bridge.call(unchecked, program, bridge.channel, *arguments)

    # The bar counts calls, which is where a black box's time goes.
    with ProgressBar("call", progress) as bar, bridge.opened(bar.add):
        return _finished(method, problem, key, call, ProgressBar(method.unit, False))[0]


def _compiled_throughout(
    method: AnyMethod, problem: TracedProblem, key: Array, progress: bool | None
) -> Result:
    def estimator(
        problem: TracedProblem, others: tuple[Array, AnyMethod], wants_derivative: bool
    ) -> tuple[Result, Surface | None]:
        key, method = others
        if wants_derivative and isinstance(method, PreparesDerivative):
            method = method.for_derivative()
        with ProgressBar(method.unit, progress) as bar:
            if wants_derivative and isinstance(method, DifferentiableBySamples):
                return _with_recorded_samples(method, problem, key, bar)
            is_small = not wants_derivative and is_small_job(method, problem, key)
            with on_cpu_device(is_small):
                if is_small and getattr(method, "runs_in_pieces", True):
                    return _begun_in_pieces(method, problem, key, bar), None
                return _finished(method, problem, key, _directly, bar)

    if isinstance(method, DifferentiableBySamples | DifferentiableBySurface):
        return differentiably(estimator, problem, (key, method))
    return estimator(problem, (key, method), False)[0]


def _begun_in_pieces(
    method: AnyMethod, problem: TracedProblem, key: Array, bar: ProgressBar
) -> Result:
    outcome = run_in_pieces(method, problem, key, bar)
    if not isinstance(outcome, compiled.Carry):
        return outcome
    carry = _last_carry(method, problem, key, _directly, bar, _is_large(method, problem), outcome)
    return compiled.conclusion(None, method, problem, carry.state)[0]


def _directly(program: Callable[..., Any], *arguments: Any) -> Any:
    return program(None, *arguments)


def _finished(
    method: AnyMethod, problem: TracedProblem, key: Array, call: Call, bar: ProgressBar
) -> tuple[Result, Surface | None]:
    is_large = _is_large(method, problem)
    may_share = is_large and not workload_of(problem).must_run_alone
    if may_share and isinstance(method, Shardable) and not checks.in_trace((method, problem, key)):
        state = method.run_on_workers(problem, key, bar)
        if state is not None:
            return call(compiled.conclusion, method, problem, state)
    carry = _last_carry(method, problem, key, call, bar, is_large)
    return call(compiled.conclusion, method, problem, carry.state)


def _with_recorded_samples(
    method: Any, problem: TracedProblem, key: Array, bar: ProgressBar
) -> tuple[Result, Surface]:
    recorder = SampleRecorder(method=method)
    carry = _last_carry(recorder, problem, key, _directly, bar, _is_large(method, problem))
    state = carry.state.unpacked()
    own_state = dataclasses.replace(state, own=state.own.own)
    result, _ = compiled.conclusion(None, method, problem, own_state)
    surface = surface_of(problem, state.own.kept, from_chains=method.n_pooled_batches() is None)
    if isinstance(method, MayLackDerivative):
        surface = surface._replace(is_smooth=surface.is_smooth & method.has_derivative(result))
    return result, surface


def _last_carry(
    method: AnyMethod,
    problem: TracedProblem,
    key: Array,
    call: Call,
    bar: ProgressBar,
    is_large: bool,
    so_far: compiled.Carry | None = None,
) -> compiled.Carry:
    return run_in_slices(
        partial(call, compiled.advance if is_large else compiled.advance_on_one_core),
        (method, problem, key),
        call(compiled.first_carry, method, problem) if so_far is None else so_far,
        position=lambda carry: tuple(carry.position.tolist()),
        describe=lambda carry: progress_of(method, jax.device_get(carry.state).unpacked()),
        bar=bar,
        n_steps=0 if so_far is None else int(so_far.position[0]),
    )


def _is_large(method: AnyMethod, problem: TracedProblem) -> bool:
    """Whether a step is worth more than one core. XLA decides if its size is not known."""
    if not isinstance(method, HasSampleCounts):
        return True
    return max(method.sample_counts()) * workload_of(problem).numbers >= _WORTH_SPLITTING
