"""Line sampling and directional sampling with default options, on problems of the catalogue.

"Covers" is over the runs that are ok. An interval covers if it comes within two of the reference's
own standard errors. "Wrong" runs said `ok` while off by more than a factor of 1.5.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxrel as rel
from common import SEED, describe_machine, print_header, print_row

PROBLEMS = {
    "line_sampling": [
        *("linear", "truss", "short_column", "pulse_oscillator", "four_branch"),
        *("hidden_branch", "quadratic", "oscillator", "cut_sets"),
    ],
    "directional_sampling": [
        *("four_branch", "hidden_branch", "cut_sets", "hypersphere"),
        "piecewise_linear",
    ],
}


def measure(method, name, n_runs, seed, options):
    benchmark = rel.problems.get(name)
    key = jax.random.key(seed)
    runs = rel.replicate(key, method, benchmark.problem, n_runs=n_runs, **options).runs
    low, high = map(np.asarray, runs.interval())
    ok, calls = np.asarray(runs.ok), np.asarray(runs.n_calls)
    truth, margin = benchmark.reference_pf, 2 * benchmark.reference_error
    ratios = np.asarray(runs.pf, np.float64) / truth
    covers = (low <= truth + margin) & (truth - margin <= high)
    return [
        f"{ratios.mean() - 1:+.1%} ± {ratios.std() / n_runs**0.5:.1%}",
        f"{ratios.std():.3f} ({np.mean(runs.cov):.3f})",
        f"{covers[ok].mean():.1%}" if ok.any() else "",
        f"{np.mean(ok & ~(np.abs(np.log(ratios)) <= np.log(1.5))):.1%}",
        f"{ok.mean():.0%}",
        f"{np.median(calls):,.0f} ({calls.max():,.0f})",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=PROBLEMS)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=SEED, help="0 for tuning")
    parser.add_argument("--target-cov", type=float)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    print_header("Problem", "Bias", "CoV (reported)", "Covers", "Wrong", "ok", "Calls (most)")
    method, options = getattr(rel, arguments.method), {"target_cov": arguments.target_cov}
    for name in arguments.problems or PROBLEMS[arguments.method]:
        print_row([name, *measure(method, name, arguments.runs, arguments.seed, options)])
        jax.clear_caches()
