"""One call of a compiled method: its loop, black boxes, progress bar and derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods.driver import drive
from jaxrel.methods.gradient.nearby import Sampling, Watched
from jaxrel.methods.gradient.rule import differentiably
from jaxrel.methods.gradient.surface import Surface, surface_of
from jaxrel.methods.progress import ProgressBar
from jaxrel.methods.tuning import tuned, unchecked, without_nan_checks
from jaxrel.methods.workload import workload_of
from jaxrel.model.batched import Model
from jaxrel.model.bridge import Bridge
from jaxrel.model.precision import examined
from jaxrel.model.problem import Problem, has_black_box
from jaxrel.results.result import warn_unless_ok, with_precision_kept, with_precision_noted
from jaxrel_kernels.loops import loop_until_done
from jaxrel_kernels.noise import stream_of, substream
from jaxrel_kernels.packing import Packed

_WORTH_SPLITTING = 1e7  # numbers that g computes in a step


def conduct(sampler: Any, key: Array, progress: bool | None) -> Any:
    """Take a `Sampler` to its result. A warning blames the caller of the public function."""
    key = checks.random_key(key)
    if progress is not None:
        checks.flag("progress", progress)  # before g is traced
    with without_nan_checks():
        model = examined(sampler._problem, (key, sampler._extras))
        model.warn_if_widened(stacklevel=4)
        sampler = sampler._on(model.problem)
        if has_black_box(model.problem):
            result = with_precision_kept(_through_bridge(sampler, key, progress))
        else:
            with model.precision():
                result = _compiled_throughout(sampler, key, progress)
            result = with_precision_noted(result, model)
    warn_unless_ok(result, stacklevel=4)
    return result


def _through_bridge(sampler: Any, key: Array, progress: bool | None) -> Any:
    bridge = Bridge(sampler._problem, key)

    def call(compiled: Callable[..., Any], *arguments: Any) -> Any:
        return bridge.call(unchecked, compiled, bridge.channel, *arguments)

    with ProgressBar("call", progress) as bar, bridge.opened(bar.add):
        return _finished(sampler, key, call, ProgressBar(sampler._UNIT, False), False)[0]


def _compiled_throughout(sampler: Any, key: Array, progress: bool | None) -> Any:
    rebuild = partial(type(sampler)._unflatten, sampler._plan)

    def estimator(problem: Problem, others: Any, wants_derivative: bool) -> Any:
        own = rebuild([problem, others[1]])
        with ProgressBar(own._UNIT, progress) as bar:
            return _finished(own, others[0], _without_bridge, bar, wants_derivative)

    if sampler._SAMPLING is None:
        return estimator(sampler._problem, (key, sampler._extras), False)[0]
    return differentiably(estimator, sampler._problem, (key, sampler._extras))


def _without_bridge(compiled: Callable[..., Any], *arguments: Any) -> Any:
    return compiled(None, *arguments)


def _finished(
    sampler: Any, key: Array, call: Callable[..., Any], bar: ProgressBar, wants_derivative: bool
) -> tuple[Any, Surface | None]:
    is_watched = wants_derivative and sampler._SAMPLING is not Sampling.POINTS
    stepper = Watched(sampler) if is_watched else sampler
    workload = workload_of(sampler._problem)
    is_large = max(sampler._sample_counts()) * workload.numbers >= _WORTH_SPLITTING
    if is_large and not (wants_derivative or workload.must_run_alone):
        result = None if checks.in_trace((sampler, key)) else sampler._in_lanes(key, bar)
        if result is not None:
            return result, None
    carry = drive(
        partial(call, _advance if is_large else _advance_on_one_core),
        (stepper, key),
        _blank(stepper),
        position=lambda carry: carry.position.tolist(),
        describe=lambda carry: stepper._describe(jax.device_get(carry.state).unpacked()),
        bar=bar,
    )
    if not is_watched:
        return call(_concluded, sampler, carry.state)
    state = carry.state.unpacked()
    result = sampler.result(state.own)
    surface = surface_of(sampler._SAMPLING, sampler._problem, state.nearby)
    return result, surface._replace(is_smooth=surface.is_smooth & sampler._has_derivative(result))


class _Carry(NamedTuple):
    position: Array  # steps taken, and whether done
    state: Packed
    storage: Any

    @classmethod
    def of(cls, state: Any, storage: Any) -> "_Carry":
        return cls(jnp.array([state.n_steps, state.done], jnp.int32), Packed.of(state), storage)


@jax.jit
def _blank(sampler: Any) -> _Carry:
    # A weakly typed number would compile the loop again for its second slice.
    return _Carry.of(*jax.tree.map(lambda x: jnp.asarray(x, x.dtype), sampler._blank()))


def _slice(
    channel: Any, sampler: Any, key: Array, carry: _Carry, start: Array, stop: Array
) -> _Carry:
    model, own = Model(sampler._problem, channel), (carry.state.unpacked(), carry.storage)
    return _Carry.of(*steps_until_done(sampler, model, stream_of(key), own, start, stop))


_advance = tuned(_slice, donate_argnames="carry")
_advance_on_one_core = tuned(_slice, one_core=True, donate_argnames="carry")


@jax.jit
def _concluded(channel: Any, sampler: Any, state: Packed) -> tuple[Any, Surface | None]:
    return sampler._concluded(Model(sampler._problem, channel), state.unpacked())


def steps_until_done(
    sampler: Any, model: Model, stream: Array, carry: Any, start: Any, stop: Any
) -> Any:
    """The sampler's loop over its (state, storage), inside compiled code."""

    def step(index: Array, state: Any, storage: Any) -> tuple[Any, Any]:
        state, samples = sampler._step(model, substream(stream, index, 0), index, state, storage)
        return state, None if storage is None else samples.points

    return loop_until_done(step, lambda state: state.done, carry, start, stop)
