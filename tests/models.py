"""Black boxes that worker processes can import, without importing JAX."""

import os
import time


def margin(x):
    return x["limit"] - x["a"] - x["b"]


def breaks_above_two(x):
    if x["a"] > 2:
        raise OverflowError(f"in process {os.getpid()}")
    return margin(x)


def slow_and_logged(x):
    """Appends each point to the file named by CALL_LOG as its call starts."""
    with open(os.environ["CALL_LOG"], "a") as log:
        log.write(f"{float(x['a'])!r}\n")
    time.sleep(0.005)
    return margin(x)
