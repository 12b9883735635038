"""Whether jaxrel is right on the device that JAX finds, and how fast. On a GPU, run this.

It runs from a checkout without being installed, needs no network, prints each row as it comes, and
ends within eight minutes. Its exit status is 1 if an answer is wrong, or if the time runs out.

Each method is checked by its plain call, which sends small work to the CPU, and under `jax.jit`,
which keeps it on the device however small it is.

Times are medians after compilation. The baseline runs in NumPy on the CPU, at a size that it can
afford, and is scaled to as many calls. For `estimate` it is scaled to the same CoV instead. It has
no gradient, so that row shows it for the value alone. The floor draws the noise for as many calls
and evaluates g, and does nothing else, on the device.
"""

import argparse
import faulthandler
import os
import sys
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

sys.path.extend(str(Path(__file__).resolve().parents[1] / folder) for folder in ("", "kernels"))
os.environ["JAXREL_CACHE"] = "off"  # so that a first call is one

import jax
import numpy as np

import jaxrel as rel
import numpy_baseline
import speed
from common import SEED, describe_machine, print_header, print_row
from known_answers import CASES, are_identical

MOST_SECONDS = 470
N_TURNS = 3
FEW_CHECKS = ("subset_simulation", "form", "a black box that uses JAX")
KEY = jax.random.key(SEED)


def timed(call, *arguments):
    start = time.perf_counter()
    output = jax.block_until_ready(call(*arguments))
    return output, time.perf_counter() - start


def has_passed(labels, measure):
    """Print a row. One that raises is reported, and the others still get their turn."""
    try:
        cells, is_sound = measure()
    except Exception as error:
        traceback.print_exc()
        cells, is_sound = [f"FAILED: {type(error).__name__}"], False
    print_row([*labels, *cells])
    return is_sound


def checked(case, get_call):
    call = get_call()
    first = call(KEY)
    verdicts = case.is_right(first), are_identical(first, call(KEY))
    ratio = np.exp(first.log_pf) / case.reference
    words = ("yes" if verdict else "NO" for verdict in verdicts)
    return [f"{ratio:.3f}", f"{first.cov:.3f}", *words], all(verdicts)


