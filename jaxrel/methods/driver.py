"""Running a compiled loop so that it shows progress and answers to Ctrl-C."""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrel import checks

State = TypeVar("State")

_SLICE_SECONDS = 0.25
_QUIET_SECONDS = 2.0
_NO_LIMIT = 2**31 - 1


def checked_progress(progress: Any) -> bool | None:
    """The `progress` option: True, False, or None for a bar on long interactive runs."""
    return None if progress is None else checks.flag("progress", progress)


def drive(
    advance: Callable[..., State],
    fixed: tuple[Any, ...],
    state: State,
    *,
    position: Callable[[State], tuple[Any, Any]],
    describe: Callable[[State], tuple[int, int | None, str]],
    unit: str,
    progress: bool | None,
) -> State:
    """Call the compiled `advance(*fixed, state, start, stop)` until the loop inside it is done.

    Under a trace that is one call. Otherwise the same loop is run in slices of a fraction of a
    second, since compiled code cannot be interrupted. The slicing never changes the result.

    Args:
        position: (steps taken, whether done) of a state.
        describe: (units finished, units in all if known, a remark), for the bar.
    """

    def run_slice(state: State, start: int, stop: int) -> State:
        with warnings.catch_warnings():
            # Under vmap the blank state is smaller than the output, and cannot be recycled.
            warnings.filterwarnings("ignore", message="Some donated buffers were not usable")
            return advance(*fixed, state, np.int32(start), np.int32(stop))

    bar, began, n_steps = None, time.monotonic(), 0
    pace = _pace_of(jax.tree.structure(fixed))
    try:
        while not checks.is_traced((fixed, state)):
            slice_began, stop = time.monotonic(), min(n_steps + pace.stride, _NO_LIMIT)
            state = run_slice(state, n_steps, stop)
            if checks.is_traced(state):  # g closes over a tracer.
                n_steps = stop
                break
            start, (n_steps, done) = n_steps, map(int, position(jax.block_until_ready(state)))
            now = time.monotonic()
            seconds_a_step = max(now - slice_began, 1e-6) / (n_steps - start)
            pace.stride = max(int(_SLICE_SECONDS / seconds_a_step), 1)
            if bar is None and _wants_bar(progress, now - began, done):
                bar = _open_bar(unit, *describe(state)[:2])
            if bar is not None:
                finished, bar.total, remark = describe(state)
                bar.set_postfix_str(remark, refresh=False)
                bar.update(finished - bar.n)
            if done:
                return state
            if start == 0:  # The first call may have compiled, which is no sign of a long run.
                began = now
        return run_slice(state, n_steps, _NO_LIMIT)
    finally:
        if bar is not None:
            bar.close()


class _Pace:
    stride = 1


@functools.lru_cache(maxsize=256)
def _pace_of(program: Any) -> _Pace:
    """Remembered, so that a program known to be quick runs in a single slice."""
    return _Pace()


def _wants_bar(progress: bool | None, seconds: float, done: int) -> bool:
    if progress is not None:
        return progress
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched and seconds > _QUIET_SECONDS and not done


def _open_bar(unit: str, finished: int, total: int | None) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm complains, and then draws a text bar, which is fine.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    return tqdm(unit=unit, initial=finished, total=total, unit_scale=unit == "sample")
