"""Running a compiled loop so that it shows progress and answers to Ctrl-C."""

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
_NO_LIMIT = np.int32(2**31 - 1)


def checked_progress(progress: Any) -> bool | None:
    """The `progress` option: True, False, or None for a bar on long interactive runs."""
    return None if progress is None else checks.flag("progress", progress)


def drive(
    advance: Callable[[State, np.int32], State],
    state: State,
    *,
    position: Callable[[State], tuple[Any, Any]],
    describe: Callable[[State], tuple[int, int | None, str]],
    unit: str,
    progress: bool | None,
) -> State:
    """Call the compiled `advance(state, until)` until the loop inside it is done.

    Under a trace that is one call. Otherwise the same loop is run in slices of a fraction of a
    second, since compiled code cannot be interrupted. The slicing never changes the result.

    Args:
        position: (steps taken, whether done) of a state.
        describe: (units finished, units in all if known, a remark), for the bar.
    """
    bar, start, stride = None, time.monotonic(), 1
    try:
        while not checks.is_traced(state):
            n_steps, done = map(int, position(state))
            if bar is None and _wants_bar(progress, time.monotonic() - start, done):
                bar = _open_bar(unit, describe(state)[0])
            if bar is not None:
                finished, bar.total, remark = describe(state)
                bar.set_postfix_str(remark, refresh=False)
                bar.update(finished - bar.n)
            if done:
                return state
            slice_start = time.monotonic()
            state = advance(state, np.int32(min(n_steps + stride, int(_NO_LIMIT))))
            if not checks.is_traced(state):
                jax.block_until_ready(position(state))
            seconds = max(time.monotonic() - slice_start, 1e-6)
            stride = max(1, int(stride * _SLICE_SECONDS / seconds))
        return advance(state, _NO_LIMIT)
    finally:
        if bar is not None:
            bar.close()


def _wants_bar(progress: bool | None, seconds: float, done: int) -> bool:
    if progress is not None:
        return progress
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched and seconds > _QUIET_SECONDS and not done


def _open_bar(unit: str, finished: int) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm complains, and then draws a text bar, which is fine.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    return tqdm(unit=unit, initial=finished, unit_scale=unit == "sample")
