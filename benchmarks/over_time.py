"""`time_variant` against curves that were computed without jaxrel."""

import argparse
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrel as rel
import slab_references as slab
from common import describe_machine, print_header, print_row

QUANTITIES = ("instantaneous_pf", "cumulative_pf", "pf_given_survival")


class Case(NamedTuple):
    problem: rel.Problem
    options: dict
    curves: np.ndarray  # a row for each of QUANTITIES
    one_estimate: rel.Problem  # whose calls it is compared with


def curves_from(instantaneous, cumulative):
    before = np.append(0, cumulative[:-1])
    return np.array([instantaneous, cumulative, (cumulative - before) / (1 - before)])


def under_renewed_load(hazards):
    """From the chance of failure (times, draws) given each draw of the lasting inputs."""
    cumulative = -np.expm1(np.cumsum(np.log1p(-hazards.clip(max=1 - 1e-16)), axis=0))
    return curves_from(hazards.mean(axis=1), cumulative.mean(axis=1))


def outcrossing() -> Case:
    """The resistance is integrated in closed form, and the process by Sobol points."""
    whole = rel.problems.get("outcrossing").problem
    years = np.arange(51.0)
    sizes, modes = np.linalg.eigh(np.exp(-(((years[:, None] - years) / 10) ** 2)))
    factor = (modes * np.sqrt(sizes.clip(0)))[:, :-17:-1]
    scores = stats.norm.ppf(stats.qmc.Sobol(16, seed=0).random_base2(19))
    demands = 3 + 0.5 * scores @ factor.T + 0.01 * years
    cumulative = special.ndtr((np.maximum.accumulate(demands, axis=1) - 5) / 0.3).mean(axis=0)
    curves = curves_from(special.ndtr((0.01 * years - 2) / np.hypot(0.3, 0.5)), cumulative)
    problem = rel.Problem(
        lambda R, S, t: R - 0.01 * t - jnp.interp(t, years, S), whole.inputs | {"t": 0.0}
    )
    return Case(problem, {"times": years}, curves, whole)


def concrete_slab() -> Case:
    years = np.arange(51.0)
    u = slab.sobol_points(0)
    load = slab.gumbel(0.01505, 0.14388)
    hazards = [load.sf(slab.capacity(u, slab.STEEL_AREA - 2e-6 * t) / 1.01**t) for t in years]
    problem = rel.problems.get("slab", t=50).problem
    curves = under_renewed_load(np.array(hazards))
    return Case(problem, {"times": years, "renewed": ["Ms"]}, curves, problem)


def corroding_system() -> Case:
    """One mode governs at first, and a parallel pair later. Corrosion starts at a random time."""
    years = np.arange(1.0, 51.0)
    laws = {
        "bolt": stats.lognorm(0.08, scale=7.0),
        "left": stats.lognorm(0.1, scale=9.0),
        "right": stats.lognorm(0.1, scale=9.0),
        "start": stats.lognorm(0.4, scale=20.0),
    }
    load = stats.gumbel_r(3.0, 0.3)

    def worn(capacity, start, t, xp=jnp):
        return capacity - 0.07 * xp.maximum(t - start, 0)

    system = rel.Series(
        {
            "bolt": lambda bolt, S: 1000 * (bolt - S),
            "pair": rel.Parallel(
                [lambda x, side=side: worn(x[side], x["start"], x["t"]) - x["S"] for side in SIDES]
            ),
        }
    )
    draws = stats.qmc.Sobol(4, seed=0).random_base2(17).T
    bolt, left, right, start = (law.ppf(p) for law, p in zip(laws.values(), draws, strict=True))
    pair = np.maximum(left, right)
    hazards = np.array([load.sf(np.minimum(bolt, worn(pair, start, t, np))) for t in years])
    problem = rel.Problem(system, laws | {"S": load, "t": 50.0})
    return Case(problem, {"times": years, "renewed": ["S"]}, under_renewed_load(hazards), problem)


SIDES = ("left", "right")
CASES = {"outcrossing": outcrossing, "slab": concrete_slab, "corroding system": corroding_system}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000, help="0 for tuning")
    parser.add_argument("--only", default="")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    print("Each cell has the bias, RMSE and coverage: at the last time; and over all times.")
    print_header("Case", "Calls", "Over estimate's", *QUANTITIES, "ok", "Seconds")
    for name, build in CASES.items():
        if arguments.only not in name:
            continue
        case = build()
        keys = jax.random.split(jax.random.key(arguments.seed), arguments.runs)
        one = np.median([rel.estimate(key, case.one_estimate).n_calls for key in keys[:9]])
        began = time.perf_counter()
        runs = [rel.time_variant(key, case.problem, **case.options) for key in keys]
        seconds = (time.perf_counter() - began) / len(keys)
        calls = np.median([run.n_calls for run in runs])
        cells = [cell(runs, *pair) for pair in zip(QUANTITIES, case.curves, strict=True)]
        ok = np.mean([run.ok for run in runs])
        print_row(
            [name, f"{calls:,.0f}", f"{calls / one:.1f}", *cells, f"{ok:.0%}", f"{seconds:.2f}"]
        )


def cell(runs, quantity, truth) -> str:
    errors = np.nan_to_num([getattr(run, quantity) for run in runs]) / truth - 1
    low, high = np.array([run.curve_interval(quantity) for run in runs]).swapaxes(0, 1)
    covers = (low <= truth) & (truth <= high)
    return "; ".join(
        f"{errors[:, at].mean():+.1%}, {np.sqrt(np.mean(errors[:, at] ** 2)):.2f}, "
        f"{covers[:, at].mean():.1%}"
        for at in (-1, slice(None))
    )


if __name__ == "__main__":
    main()
