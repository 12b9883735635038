"""Telling whoever waits that the wait is for the compiler."""

import contextlib
import contextvars
import dataclasses
import sys
import threading
import time
from collections.abc import Iterator

QUIET_SECONDS = 2.0
_MESSAGE = "jaxrel is compiling. Later calls of this kind will start sooner.\n"


@dataclasses.dataclass
class _Wait:
    began: float
    is_told: bool = False


_wait: contextvars.ContextVar[_Wait | None] = contextvars.ContextVar("wait", default=None)


def is_interactive() -> bool:
    """Whether somebody is likely to be watching: in a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def one_call(progress: bool | None) -> Iterator[None]:
    """A call of the user's, with its `progress` option. It gets at most one message."""
    if _wait.get() is not None:
        yield
        return
    is_wanted = is_interactive() if progress is None else progress
    token = _wait.set(_Wait(time.monotonic(), is_told=not is_wanted))
    try:
        yield
    finally:
        _wait.reset(token)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """The message appears if the call passes its quiet time within this."""
    wait = _wait.get()
    if wait is None or wait.is_told:
        yield
        return
    stream = sys.stderr

    def tell() -> None:
        if not wait.is_told and stream is not None:
            wait.is_told = True
            stream.write(_MESSAGE)
            stream.flush()

    # A short compilation late in a long run is no news.
    timer = threading.Timer(max(wait.began + QUIET_SECONDS - time.monotonic(), 0.1), tell)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
