"""Bias, scatter and the honesty of subset simulation's error bars, over many independent runs."""

import argparse
import warnings

import jax
import numpy as np

import jaxrel as rel
from common import SEED, describe_machine, print_header, print_row

MAIN_PROBLEMS = ["linear", "four_branch", "truss", "oscillator"]
CLOSED_FORM = [name for name in rel.problems.names() if name not in ("bouc_wen", "frame", "plate")]


def measure(name: str, n_runs: int, **options: float) -> list[str]:
    benchmark = rel.problems.get(name)
    key, truth = jax.random.key(SEED), benchmark.reference_pf
    runs = rel.replicate(
        key, rel.subset_simulation, benchmark.problem, n_runs=n_runs, **options
    ).runs
    ratios = np.nan_to_num(np.asarray(runs.pf, float)) / truth
    low, high = map(np.asarray, runs.interval(0.95))
    scatter = ratios.std(ddof=1) / ratios.mean()
    return [
        name,
        f"{ratios.mean() - 1:+.1%} ± {ratios.std(ddof=1) / n_runs**0.5:.1%}",
        f"{scatter:.3f}",
        f"{np.mean(runs.cov[np.isfinite(runs.cov)]) / scatter:.2f}",
        f"{np.mean((low <= truth) & (truth <= high)):.1%}",
        f"{np.mean(high < truth):.1%}",
        f"{np.mean(~runs.ok):.1%}",
        f"{np.mean(runs.n_calls):,.0f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=MAIN_PROBLEMS, help="or all: the closed forms")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--n-samples", type=int, default=1000)
    parser.add_argument("--p0", type=float, default=0.1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)  # Counted in the table instead.
    print(describe_machine())
    print_header(
        "Problem", "Bias", "True CoV", "Mean reported / true", "Covers", "Interval too low",
        "Not ok", "Calls",
    )  # fmt: skip
    for name in CLOSED_FORM if arguments.names == ["all"] else arguments.names:
        print_row(measure(name, arguments.runs, n_samples=arguments.n_samples, p0=arguments.p0))
