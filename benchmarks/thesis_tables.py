"""Tables 4.4 and 4.6 of Blandfort, "Subset Simulation and Interpolation": ours (the thesis's)."""

import argparse
import warnings

import jax
import numpy as np
from scipy.special import ndtri

import jaxrel as rel
from common import SEED, describe_machine, print_header, print_row

# (p0, N): {chain length: CoV}, for implementation I4 at pf = 1e-8.
TABLE_4_4 = {
    (0.1, 10_000): {10: 0.161, 19: 0.158, 37: 0.152, 91: 0.153, 901: 0.151},
    (0.3, 6500): {3: 0.207, 5: 0.170, 10: 0.156, 24: 0.149, 234: 0.149},
    (0.5, 5200): {2: 0.271, 5: 0.172, 11: 0.153, 101: 0.150, 1001: 0.160},
    (0.8, 4100): {2: 0.273, 3: 0.176, 26: 0.149, 251: 0.159},
}

PROBABILITIES = (1e-3, 5e-5, 1e-6, 5e-8)
VARIANTS = {
    "I5": {"bias_correction": "none"},
    "I6": {"bias_correction": "effective"},
    "default": {},
}
# (p0, N): {variant: (bias in percent, standard deviation over the true pf) for each probability}
TABLE_4_6 = {
    (0.1, 500): {
        "I5": [(7, 0.36), (11, 0.51), (18, 0.72), (25, 0.94)],
        "I6": [(-1, 0.34), (-3, 0.45), (-2, 0.60), (-2, 0.74)],
    },
    (0.5, 300): {
        "I5": [(14, 0.40), (23, 0.55), (34, 0.75), (46, 0.95)],
        "I6": [(-2, 0.34), (-3, 0.44), (-4, 0.54), (-4, 0.62)],
    },
}


def ratios_to_truth(pf: float, n_runs: int, **options: object) -> tuple[np.ndarray, float]:
    """Each run's estimate over pf on the linear problem in 10 dimensions, and the mean calls."""
    problem = rel.problems.get("linear", d=10, beta=-ndtri(pf)).problem
    study = rel.replicate(
        jax.random.key(SEED), rel.subset_simulation, problem, n_runs=n_runs, **options
    )
    return np.nan_to_num(np.asarray(study.runs.pf, float)) / pf, study.n_calls / n_runs


def table_4_4(n_runs: int) -> None:
    print_header("p0", "N", "Calls", "Chain length: CoV, ours (thesis)")
    for (p0, n_samples), published in TABLE_4_4.items():
        cells, calls = [], []
        for length, theirs in published.items():
            options = {"n_samples": n_samples, "p0": p0, "chain_length": length}
            ratios, mean_calls = ratios_to_truth(
                1e-8, n_runs, drop_threshold_seeds=False, **options
            )
            cells.append(f"{length}: {ratios.std(ddof=1) / ratios.mean():.3f} ({theirs:.3f})")
            calls.append(mean_calls)
        print_row([p0, f"{n_samples:,}", f"{np.mean(calls):,.0f}", " · ".join(cells)])


def table_4_6(n_runs: int) -> None:
    print_header("p0, N", "Variant", *(f"pf = {pf:g}" for pf in PROBABILITIES))
    for (p0, n_samples), published in TABLE_4_6.items():
        for variant, options in VARIANTS.items():
            cells = []
            for column, pf in enumerate(PROBABILITIES):
                ratios, _ = ratios_to_truth(pf, n_runs, n_samples=n_samples, p0=p0, **options)
                cell = f"{ratios.mean() - 1:+.0%}, {ratios.std(ddof=1):.2f}"
                if variant in published:
                    cell += " ({:+d}%, {:.2f})".format(*published[variant][column])
                cells.append(cell)
            print_row([f"{p0}, {n_samples}", variant, *cells])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["4.4", "4.6"])
    parser.add_argument("--runs", type=int, help="default: as in the thesis, 2000 and 10,000")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    if arguments.table == "4.4":
        table_4_4(arguments.runs or 2000)
    else:
        table_4_6(arguments.runs or 10_000)
