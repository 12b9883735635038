"""The cases of `speed.py` in this checkout, against the same in another, such as a release.

Two processes take turns run by run, so that a machine whose speed drifts slows both alike.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from common import describe_machine, print_header, print_row
from speed import CASES, PRECISIONS

SERVER = """
import functools, sys, time, speed
contender = functools.cache(lambda case, precision: speed.ours(*speed.CASES[case], precision))
for line in sys.stdin:
    case, precision, seed = line.split()
    run = contender(int(case), precision)
    start = time.perf_counter()
    n_runs = run(int(seed))[1]
    print((time.perf_counter() - start) / n_runs, flush=True)
"""


def started(checkout):
    path = os.pathsep.join([str(checkout), str(checkout / "kernels")])
    return subprocess.Popen(
        [sys.executable, "-c", SERVER],
        cwd=checkout / "benchmarks",
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def seconds(process, *request):
    print(*request, file=process.stdin, flush=True)
    return float(process.stdout.readline())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--turns", type=int, default=15)
    arguments = parser.parse_args()
    print(describe_machine())
    print_header(
        "Problem", "N", "Runs", "Precision", "Other, ms", "This, ms", "Speed, this / other"
    )
    here = Path(__file__).resolve().parent.parent
    with started(arguments.other.resolve()) as other, started(here) as this:
        for case, (name, n_samples, n_runs) in enumerate(CASES[:4]):  # which every checkout has
            for precision in PRECISIONS:
                seeds = range(2 + arguments.turns * (1 if name == "linear" else 5))
                turns = [
                    [seconds(x, case, precision, seed) for x in (other, this)] for seed in seeds
                ]
                times = np.array(turns[2:])  # The first calls compile.
                cells = (f"{x * 1e3:.4g}" for x in np.median(times, axis=0))
                ratio = np.median(times[:, 0] / times[:, 1])
                print_row([name, f"{n_samples:,}", n_runs, precision, *cells, f"{ratio:.2f}"])
