"""Peak memory of subset simulation, as a multiple of N·d numbers.

Each case runs in its own process. The figure is the growth of the peak resident size over that of
the same program at N = 1000, which stands for the constant: Python, JAX and the compiler.
"""

import argparse
import subprocess
import sys

import jax

import jaxrel as rel
from common import describe_machine, peak_bytes, print_header, print_row

# (N, d, beta, p0, precision)
CASES = [
    (1_000_000, 100, 2.0, 0.1, "float32"),
    (1_000_000, 100, 4.0, 0.1, "float32"),
    (1_000_000, 100, 8.0, 0.1, "float32"),
    (1_000_000, 100, 4.0, 0.1, "float64"),
    (1_000_000, 100, 2.0, 0.8, "float32"),
    (10_000_000, 10, 4.0, 0.1, "float32"),
    (30_000_000, 2, 4.0, 0.1, "float32"),
]


def run_case(case: int, n_samples: int) -> None:
    _, dimension, beta, p0, precision = CASES[case]
    jax.config.update("jax_enable_x64", precision == "float64")
    benchmark = rel.problems.get("linear", d=dimension, beta=beta)
    result = rel.subset_simulation(jax.random.key(0), benchmark.problem, n_samples=n_samples, p0=p0)
    accuracy = float(result.pf) / benchmark.reference_pf
    print(peak_bytes(), result.n_levels, accuracy)


def measure(case: int, n_samples: int) -> list[float]:
    command = [sys.executable, __file__, "--one", str(case), str(n_samples)]
    return [float(word) for word in subprocess.check_output(command).split()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=2, type=int, help=argparse.SUPPRESS)
    if one := parser.parse_args().one:
        run_case(*one)
        sys.exit()
    print(describe_machine())
    print_header("N", "d", "p0", "Precision", "Levels", "Constant, MB", "× N·d", "pf / reference")
    for case, (n_samples, dimension, _, p0, precision) in enumerate(CASES):
        constant = measure(case, 1000)[0]
        peak, n_levels, accuracy = measure(case, n_samples)
        multiple = (peak - constant) / (n_samples * dimension * int(precision[-2:]) / 8)
        figures = f"{n_levels:.0f}", f"{constant / 1e6:.0f}", f"{multiple:.2f}", f"{accuracy:.3f}"
        print_row([f"{n_samples:,}", dimension, p0, precision, *figures])
