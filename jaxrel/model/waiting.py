"""Waits that Ctrl-C can end. On Windows it does not interrupt a wait without a time limit."""

import contextlib
import math
import queue
import threading
import time
from typing import TypeVar

Item = TypeVar("Item")

_SLICE_SECONDS = 0.1


def next_in(items: queue.SimpleQueue[Item]) -> Item:
    """The next item, whenever it comes."""
    while True:
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=_SLICE_SECONDS)


def join(thread: threading.Thread, seconds: float = math.inf) -> None:
    """Wait until the thread ends, or the time is up."""
    deadline = time.monotonic() + seconds
    while thread.is_alive() and (left := deadline - time.monotonic()) > 0:
        thread.join(min(left, _SLICE_SECONDS))
