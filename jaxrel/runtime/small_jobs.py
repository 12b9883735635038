"""Running a method in pieces that do not depend on g, since a small job's time is all compiling."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.compiling.program import Program, can_be_kept, program_for
from jaxrel.model.batched import suits_cpu
from jaxrel.model.detached import DetachedModel, DetachedProblem, Request
from jaxrel.model.problem import TracedProblem, limit_state_of
from jaxrel.model.staged import StagedModel
from jaxrel.results.result import Result
from jaxrel.runtime import compiled
from jaxrel.runtime.capabilities import KnowsItsSize
from jaxrel.runtime.compiled import AnyMethod
from jaxrel.runtime.loop import Storage, before_first_step, step_of_run
from jaxrel.runtime.progress import ProgressBar
from jaxrel.runtime.slices import progress_of
from jaxrel.runtime.state import RunState
from jaxrel.settings import on_cpu_device
from jaxrel_kernels.batching import on_cpu
from jaxrel_kernels.noise import stream_of

Carry = tuple[RunState[Any], Storage]

# By then the pieces have taken about as long as compiling the fused loop does.
_MOST_CALLS_IN_PIECES = 2_000_000


def is_small_job(method: AnyMethod, problem: TracedProblem, key: Array) -> bool:
    """Whether it is one for the CPU device, whichever is the default.

    That depends on the job alone, so that a key's result does not depend on any cache.
    """
    if not (isinstance(method, KnowsItsSize) and method.is_small()):
        return False
    # Blocks are filled up with more calls, which a g with side effects would show.
    if not (limit_state_of(problem).is_free_to_call and suits_cpu(problem)):
        return False
    with on_cpu_device():
        return on_cpu() and can_be_kept((method, problem, key))


def run_in_pieces(
    method: AnyMethod, problem: TracedProblem, key: Array, bar: ProgressBar
) -> Result | compiled.Carry:
    """The same steps as in the fused loop, with the same random numbers.

    If the job turns out to be long, this stops with a carry from which that loop goes on.
    """
    model = StagedModel(problem)
    detached = model.detached
    programs = _programs(method, detached, key)
    if any(Request.SLOPES in each.requests for each in programs) and not model.has_gradients:
        detached = detached.without_gradients()
        programs = _programs(method, detached, key)
    first, step, conclusion = programs

    fixed = jax.tree.leaves((method, detached))
    stream, *carry = first.on_leaves([*fixed, key], model.answer)
    is_done = False
    while not is_done:
        carry = step.on_leaves([*fixed, stream, *carry], model.answer)
        state, storage = step.structure.unflatten(carry)
        is_done = bool(np.asarray(state.done))
        if bar.is_due(ending=is_done):
            bar.show(*progress_of(method, jax.device_get(state)))
        if not is_done and state.calls.total.as_integer() > _MOST_CALLS_IN_PIECES:
            # As copies, since the loop overwrites its carry.
            return jax.jit(compiled.Carry.of)(*jax.tree.map(np.array, (state, storage)))
    return conclusion(method, detached, state, answer=model.answer)


def _programs(method: AnyMethod, problem: DetachedProblem, key: Array) -> list[Program]:
    """All at once, so that each is compiled while the next is traced."""
    first = program_for(_beginning, method, problem, key)
    stream, carry = first.output
    step = program_for(_step, method, problem, stream, carry)
    return [first, step, program_for(_conclusion, method, problem, carry[0])]


def _beginning(method: AnyMethod, problem: DetachedProblem, key: Array) -> tuple[Array, Carry]:
    return stream_of(key), before_first_step(method, DetachedModel(problem))


def _step(method: AnyMethod, problem: DetachedProblem, stream: Array, carry: Carry) -> Carry:
    state, storage = carry
    return step_of_run(method, DetachedModel(problem), stream, state.n_steps, state, storage)


def _conclusion(method: AnyMethod, problem: DetachedProblem, state: RunState[Any]) -> Result:
    return compiled.concluded(None, method, problem, state)[0]
