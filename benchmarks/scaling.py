"""How time and memory grow with N, d and the number of runs; and the time of `import jaxrel`.

Subset simulation on the linear problem. Each case has its own process, and a single run is under
`jax.jit`, so that it is one fused loop at every size. Time is after compilation, and memory
is the peak resident size on the host, which includes JAX and its compiler.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import jaxrel as rel
from common import describe_machine, peak_bytes, print_header, print_row

# (N, d, runs)
CASES = [
    *((n_samples, 10, 1) for n_samples in (10**4, 10**5, 10**6, 10**7)),
    *((10_000, dimension, 1) for dimension in (100, 1000, 10_000)),
    *((1000, 2, n_runs) for n_runs in (1000, 10_000, 100_000)),
]
IMPORT = "import time, jax; t = time.perf_counter(); import jaxrel; print(time.perf_counter() - t)"


def run_case(n_samples, dimension, n_runs):
    benchmark, key = rel.problems.get("linear", d=dimension), jax.random.key(0)
    method = rel.subset_simulation
    one_run = jax.jit(lambda key: method(key, benchmark.problem, n_samples=n_samples))

    def timed(n_runs):
        start = time.perf_counter()
        if n_runs == 1:
            result = one_run(key)
        else:
            result = rel.replicate(
                key, method, benchmark.problem, n_runs=n_runs, n_samples=n_samples
            )
        accuracy = float(result.pf) / benchmark.reference_pf
        return time.perf_counter() - start, int(result.n_calls), accuracy

    timed(min(n_runs, 1000))
    turns = [timed(n_runs) for _ in range(5 if n_samples * dimension * n_runs < 5e7 else 1)]
    print(*np.median(turns, axis=0), peak_bytes())


def import_seconds():
    with tempfile.TemporaryDirectory() as folder:  # for bytecode, as an installed package has
        settings = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        command = [sys.executable, "-c", IMPORT]
        return np.median([float(subprocess.check_output(command, env=settings)) for _ in range(8)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=3, type=int, help=argparse.SUPPRESS)
    if one := parser.parse_args().one:
        run_case(*one)
        sys.exit()
    print_header("N", "d", "Runs", "Seconds", "ns a call and input", "Peak GB", "pf / reference")
    for case in CASES:
        output = subprocess.check_output([sys.executable, __file__, "--one", *map(str, case)])
        seconds, n_calls, accuracy, peak = map(float, output.split())
        times = f"{seconds:.3g}", f"{1e9 * seconds / (n_calls * case[1]):.1f}"
        print_row([*(f"{x:,}" for x in case), *times, f"{peak / 1e9:.2f}", f"{accuracy:.3f}"])
    print(f"\n`import jaxrel` adds {import_seconds():.2f} s to `import jax`.")
    print(describe_machine())  # Last, since it takes hold of a GPU's memory.
