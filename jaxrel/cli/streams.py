"""Standard output, which the command shares with the model and the programs that it starts."""

import contextlib
import ctypes
import io
import os
import sys
from collections.abc import Iterator

_OUTPUT = 1
_ERRORS = 2


def escape_what_cannot_be_encoded() -> None:
    """So that a name such as σ can be printed to a stream in a legacy code page."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def show(text: str) -> None:
    """Print the command's own output. A reader that has left, as `head` does, is no error."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def diverted() -> Iterator[None]:
    """Send all output to standard error, also that of compiled code and child processes."""
    _flush()
    original = os.dup(_OUTPUT)
    try:
        divert_for_good()
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _flush()
        os.dup2(original, _OUTPUT)
        os.close(original)


def divert_for_good() -> None:
    """From now on, what is written to standard output goes to standard error."""
    with contextlib.suppress(OSError):  # Standard error may be closed.
        os.dup2(_ERRORS, _OUTPUT)


def _flush() -> None:
    for stream in (sys.stdout, sys.__stdout__):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]
    with contextlib.suppress(AttributeError, OSError):  # C has buffers of its own.
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
