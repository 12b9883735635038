"""A time limit on a Python call. It is kept where the call runs, so queueing does not count."""

import contextvars
import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from jaxrel.model import waiting
from jaxrel.settings import Settings

# For a stopped call's `finally` blocks, so that they do not overlap the next call.
_CLEAN_UP_SECONDS = 0.1

Output = TypeVar("Output")


def call_within(seconds: float, call: Callable[[], Output]) -> Output:
    """`call()`, or `TimeoutError` if it takes longer."""
    settings = Settings.now()
    outcome: Future[Output] = Future()
    ending = threading.Lock()  # Once the thread has ended, another may get its identifier.

    def run() -> None:
        try:
            report = partial(outcome.set_result, settings.call(call))
        except BaseException as error:
            report = partial(outcome.set_exception, error)
        with ending:
            report()

    # A daemon, so that a call that never returns does not keep Python from exiting.
    thread = threading.Thread(
        target=contextvars.copy_context().run, args=(run,), name="jaxrel-call", daemon=True
    )
    thread.start()
    try:
        waiting.join(thread, seconds)
    finally:
        with ending:
            if is_late := not outcome.done():
                _stop(thread)
    if is_late:
        thread.join(_CLEAN_UP_SECONDS)
        raise TimeoutError(f"The model did not return within timeout={seconds:g} seconds.")
    return outcome.result()


def _stop(thread: threading.Thread) -> None:
    """Raise `SystemExit` in the thread, as soon as it runs Python code."""
    identifier = ctypes.c_ulong(thread.ident or 0)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(identifier, ctypes.py_object(SystemExit))
