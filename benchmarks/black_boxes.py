"""What black boxes cost us: parallel speed-up, overhead a call, and the journal as it grows."""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxrel as rel
from common import describe_machine, print_header, print_row

INPUTS = {name: rel.Normal(0.0, 1.0) for name in "abcdefghij"}


def instant(x: dict) -> float:
    return 4 - x["a"]


def sleepy(x: dict) -> float:
    time.sleep(0.02)
    return 2.5 - x["a"]


def timed(box: rel.BlackBox, seed: int, n_samples: int) -> tuple[float, int]:
    problem, start = rel.Problem(box, INPUTS), time.perf_counter()
    result = rel.subset_simulation(jax.random.key(seed), problem, n_samples=n_samples)
    return time.perf_counter() - start, int(result.n_calls)


def speed_up() -> None:
    print_header("A model that sleeps 20 ms", "Calls", "Seconds", "Speed-up")
    timed(rel.BlackBox(instant), 0, 500)  # Compiles.
    alone, n_calls = timed(rel.BlackBox(sleepy), 0, 500)
    print_row(["no executor", n_calls, f"{alone:.1f}", "1.0"])
    spawn = multiprocessing.get_context("spawn")
    pools = {"8 threads": ThreadPoolExecutor(8), "8 processes": ProcessPoolExecutor(8, spawn)}
    for label, executor in pools.items():
        with executor:
            list(executor.map(sleepy, [{"a": 0.0}] * 400))  # Start-up.
            seconds, n_calls = timed(rel.BlackBox(sleepy, executor=executor), 0, 500)
        print_row([label, n_calls, f"{seconds:.1f}", f"{alone / seconds:.1f}"])


def overhead(folder: str | None) -> None:
    print_header("A model that takes no time", "Calls stored before", "µs a call")
    timed(rel.BlackBox(instant), 0, 1000)
    each = [np.divide(*timed(rel.BlackBox(instant), seed, 1000)) for seed in range(5)]
    print_row(["no journal", "", f"{np.median(each) * 1e6:.0f}"])
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        timed(rel.BlackBox(instant, journal=Path(scratch, "warm-up.sqlite")), 0, 1000)
        box, stored, seed = rel.BlackBox(instant, journal=Path(scratch, "calls.sqlite")), 0, 0
        for milestone in (0, 25_000, 50_000, 100_000):
            before = -1
            while before < milestone:
                seed += 1
                seconds, n_calls = timed(box, seed, 1000)
                before, stored = stored, stored + n_calls
            print_row(["journal", f"{before:,}", f"{seconds / n_calls * 1e6:.0f}"])
        print_row(["replayed", f"{stored:,}", f"{np.divide(*timed(box, 1, 1000)) * 1e6:.0f}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="where to put the journals; it decides the cost of a sync")
    folder = parser.parse_args().folder
    print(describe_machine())
    overhead(folder)
    speed_up()
