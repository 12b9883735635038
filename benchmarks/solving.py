"""`solve_for`: the true β at the value that it finds, and its calls beside one `estimate`'s."""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxrel as rel
from common import describe_machine, print_header, print_row

SCORES = np.linspace(-9, 9, 4001)
MASSES = stats.norm.pdf(SCORES) * (SCORES[1] - SCORES[0])
LOAD = stats.gumbel_r(100.0, 15.0)


class Case(NamedTuple):
    problem_for: Callable
    pf_for: Callable  # by quadrature
    target_beta: float
    bounds: tuple[float, float]


def of_normals(g, dimension):
    return lambda c: rel.Problem(g, {"u": rel.Normal(0.0, 1.0, shape=(dimension,)), "c": c})


CASES = {
    "section modulus": Case(
        lambda W: rel.Problem(
            lambda fy, W, M: fy * W - M,
            {
                "fy": rel.LogNormal(median=400.0, log_std=0.08),
                "W": W,
                "M": rel.Gumbel(loc=100.0, scale=15.0),
            },
        ),
        lambda W: MASSES @ LOAD.sf(400 * np.exp(0.08 * SCORES) * W),
        3.8,
        (0.1, 10.0),
    ),
    "scatter of a load": Case(
        lambda std: rel.Problem(
            lambda R, S: R - S, {"R": rel.Normal(10.0, 0.8), "S": rel.Normal(4.0, std)}
        ),
        lambda std: special.ndtr(-6 / np.hypot(0.8, std)),
        4.7,
        (0.1, 4.0),
    ),
    "parabola, d=20": Case(
        of_normals(lambda u, c: c - u[1:].sum() / 19**0.5 + 0.5 * u[0] ** 2, 20),
        lambda c: MASSES @ special.ndtr(-c - 0.5 * SCORES**2),
        4.3,
        (0.0, 10.0),
    ),
    "two modes": Case(
        of_normals(lambda u, c: jnp.minimum(c - u[0], 1.5 * c - 1.8 + u[1]), 2),
        lambda c: 1 - special.ndtr(c) * special.ndtr(1.5 * c - 1.8),
        3.3,
        (2.0, 6.0),
    ),
    "hidden mode": Case(
        of_normals(lambda u, c: jnp.minimum(0.1 * (c + 1.5 - u[0]), 10 * (c - u[1])), 2),
        lambda c: 1 - special.ndtr(c) * special.ndtr(c + 1.5),
        4.7,
        (1.0, 8.0),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=1000, help="0 for tuning")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    print_header(
        "Case",
        "Error in β: RMSE, largest",
        "Within 0.02",
        "Covers",
        "Calls",
        "Over estimate's: median, largest",
        "ok",
    )
    keys = [jax.random.key(arguments.first_seed + i) for i in range(arguments.runs)]
    for name, case in CASES.items():

        def excess(value, case=case):
            return -special.ndtri(np.clip(case.pf_for(value), 1e-300, 0.999)) - case.target_beta

        exact = optimize.brentq(excess, *case.bounds)
        one = np.median([rel.estimate(key, case.problem_for(exact)).n_calls for key in keys[:9]])
        options = {"target_beta": case.target_beta, "bounds": case.bounds}
        runs = [rel.solve_for(key, case.problem_for, **options) for key in keys]
        errors = np.abs([excess(run.value) for run in runs])
        calls = np.array([run.n_calls for run in runs])
        print_row(
            [
                name,
                f"{np.sqrt(np.mean(errors**2)):.4f}, {errors.max():.3f}",
                f"{np.mean(errors <= 0.02):.0%}",
                f"{np.mean([run.interval()[0] <= exact <= run.interval()[1] for run in runs]):.0%}",
                f"{np.median(calls):,.0f}",
                f"{np.median(calls) / one:.1f}, {calls.max() / one:.1f}",
                f"{np.mean([run.ok for run in runs]):.0%}",
            ]
        )


if __name__ == "__main__":
    main()
