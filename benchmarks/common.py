"""What the benchmark commands share."""

import os
import platform
import sys
from collections.abc import Iterable
from pathlib import Path

import jax

# For published figures. Tuning has never used it.
SEED = 5000


def describe_machine() -> str:
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(":")[1].strip() if names else processor
    return (
        f"{processor}, {os.cpu_count()} cores; JAX {jax.__version__} on "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}"
    )


def peak_bytes() -> int:
    """The most memory that this process has had resident."""
    import resource  # Windows has none, and other commands need none.

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def print_header(*columns: str) -> None:
    """Start a Markdown table."""
    print()
    print_row(columns)
    print_row(["---"] * len(columns))


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
