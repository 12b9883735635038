"""SuSI, robust SuSI and the parameter state model against references, over many runs."""

import argparse
import warnings

import jax
import numpy as np
from scipy.special import ndtri

import jaxrel as rel
import slab_references
from common import SEED, describe_machine, print_header, print_row

KEY = jax.random.key(SEED)
COLUMNS = "Bias", "Relative RMSE", "Covers", "Within ×3", "Not ok", "Calls, mean (most)"


def summary(runs: rel.Result, truth: float) -> list[str]:
    ratios = np.nan_to_num(np.asarray(runs.pf, float)) / truth
    low, high = map(np.asarray, runs.interval())
    return [
        f"{ratios.mean() - 1:+.1%} ± {ratios.std(ddof=1) / len(ratios) ** 0.5:.1%}",
        f"{np.sqrt(np.mean((ratios - 1) ** 2)):.2f}",
        f"{np.mean((low <= truth) & (truth <= high)):.1%}",
        f"{np.mean((ratios > 1 / 3) & (ratios < 3)):.1%}",
        f"{np.mean(~runs.ok):.1%}",
        f"{np.mean(runs.n_calls):,.0f} ({np.max(runs.n_calls):,})",
    ]


def table_6_1(n_runs: int) -> None:
    print_header("Problem", *COLUMNS, "Thesis's RMSE")
    for label, benchmark, published in [
        ("g1", rel.problems.get("linear", d=2, beta=-ndtri(1e-6)), 0.40),
        ("g2a", rel.problems.get("exponential_convex", d=2), 5.22),
        ("g2b", rel.problems.get("exponential_concave", d=2), 0.48),
    ]:
        options = {"n_runs": n_runs, "variable": ("x", 0), "max_calls": 12_000}
        runs = rel.replicate(KEY, rel.susi, benchmark.problem, **options).runs
        print_row([label, *summary(runs, 1e-6), published])


def budgets(n_runs: int) -> None:
    print_header("pf", *COLUMNS)
    for pf in (1e-4, 1e-8, 1e-9, 1e-10):
        problem = rel.problems.get("linear", d=2, beta=-ndtri(pf)).problem
        options = {"n_runs": n_runs, "variable": ("x", 0), "max_calls": 12_000}
        print_row(
            [f"{pf:.0e}", *summary(rel.replicate(KEY, rel.susi, problem, **options).runs, pf)]
        )


def oscillator(n_runs: int) -> None:
    print_header("Variable", *COLUMNS)
    benchmark = rel.problems.get("oscillator")
    for variable in ("zeta_p", "zeta_s", "F_s", "S_0"):
        runs = rel.replicate(
            KEY, rel.susi, benchmark.problem, n_runs=n_runs, variable=variable
        ).runs
        print_row([variable, *summary(runs, benchmark.reference_pf)])


def robust(n_runs: int, names: list[str]) -> None:
    print_header("Problem", *COLUMNS)
    for name in names:
        benchmark = rel.problems.get(name)
        runs = rel.replicate(
            KEY, rel.robust_susi, benchmark.problem, n_runs=n_runs, max_calls=10_000
        ).runs
        print_row([name, *summary(runs, benchmark.reference_pf)])


def slab_capacity(x: dict) -> jax.Array:
    tension = x["fy"] * x["As"]
    return x["U_M"] * tension * (x["h"] - x["d1"] - tension / (1.615 * x["b"] * x["fc"]))


def compare(label: str, estimates: np.ndarray, interval: tuple, references: list[float]) -> None:
    ratios = np.asarray(estimates) / references
    covered = (np.asarray(interval[0]) <= references) & (references <= np.asarray(interval[1]))
    means, coverage = ratios.mean(axis=0), covered.mean(axis=0)
    cells = " ".join(f"{mean:.3f}" for mean in means), f"{ratios.std(axis=0).max():.2f}"
    print_row([label, *cells, f"{coverage.min():.0%} to {coverage.max():.0%}"])


def slab(n_runs: int) -> None:
    print_header("Table", "Mean / reference, by column", "Largest CoV of a run", "Covers")
    problem, years = rel.problems.get("slab").problem, np.arange(0.0, 51, 10)
    runs = rel.replicate(KEY, rel.susi, problem, n_runs=n_runs, variable="t", bounds=(0, 50)).runs
    references = [rel.problems.get("slab", t=t).reference_pf for t in years]
    compare("SuSI in time", runs.conditional(years), runs.conditional_interval(years), references)

    inputs = {name: x for name, x in problem.inputs.items() if name not in ("Ms", "t")}
    load, capacity = problem.inputs["Ms"], rel.Problem(slab_capacity, inputs)
    runs = rel.replicate(KEY, rel.parameter_state, capacity, n_runs=n_runs, demand=load).runs

    def by_period(
        label: str, life: rel.Lifetime, name: str, periods: list, references: list
    ) -> None:
        columns = np.array(periods) - 1
        interval = tuple(end[:, columns] for end in life.interval(name))
        compare(label, getattr(life, name)[:, columns], interval, references)

    life = rel.lifetime(
        runs,
        n_periods=50,
        demand=load,
        load_growth=lambda j: 1.005**j,
        deterioration=lambda j: 1 - 0.00012 * j**2,
        curing=lambda j: 1.1 - 0.1 / np.sqrt(1 + (j - 1) ** 2),
    )
    periods = [1, 10, 20, 30, 40, 50]
    references = [rel.problems.get("slab_period", period=j).reference_pf for j in periods]
    by_period("Three time effects", life, "pf", periods, references)
    references = [2.085e-8, 1.068e-8, 7.034e-8, 7.869e-7, 1.331e-5, 3.220e-4]
    by_period("… given survival", life, "pf_given_survival", periods, references)

    for label, (rate, _) in slab_references.THESIS_GIVEN_SURVIVAL.items():
        growth, heavy = rate ** (np.arange(1, 51) - 50.0), rel.Gumbel(mean=0.035, cov=0.1)
        life = rel.lifetime(runs, n_periods=50, demand=heavy, load_growth=growth)
        references = slab_references.given_survival(slab_references.sobol_points(0), rate)
        by_period(label, life, "pf_given_survival", list(slab_references.PERIODS), references)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["table_6_1", "budgets", "oscillator", "robust", "slab"])
    parser.add_argument(
        "names", nargs="*", default=["piecewise_linear", "hidden_branch"], help="for robust"
    )
    parser.add_argument("--runs", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    if arguments.study == "robust":
        robust(arguments.runs, arguments.names)
    else:
        {"table_6_1": table_6_1, "budgets": budgets, "oscillator": oscillator, "slab": slab}[
            arguments.study
        ](arguments.runs)
