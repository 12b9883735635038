"""Refusing at once what would not fit in memory."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

from jaxrel_kernels.batching import default_device

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError if `what` needs more than the device has."""
    if n_bytes > device_memory():
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB, and this device has "
            f"{device_memory() / 1e9:,.1f} GB. {remedy}"
        )


def device_memory() -> float:
    """The default device's bytes of memory; infinite where the system does not say."""
    return _memory_of(default_device())


@functools.cache
def _memory_of(device: Any) -> float:
    statistics = device.memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
