"""Subset simulation against the catalogue's references, by pooling runs of the default size."""

import argparse

import jax

import jaxrel as rel
from common import SEED, describe_machine, print_header, print_row

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["frame", "bouc_wen"])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--n-samples", type=int, default=10_000)
    arguments = parser.parse_args()
    print(describe_machine())
    print_header("Problem", "Reference", "Estimate", "95% interval", "Standard errors apart")
    for name in arguments.names:
        benchmark, options = rel.problems.get(name), {"n_samples": arguments.n_samples}
        key, method = jax.random.key(SEED), rel.subset_simulation
        study = rel.replicate(key, method, benchmark.problem, n_runs=arguments.runs, **options)
        pf, truth = float(study.pf), benchmark.reference_pf
        error = ((pf * float(study.cov)) ** 2 + benchmark.reference_error**2) ** 0.5
        interval = "{:.3e} to {:.3e}".format(*study.interval())
        print_row([name, f"{truth:.3e}", f"{pf:.3e}", interval, f"{(pf - truth) / error:+.1f}"])
