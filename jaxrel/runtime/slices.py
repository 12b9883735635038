"""Running a compiled loop so that it shows progress and answers to Ctrl-C."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrel import checks
from jaxrel.runtime.capabilities import CountsProgress
from jaxrel.runtime.method import Method
from jaxrel.runtime.progress import ProgressBar
from jaxrel.runtime.state import RunState

State = TypeVar("State")
Progress = tuple[int, int | None, str]
"""(units finished, units in all if known, a remark)"""

_SLICE_SECONDS = 0.25
_NO_LIMIT = 2**31 - 1


def run_in_slices(
    advance: Callable[..., State],
    fixed: tuple[Any, ...],
    state: State,
    *,
    position: Callable[[State], tuple[Any, Any]],
    describe: Callable[[State], Progress],
    bar: ProgressBar,
    n_steps: int = 0,
) -> State:
    """Call the compiled `advance(*fixed, state, start, stop)` until the loop inside it is done.

    Under a trace that is one call. Otherwise the same loop is run in slices of a fraction of a
    second, since compiled code cannot be interrupted. The slicing never changes the result.

    Args:
        position: (steps taken, whether done) of a state.
        describe: a state, for the bar.
        n_steps: those that `state` has taken.
    """

    def run_slice(state: State, start: int, stop: int) -> State:
        with warnings.catch_warnings():
            # Under vmap the blank state is smaller than the output, and cannot be recycled.
            warnings.filterwarnings("ignore", message="Some donated buffers were not usable")
            return advance(*fixed, state, np.int32(start), np.int32(stop))

    pace = _pace_of(jax.tree.structure(fixed))
    while not checks.is_traced((fixed, state)):
        began = time.monotonic()
        stop = min(n_steps + pace.stride, _NO_LIMIT)
        state = run_slice(state, n_steps, stop)
        if checks.is_traced(state):  # g closes over a tracer.
            n_steps = stop
            break
        start = n_steps
        n_steps, done = map(int, position(jax.block_until_ready(state)))
        seconds_a_step = max(time.monotonic() - began, 1e-6) / (n_steps - start)
        pace.stride = max(int(_SLICE_SECONDS / seconds_a_step), 1)
        if bar.is_due(ending=bool(done)):
            bar.show(*describe(state))
        if done:
            return state
    return run_slice(state, n_steps, _NO_LIMIT)


def progress_of(method: Method[Any, Any], state: RunState[Any]) -> Progress:
    """Of a state on the host."""
    total: int | None
    if isinstance(method, CountsProgress):
        finished, total = method.progress(state.own)
    else:
        finished = int(state.n_steps)
        total = None
    remark = method.describe(state.own) or f"{state.calls.total.as_integer():,} calls"
    return finished, finished if state.done else total, remark


class _Pace:
    stride = 1


@functools.lru_cache(maxsize=256)
def _pace_of(program: Any) -> _Pace:
    """Remembered, so that a program known to be quick runs in a single slice."""
    return _Pace()
