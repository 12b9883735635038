"""Time to a CoV of 1% after compilation, against the NumPy baseline at its best N.

The baseline's CoV² · N comes from runs of N = 10,000, and its time for each sample is the least
over three sizes. Ours is the median time of a call with `target_cov=0.01`: a plain one, which is
a small job, and the fused loop that `jax.jit` makes of it.
"""

import argparse
import time
from functools import partial

import jax
import numpy as np

import jaxrel as rel
import numpy_baseline
import numpy_models
from common import SEED, describe_machine, print_header, print_row

TARGET = 0.01


PROBLEMS = {
    "linear": numpy_baseline.linear,
    "four_branch": numpy_baseline.four_branch,
    "truss": numpy_models.truss,
    "oscillator": numpy_models.oscillator,
}


def timed(call):
    start = time.perf_counter()
    return float(call()), time.perf_counter() - start


def measure(name, n_turns):
    benchmark, random = rel.problems.get(name), np.random.default_rng(0)
    keys = iter(list(jax.random.split(jax.random.key(SEED), 3 + 30 * n_turns)))

    def baseline(n_samples):
        dimension = benchmark.problem.dimension
        return timed(
            lambda: numpy_baseline.subset_simulation(PROBLEMS[name], dimension, n_samples, random)
        )

    def ours(method):
        key = next(keys)
        return timed(lambda: method(key).pf)

    plain = partial(rel.estimate, problem=benchmark.problem, target_cov=TARGET)
    sampling = partial(rel.importance_sampling, problem=benchmark.problem, target_cov=TARGET)
    methods = plain, jax.jit(plain), jax.jit(sampling)
    contenders = dict.fromkeys(methods, (ours, 10))
    contenders |= {1000: (baseline, 20), 10_000: (baseline, 15), 100_000: (baseline, 1)}
    for method in methods:
        ours(method)
    rows = {label: [] for label in contenders}
    for _ in range(n_turns):
        for label, (run, count) in contenders.items():
            rows[label] += [run(label) for _ in range(count)]
    covs = {label: np.std(each, axis=0)[0] / benchmark.reference_pf for label, each in rows.items()}
    seconds = {label: np.median(each, axis=0)[1] for label, each in rows.items()}
    each_sample = min(seconds[n] / n for n in (1000, 10_000, 100_000))
    needed = each_sample * 10_000 * (covs[10_000] / TARGET) ** 2
    cells = [f"{1e3 * needed:,.0f}"]
    for method in methods:
        cells += [
            f"{1e3 * seconds[method]:.1f} ({covs[method]:.2%})",
            f"{needed / seconds[method]:.1f}",
        ]
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--turns", type=int, default=12)
    arguments = parser.parse_args()
    print(describe_machine())
    ours = "estimate", "estimate under jit", "importance_sampling under jit"
    columns = (column for name in ours for column in (f"{name}, ms (true CoV)", "Ratio"))
    print_header("Problem", "Baseline, ms", *columns)
    for name in arguments.problems:
        print_row([name, *measure(name, arguments.turns)])
