"""A method's steps inside compiled code. Every way of running a method goes through these."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.model.batched import BatchedModel
from jaxrel.runtime.calls import Calls
from jaxrel.runtime.capabilities import BeginsDifferently, ReusesStorage
from jaxrel.runtime.conclusion import completed
from jaxrel.runtime.method import Method, ResultT, Samples, StateT
from jaxrel.runtime.model import Model, calls_so_far, record_all, uncounted
from jaxrel.runtime.state import RunState
from jaxrel_kernels.batching import on_cpu
from jaxrel_kernels.loops import loop_until_done
from jaxrel_kernels.noise import key_of, stream_of, substream

NO_LIMIT = 2**31 - 1

Storage = Array | None


def before_first_step(
    method: Method[StateT, Any], batched: BatchedModel
) -> tuple[RunState[StateT], Storage]:
    """The state in which nothing has been sampled, and any storage that the steps reuse."""
    model = Model(batched, Calls.zero())
    # A Python number, or a weakly typed one, would change its type in the first step.
    own = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), method.init(model))
    # On an accelerator, carrying all points to the next step would make XLA write them once more.
    storage = (
        method.empty_storage(model) if isinstance(method, ReusesStorage) and on_cpu() else None
    )
    return RunState(jnp.int32(0), jnp.bool_(False), calls_so_far(model), own), storage


def one_step(
    method: Method[StateT, Any],
    batched: BatchedModel,
    stream: Array,
    index: Array,
    state: RunState[StateT],
    storage: Storage,
) -> tuple[RunState[StateT], Samples]:
    """Step number `index`, with its calls counted."""
    model = Model(batched, state.calls)
    if storage is not None and isinstance(method, ReusesStorage):
        output = method.step_into(storage, model, key_of(stream), index, state.own)
    else:
        output = method.step(model, key_of(stream), index, state.own)
    if not (type(output) is tuple and len(output) == 2 and isinstance(output[1], Samples)):
        raise TypeError(
            f"{type(method).__name__}.step must return the new state and Samples(points, "
            f"values); got {type(output).__name__}."
        )
    own, samples = output
    done = jnp.asarray(method.is_done(model, own), bool)
    return RunState(index + 1, done, calls_so_far(model), own), samples


def step_of_run(
    method: Method[StateT, Any],
    batched: BatchedModel,
    stream: Array,
    index: Array,
    state: RunState[StateT],
    storage: Storage,
) -> tuple[RunState[StateT], Storage]:
    """`one_step` on its own part of the run's `stream`, which passes on the storage alone."""
    state, samples = one_step(method, batched, substream(stream, index, 0), index, state, storage)
    return state, None if storage is None else samples.points


def steps_until_done(
    method: Method[StateT, Any],
    batched: BatchedModel,
    stream: Array,
    carry: tuple[RunState[StateT], Storage],
    start: Array,
    stop: Array,
) -> tuple[RunState[StateT], Storage]:
    """The steps from number `start` on, and before `stop`, as one compiled loop."""
    if isinstance(method, BeginsDifferently) and not on_cpu():
        first = partial(step_of_run, method.for_steps(is_first=True), batched, stream, start)
        carry = lax.cond(start == 0, first, lambda *same: same, *carry)
        method, start = method.for_steps(is_first=False), jnp.maximum(start, 1)
    step = partial(step_of_run, method, batched, stream)
    return loop_until_done(step, lambda state: state.done, carry, start, stop)


def run_to_end(key: Array, method: Method[StateT, ResultT], model: Model) -> tuple[ResultT, StateT]:
    """Run one method inside another. Its calls count in the outer run too.

    Args:
        key: A JAX random key.
        method: The inner `Method`.
        model: The `Model` that the outer method was given.

    Returns:
        The inner method's result, and its last state.
    """
    batched = uncounted(model)
    # Steps count up from a stream, which must not run into those of the outer method's steps.
    stream = stream_of(key)
    blank = before_first_step(method, batched)
    state, _ = steps_until_done(method, batched, stream, blank, jnp.int32(0), jnp.int32(NO_LIMIT))
    inner = Model(batched, state.calls)
    result = completed(inner, method.result(inner, state.own))
    record_all(model, calls_so_far(inner))
    return result, state.own
