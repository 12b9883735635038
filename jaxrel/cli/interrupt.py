"""Ending the command after Ctrl-C, with all that it started."""

import contextlib
import multiprocessing
import os
import signal
import sys
import time
from pathlib import Path
from typing import NoReturn

_GRACE_SECONDS = 1.0


def end_everything() -> NoReturn:
    """Stop the workers and solvers, and exit at once."""
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        _stop_children()
        print("\njaxrel: interrupted", file=sys.stderr, flush=True)
    finally:
        os._exit(130)  # A normal exit would wait for the compiled code that is still running.


def _stop_children() -> None:
    workers = multiprocessing.active_children()
    for process_id in {*_descendants(), *(worker.pid for worker in workers if worker.pid)}:
        with contextlib.suppress(OSError):
            os.kill(process_id, signal.SIGTERM)
    deadline = time.monotonic() + _GRACE_SECONDS
    for worker in workers:
        worker.join(max(deadline - time.monotonic(), 0))
        worker.kill()


def _descendants() -> list[int]:
    """Of this process, where the system lists them as Linux does."""
    children: dict[int, list[int]] = {}
    for status in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError, ValueError):
            # After the name, which may hold anything, come the state and the parent.
            parent = int(status.read_bytes().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(status.parent.name))
    found = children.pop(os.getpid(), [])
    for process_id in found:
        found += children.pop(process_id, [])
    return found
