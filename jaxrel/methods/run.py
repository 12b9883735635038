"""One call of a compiled method: its loops, black boxes, progress bar and derivative."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods.driver import drive
from jaxrel.methods.gradient.nearby import Watched
from jaxrel.methods.gradient.rule import differentiably
from jaxrel.methods.gradient.surface import Surface, surface_of
from jaxrel.methods.progress import ProgressBar
from jaxrel.model.batched import Model
from jaxrel.model.bridge import Bridge
from jaxrel.model.problem import Problem, has_black_box
from jaxrel.results.result import warn_unless_ok, with_precision_kept
from jaxrel_kernels.loops import loop_until_done
from jaxrel_kernels.noise import key_of, stream_of, substream

Procedure = Callable[["Run", Array, Problem, Any], Any]
"""(run, key, problem, other arrays) -> a result. It must take all traced values from those."""


class Run:
    """Takes samplers to their end, one after another.

    Attributes:
        wants_derivative: whether the procedure must leave a `surface`.
    """

    def __init__(self, bar: ProgressBar, bridge: Bridge | None, wants_derivative: bool) -> None:
        self._bar, self._bridge, self.wants_derivative = bar, bridge, wants_derivative
        self.surface: Surface | None = None

    def call(self, compiled: Callable[..., Any], *arguments: Any) -> Any:
        """`compiled(channel, *arguments)`, which may evaluate `Model(problem, channel)`."""
        if self._bridge is None:
            return compiled(None, *arguments)
        return self._bridge.call(compiled, self._bridge.channel, *arguments)

    def finish(
        self,
        sampler: Any,
        key: Array,
        *,
        when: Any = True,
        after: Any = None,
        decides: bool = False,
    ) -> Any:
        """The sampler's last state, or its first unless `when`.

        It may go on `after` a state, which is used up. The derivative comes from the samples of
        the sampler that `decides`.
        """
        if not (decides and self.wants_derivative):
            return self._last_state(sampler, key, when, after)
        state, nearby = self._last_state(Watched(sampler), key, when, None)
        self.surface = surface_of(sampler._SAMPLING, sampler._problem, nearby)
        return state

    def _last_state(self, sampler: Any, key: Array, when: Any, after: Any) -> Any:
        carry = _blank(sampler) if after is None else (after, None)
        if not checks.is_traced(when) and not when:
            return carry[0]
        return drive(
            partial(self.call, _advance),
            (sampler, key, when if checks.is_traced(when) else None),
            carry,
            position=lambda carry: (carry[0].n_steps, carry[0].done),
            describe=lambda carry: sampler._describe(carry[0]),
            bar=self._bar,
        )[0]


def conduct(
    procedure: Procedure,
    key: Array,
    problem: Problem,
    extras: Any,
    progress: bool | None,
    unit: str,
    has_derivative: bool,
    stacklevel: int = 2,
) -> Any:
    """The procedure's result. A warning blames the caller's `stacklevel`."""
    key = checks.random_key(key)

    def estimator(problem: Problem, others: Any, wants_derivative: bool) -> Any:
        with _opened(problem, others[0], progress, unit, wants_derivative) as run:
            return procedure(run, others[0], problem, others[1]), run.surface

    if has_black_box(problem):
        result = with_precision_kept(estimator(problem, (key, extras), False)[0])
    elif has_derivative:
        result = differentiably(estimator, problem, (key, extras))
    else:
        result = estimator(problem, (key, extras), False)[0]
    warn_unless_ok(result, stacklevel + 1)
    return result


@contextlib.contextmanager
def _opened(
    problem: Problem, key: Array, progress: bool | None, unit: str, wants_derivative: bool
) -> Iterator[Run]:
    if not has_black_box(problem):
        with ProgressBar(unit, progress) as bar:
            yield Run(bar, None, wants_derivative)
        return
    bridge = Bridge(problem, key)
    with ProgressBar("call", progress) as bar, bridge.opened(bar.add):
        yield Run(ProgressBar(unit, False), bridge, False)


@jax.jit
def _blank(sampler: Any) -> Any:
    # A weakly typed number would compile the loop again for its second slice.
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), sampler._blank())


@partial(jax.jit, donate_argnames="carry")
def _advance(
    channel: Any, sampler: Any, key: Array, when: Any, carry: Any, start: Array, stop: Array
) -> Any:
    model = Model(sampler._problem, channel)
    return steps_until_done(sampler, model, stream_of(key), carry, start, stop, when)


def steps_until_done(
    sampler: Any, model: Model, stream: Array, carry: Any, start: Any, stop: Any, when: Any = None
) -> Any:
    """The sampler's loop over its (state, storage), inside compiled code."""

    def step(index: Array, state: Any, storage: Any) -> tuple[Any, Any]:
        state, samples = sampler._step(model, substream(stream, index, 0), index, state, storage)
        return state, None if storage is None else samples.points

    def is_done(state: Any) -> Array:
        return state.done if when is None else state.done | jnp.logical_not(when)

    return loop_until_done(step, is_done, carry, start, stop)


@partial(jax.jit, static_argnums=1)
def keys_of(key: Array, n_keys: int) -> list[Array]:
    """A key for each stage of a procedure."""
    return [key_of(substream(stream_of(key), stage, 0)) for stage in range(n_keys)]