def check(names):
    columns = "pf / reference", "cov", "Right", "The same twice"
    print_header("Check", "Call", *columns)
    cases = {name: CASES[name] for name in names}
    # XLA compiles without Python's lock, and a machine with a GPU has many cores.
    with ThreadPoolExecutor(max((os.cpu_count() or 1) // 2, 1)) as threads:
        compiling = {
            name: threads.submit(lambda own: jax.jit(own).lower(KEY).compile(), case.call)
            for name, case in cases.items()
            if case.has_jit
        }
        rows = [(name, "plain", lambda own=case: own.call) for name, case in cases.items()]
        rows += [(name, "jit", program.result) for name, program in compiling.items()]
        return [
            has_passed((name, way), partial(checked, cases[name], get_call))
            for name, way, get_call in rows
        ]


@cache
def baseline(name, n_samples, n_runs):
    """Its seconds for each call, and its calls times CoV²."""
    g, dimension = speed.PROBLEMS[name]
    random, sizes = np.random.default_rng(SEED), []

    def counted(points):
        sizes.append(len(points))
        return g(points)

    run = partial(numpy_baseline.subset_simulation, counted, dimension, n_samples, random)
    estimates, seconds = timed(lambda: [run() for _ in range(n_runs)])
    variance = np.mean((np.divide(estimates, rel.problems.get(name).reference_pf) - 1) ** 2)
    return seconds / sum(sizes), variance * sum(sizes) / n_runs


def measured(name, call, baseline_seconds, device=None):
    """`call(key, problem)` gives a result, for which `baseline_seconds` gives the baseline's."""
    benchmark = rel.problems.get(name)
    with jax.default_device(device):
        _, first = timed(call, KEY, benchmark.problem)
        keys = list(jax.random.split(KEY, N_TURNS))
        results, times = zip(*(timed(call, key, benchmark.problem) for key in keys), strict=True)
        floor = speed.floor_of(benchmark.problem, int(results[0].n_calls))
        turns = [timed(floor, seed) for seed in range(1 + N_TURNS)][1:]
    seconds = np.median(times)
    least = np.median([own / share for (_, share), own in turns])
    numpy = baseline_seconds(results[0])
    milliseconds = (f"{1e3 * each:,.1f}" for each in (seconds, numpy, least))
    ratios = f"{numpy / seconds:,.1f}", f"{seconds / least:,.1f}"
    accuracy = np.mean([result.pf for result in results]) / benchmark.reference_pf
    return [f"{first:.1f}", *milliseconds, *ratios, f"{accuracy:.3f}"], 1 / 2 < accuracy < 2


def with_gradient(n_samples):
    """Of log pf by the oscillator's mean capacity."""
    problem = rel.problems.get("oscillator").problem

    def log_pf(capacity, key):
        inputs = dict(problem.inputs) | {"F_s": rel.LogNormal(mean=capacity, cov=0.1)}
        result = rel.subset_simulation(key, rel.Problem(problem.g, inputs), n_samples=n_samples)
        return result.log_pf, result

    both = jax.jit(jax.grad(log_pf, has_aux=True))
    return lambda key, _: jax.block_until_ready(both(27.5, key))[1]


def time_all(scale):
    """With the sizes of a GPU times `scale`."""
    n_large, n_runs, n_for_gradient = (round(n * scale) for n in (10**7, 10**4, 10**6))
    tight = 0.001 / scale**0.5

    def by_calls(name, *size):
        return lambda result: baseline(name, *size)[0] * int(result.n_calls)

    def by_cov(result):
        return np.prod(baseline("oscillator", 10_000, 40)) / float(result.cov) ** 2

    def study(key, problem):
        return rel.replicate(key, rel.subset_simulation, problem, n_runs=n_runs, n_samples=1000)

    large = partial(rel.subset_simulation, n_samples=n_large)
    alone = {name: by_calls(name, 100_000, 1) for name in ("linear", "oscillator")}
    rows = [
        (f"One run of {n_large:,}", "linear", large, alone["linear"]),
        (f"{n_runs:,} runs of 1000", "oscillator", study, by_calls("oscillator", 1000, 200)),
        ("estimate", "oscillator", rel.estimate, by_cov),
        ("estimate, on the CPU", "oscillator", rel.estimate, by_cov, "cpu"),
        (
            f"A gradient at {n_for_gradient:,}",
            "oscillator",
            with_gradient(n_for_gradient),
            alone["oscillator"],
        ),
        (f"One run of {n_large:,}", "oscillator", large, alone["oscillator"]),
        (f"estimate to {tight:.1%}", "oscillator", partial(rel.estimate, target_cov=tight), by_cov),
    ]
    times = "First call, s", "ms", "Baseline, ms", "Floor, ms"
    print_header("Job", "Problem", *times, "Baseline / ours", "Ours / floor", "pf / reference")
    return [has_passed((job, row[0]), partial(measured, *row)) for job, *row in rows]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--small", action="store_true", help="few checks and small sizes, for a CPU"
    )
    parser.add_argument("--only", choices=("checks", "times"))
    arguments = parser.parse_args()
    began = time.perf_counter()
    faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)  # It also shows where one hangs.
    warnings.simplefilter("ignore", rel.ReliabilityWarning)  # A check says if a run is not ok.
    print(describe_machine(), flush=True)
    passed = []
    if arguments.only != "times":
        passed += check(FEW_CHECKS if arguments.small else CASES)
    if arguments.only != "checks":
        passed += time_all(0.002 if arguments.small else 1)
    print(f"\n{sum(passed)} of {len(passed)} rows passed in {time.perf_counter() - began:.0f} s.")
    sys.exit(not all(passed))
