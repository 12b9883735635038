"""`short_column` as a black box, with and without calls that crash at random and are skipped.

An interval covers if it comes within two of the reference's own standard errors.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxrel as rel
from common import SEED, describe_machine, print_header, print_row


def crashing(problem, rate, random):
    def solver(x):
        margins = np.asarray(problem.g(x))
        return np.where(random.random(margins.shape) < rate, np.nan, margins)

    correlation = {("M1", "M2"): 0.5, ("M1", "P"): 0.3, ("M2", "P"): 0.3}
    box = rel.BlackBox(solver, vectorized=True)
    return rel.Problem(box, problem.inputs, correlation=correlation, on_nan="skip")


def measure(method, rate, n_runs, seed):
    benchmark = rel.problems.get("short_column")
    problem = crashing(benchmark.problem, rate, np.random.default_rng(seed))
    rows = []
    for key in jax.random.split(jax.random.key(seed), n_runs):
        run = getattr(rel, method)(key, problem)
        rows.append(list(map(float, (run.pf, *run.interval(), run.ok, run.n_calls))))
    pf, low, high, ok, calls = np.array(rows).T
    truth = benchmark.reference_pf
    margin = 2 * benchmark.reference_error
    ratios = pf / truth
    covers = (low <= truth + margin) & (truth - margin <= high)
    bias = f"{ratios.mean() - 1:+.1%} ± {ratios.std() / n_runs**0.5:.1%}"
    return [bias, f"{covers.mean():.1%}", f"{ok.mean():.1%}"], calls.mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["active_kriging", "estimate"])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rate", type=float, default=0.05)
    parser.add_argument("--seed", type=int, default=SEED, help="0 for tuning")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    print_header("Method", "Crashes", "Bias", "Covers", "ok", "Mean calls", "× no crashes")
    for method in arguments.methods:
        rates = 0.0, arguments.rate
        found = [measure(method, rate, arguments.runs, arguments.seed) for rate in rates]
        for rate, (cells, calls) in zip(rates, found, strict=True):
            print_row(
                [method, f"{rate:.0%}", *cells, f"{calls:,.1f}", f"{calls / found[0][1]:.2f}"]
            )
