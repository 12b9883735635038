"""`estimate` with default options, on every problem of the catalogue that is JAX code.

"Wrong" runs said `ok` while off by more than a factor of 2. An interval covers if it comes within
two of the reference's own standard errors.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxrel as rel
from common import SEED, describe_machine, print_header, print_row


def measure(name, n_runs, seed, options):
    name, *settings = name.split(",")
    parameters = {key: float(value) for key, value in (each.split("=") for each in settings)}
    benchmark, rows = rel.problems.get(name, **parameters), []
    for key in jax.random.split(jax.random.key(seed), n_runs):
        run = rel.estimate(key, benchmark.problem, **options)
        is_weighted = run.method == "importance_sampling"
        facts = run.pf, *run.interval(), run.cov, run.ok, run.agreed, is_weighted, run.n_calls
        rows.append(list(map(float, facts)))
    pf, low, high, cov, ok, agreed, is_weighted, calls = np.array(rows).T
    truth, margin = benchmark.reference_pf, 2 * benchmark.reference_error
    ratios = pf / truth
    return [
        f"{ratios.mean() - 1:+.1%} ± {ratios.std() / n_runs**0.5:.1%}",
        f"{ratios.std():.3f} ({cov.mean():.3f})",
        f"{np.mean((low <= truth + margin) & (truth - margin <= high)):.1%}",
        f"{np.mean((ok == 1) & ~(np.abs(np.log2(ratios)) <= 1)):.1%}",
        *(f"{flags.mean():.0%}" for flags in (ok, agreed, is_weighted)),
        f"{np.median(calls):,.0f} ({calls.max():,.0f})",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="such as hat or linear,d=10; by default all")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=SEED, help="0 for tuning")
    parser.add_argument("--max-calls", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    print_header(
        *("Problem", "Bias", "CoV (reported)", "Covers", "Wrong", "ok", "Agreed", "By weights"),
        "Calls (most)",
    )
    for name in arguments.problems or [name for name in rel.problems.names() if name != "plate"]:
        options = {"max_calls": arguments.max_calls}
        print_row([name, *measure(name, arguments.runs, arguments.seed, options)])
        jax.clear_caches()
