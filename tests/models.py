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


def dies_above_two(x):
    if x["a"] > 2:
        os._exit(9)
    return margin(x)


def breaks_then_dies(x):
    """The first call raises, while the second is under way; that one then kills its worker."""
    if x["a"] == float(os.environ["FIRST_POINT"]):
        raise OverflowError
    time.sleep(1)
    os._exit(9)


def hangs_above_two(x):
    while x["a"] > 2:
        time.sleep(0.01)
    return margin(x)


def limit_from_file(x):
    """Its limit is in the file named by LIMIT_FILE."""
    with open(os.environ["LIMIT_FILE"]) as file:
        return float(file.read()) - x["a"]
