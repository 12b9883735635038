"""The programs that a method is compiled into. Each takes the open `Bridge`'s channel, or None."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.model.batched import BatchedModel
from jaxrel.model.detached import batched_model
from jaxrel.model.problem import TracedProblem, inputs_of
from jaxrel.results.form import FormResult
from jaxrel.results.result import Result, normal_failures_of, with_coordinates
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime.capabilities import DifferentiableBySurface, HasSampleCounts, KnowsItsDraws
from jaxrel.runtime.conclusion import completed
from jaxrel.runtime.gradient.surface import Surface
from jaxrel.runtime.loop import Storage, before_first_step, one_step, steps_until_done
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model
from jaxrel.runtime.rare_outcomes import Drawn, has_discrete_input, misses_an_outcome
from jaxrel.runtime.state import RunState
from jaxrel.runtime.tuning import tuned
from jaxrel_kernels.noise import stream_of
from jaxrel_kernels.packing import Packed

AnyMethod = Method[Any, Any]
Channel = Array | None


class Carry(NamedTuple):
    """What passes from one slice of a run to the next."""

    position: Array  # steps taken, and whether done
    state: Packed
    storage: Storage

    @classmethod
    def of(cls, state: RunState[Any], storage: Storage) -> "Carry":
        return cls(jnp.array([state.n_steps, state.done], jnp.int32), Packed.of(state), storage)


@tuned
def first_carry(channel: Channel, method: AnyMethod, problem: TracedProblem) -> Carry:
    """Before any step. No two of its arrays are one, since the first slice overwrites them."""
    return Carry.of(*before_first_step(method, BatchedModel(problem, channel)))


def slice_of_steps(
    channel: Channel,
    method: AnyMethod,
    problem: TracedProblem,
    key: Array,
    carry: Carry,
    start: Array,
    stop: Array,
) -> Carry:
    """The steps from number `start` on, and before `stop`."""
    batched = BatchedModel(problem, channel)
    before = carry.state.unpacked(), carry.storage
    return Carry.of(*steps_until_done(method, batched, stream_of(key), before, start, stop))


advance = tuned(slice_of_steps, donated=(4,))
advance_on_one_core = tuned(slice_of_steps, one_core=True, donated=(4,))


@kept(Effort.FULL)
def single_step(
    channel: Channel,
    method: AnyMethod,
    problem: TracedProblem,
    key: Array,
    state: RunState[Any] | None,
) -> tuple[RunState[Any], Samples]:
    """The first step if there is no `state`, and else the next. Its samples have no padding."""
    batched = BatchedModel(problem, channel)
    before = before_first_step(method, batched)[0] if state is None else state
    after, samples = one_step(method, batched, stream_of(key), before.n_steps, before, None)
    if not isinstance(method, HasSampleCounts):
        return after, samples
    n_first, n_later = method.sample_counts()
    count = n_first if state is None else n_later
    return after, Samples(samples.points[:count], samples.values[:count])


def concluded(
    channel: Channel, method: AnyMethod, problem: TracedProblem, packed: Packed | RunState[Any]
) -> tuple[Result, Surface | None]:
    """The result, and the limit state if the method knows it without samples."""
    state = packed.unpacked() if isinstance(packed, Packed) else packed
    batched = batched_model(problem, channel)
    model = Model(batched, state.calls)
    if isinstance(method, DifferentiableBySurface):
        result, surface = method.result_and_surface(model, state.own)
    else:
        result = method.result(model, state.own)
        surface = None
    result = _with_failures_labelled(completed(model, result), batched)
    if has_discrete_input(inputs_of(problem)):
        result = _checked_for_rare_outcomes(method, problem, batched, state, result)
    return result, surface


conclusion = kept(Effort.FULL)(concluded)


def _with_failures_labelled(result: Result, batched: BatchedModel) -> Result:
    """A user's method gives its failures in physical space only."""
    failures = normal_failures_of(result)
    physical = getattr(result, "failure_samples", None)
    if failures is None and physical is not None:
        try:
            failures = jax.vmap(batched.inputs.to_normal)(physical)
        except (TypeError, ValueError, LookupError):  # They are not what `Model.physical` gives.
            return result
    if failures is None and not isinstance(result, FormResult):
        return result
    return with_coordinates(result, batched.inputs, failures)


def _checked_for_rare_outcomes(
    method: AnyMethod,
    problem: TracedProblem,
    batched: BatchedModel,
    state: RunState[Any],
    result: Result,
) -> Result:
    if isinstance(method, KnowsItsDraws):
        drawn = method.drawn(Model(batched, state.calls), state.own)
    else:
        drawn = _draws_behind(method, problem, batched, state, result)
    if drawn is None:
        return result
    is_missing = misses_an_outcome(inputs_of(problem), drawn, result.log_pf, result.cov)
    is_sound = result.ok | (result.status == Status.POOR_MIXING.value)
    status = first_that_applies(
        (is_missing & is_sound, Status.UNSEEN_OUTCOME), (True, result.status)
    )
    return dataclasses.replace(result, status=status)


def _draws_behind(
    method: AnyMethod,
    problem: TracedProblem,
    batched: BatchedModel,
    state: RunState[Any],
    result: Result,
) -> Drawn:
    """As if each sample were a plain draw. An outcome is seen if a failure sample has it."""
    _, samples = jax.eval_shape(
        lambda: one_step(method, batched, jnp.zeros(2, jnp.uint32), state.n_steps, state, None)
    )
    n_samples = state.n_steps.astype(float) * len(samples.points)
    failures = jnp.zeros((1, batched.dimension))
    if (physical := getattr(result, "failure_samples", None)) is not None:
        failures = jnp.nan_to_num(jax.vmap(inputs_of(problem).to_normal)(physical))
    return Drawn(failures, n_samples, batched, is_weighted=True)
