"""SuSI where its variable is one of ten alike, and so matters little, against subset simulation.

It is the study of Blandfort, "Subset Simulation and Interpolation", 6.1.1, at pf = 1e-6. SuSI's
budgets are the calls of that thesis's Table 6.3, for [p_l, p_u] = [0.2, 0.4].
"""

import argparse
import warnings

import jax
import numpy as np
from scipy.special import ndtri

import jaxrel as rel
from common import describe_machine, print_header, print_row

PF = 1e-6
PROBLEMS = {
    "g1": ("linear", {"beta": -ndtri(PF)}),
    "g2a": ("exponential_convex", {"pf": PF}),
    "g2b": ("exponential_concave", {"pf": PF}),
}
# With prediction (a), and without its calls, as under prediction (b).
THESIS_CALLS = {"g1": (9500, 7000), "g2a": (10_500, 7000), "g2b": (7000, 5500)}
SUBSET_SAMPLES, SUBSET_CALLS = 1500, 9000
COLUMNS = "Bias", "Relative RMSE", "MAE", "5%, 50%, 95%", "Covers", "Not ok", "Calls (thesis)"


def errors(estimates: jax.Array) -> list[str]:
    """Relative to pf. A run without an estimate counts as 0."""
    ratios = np.nan_to_num(np.asarray(estimates, float)) / PF
    return [
        f"{ratios.mean() - 1:+.1%} ± {ratios.std(ddof=1) / len(ratios) ** 0.5:.1%}",
        f"{np.sqrt(np.mean((ratios - 1) ** 2)):.2f}",
        f"{np.mean(np.abs(ratios - 1)):.2f}",
        ", ".join(f"{ratio:.2f}" for ratio in np.quantile(ratios, [0.05, 0.5, 0.95])),
    ]


def summary(runs: rel.Result, thesis_calls: int) -> list[str]:
    low, high = map(np.asarray, runs.interval())
    return [
        *errors(runs.pf),
        f"{np.mean((low <= PF) & (high >= PF)):.1%}",
        f"{np.mean(~runs.ok):.1%}",
        f"{np.mean(runs.n_calls):,.0f} ({thesis_calls:,})",
    ]


def compare(label: str, n_runs: int, factor: int) -> None:
    name, parameters = PROBLEMS[label]
    problem = rel.problems.get(name, d=10, **parameters).problem
    with_trials, without = (factor * calls for calls in THESIS_CALLS[label])

    def runs_of(seed: int, method: object, **options: object) -> rel.Result:
        return rel.replicate(jax.random.key(seed), method, problem, n_runs=n_runs, **options).runs

    runs = runs_of(1000, rel.subset_simulation, n_samples=factor * SUBSET_SAMPLES)
    print_row([label, "Subset simulation", *summary(runs, factor * SUBSET_CALLS)])
    runs = runs_of(1001, rel.susi, variable=("x", 0), max_calls=with_trials)
    print_row([label, "SuSI (a)", *summary(runs, with_trials)])
    first = jax.tree.map(lambda leaf: leaf[0], runs)
    runs = runs_of(1002, rel.susi, variable=("x", 0), max_calls=without, previous=first)
    print_row([label, "SuSI (b)", *summary(runs, without)])
    own = rel.Normal(0.0, 1.0) if label == "g1" else rel.Exponential(rate=1.0)
    print_row([label, "… lower staircase", *errors(runs.pf_for(own, "lower")), "", "", ""])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--factor", type=int, default=1, help="on all calls; Figure 6.6 has 5")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    print_header("Problem", "Method", *COLUMNS)
    for label in PROBLEMS:
        compare(label, arguments.runs, arguments.factor)
