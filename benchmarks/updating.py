"""`update` against exact posteriors: its bias and coverage, and those of the evidence."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel
from common import describe_machine, print_header, print_row


class Case(NamedTuple):
    problem: rel.Problem
    log_likelihood: Callable
    pf: float
    log_evidence: float


def conjugate(measured: np.ndarray, noise: float, data: np.ndarray, limit: float) -> Case:
    """g = limit − Σu/√d, after observing `measured` @ u with a normal error."""
    dimension = measured.shape[1]
    direction = np.full(dimension, dimension**-0.5)
    scatter = measured @ measured.T + noise**2 * np.eye(len(data))
    gain = np.linalg.solve(scatter, measured @ direction)
    pf = stats.norm.sf(limit, gain @ data, np.sqrt(1 - gain @ measured @ direction))
    return Case(
        rel.Problem(lambda u: limit - u @ direction, rel.Normal(0.0, 1.0, shape=(dimension,))),
        lambda u: jnp.sum(jax.scipy.stats.norm.logpdf(data, measured @ u, noise)),
        pf,
        stats.multivariate_normal(cov=scatter).logpdf(data),
    )


def of_one_input(prior, load, log_likelihood: Callable) -> Case:
    """g = R − S, where the observations are of R. The references are by quadrature."""
    grid = np.linspace(*prior.ppf([1e-14, 1 - 1e-12]), 400_001)
    with jax.enable_x64(True):
        logs = np.asarray(jax.vmap(log_likelihood)(grid))
    weights = prior.pdf(grid) * (logs if logs.dtype == bool else np.exp(logs))
    return Case(
        rel.Problem(lambda R, S: R - S, {"R": prior, "S": load}),
        lambda x: log_likelihood(x["R"]),
        weights @ load.sf(grid) / weights.sum(),
        np.log(weights.sum() * (grid[1] - grid[0])),
    )


def cases() -> dict[str, Case]:
    random = np.random.default_rng(0)
    dense = (random.standard_normal((5, 100)) + 0.3) / 10
    resistance = stats.lognorm(0.2, scale=8.0)
    load = stats.gumbel_r(3.0, 0.25)
    return {
        "conjugate, d=2": conjugate(np.array([[1.0, 0.2]]), 0.1, np.array([1.5]), 3.5),
        "conjugate, d=100, five sums": conjugate(dense, 0.2, np.full(5, 0.5), 4.0),
        "conjugate, d=100, every input": conjugate(np.eye(100), 2.0, np.full(100, 0.3), 4.0),
        "proof load": of_one_input(resistance, load, lambda R: R > 6.0),
        "two peaks": of_one_input(
            resistance, load, lambda R: jax.scipy.stats.norm.logpdf(2.25, (R - 7.0) ** 2, 0.3)
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000, help="0 for tuning")
    parser.add_argument("--only", default="")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    print_header("Case", "pf", "Calls", "Bias", "RMSE", "Covers", "ok", "Evidence", "Seconds")
    for name, case in cases().items():
        if arguments.only not in name:
            continue
        began = time.perf_counter()
        keys = jax.random.split(jax.random.key(arguments.seed), arguments.runs)
        rows = []
        for key in keys:
            run = rel.update(key, case.problem, case.log_likelihood)
            low, high = run.interval()
            evidence = np.exp(float(run.log_evidence) - case.log_evidence)
            rows.append([run.pf / case.pf, low <= case.pf <= high, run.ok, run.n_calls, evidence])
        ratios, covers, ok, calls, evidence = np.array(rows, float).T
        errors = np.nan_to_num(ratios) - 1
        print_row(
            [
                name,
                f"{case.pf:.2e}",
                f"{np.median(calls):,.0f}",
                mean_with_error(errors),
                f"{np.sqrt(np.mean(errors**2)):.2f}",
                f"{covers.mean():.1%}",
                f"{ok.mean():.0%}",
                mean_with_error(evidence - 1),
                f"{(time.perf_counter() - began) / len(keys):.2f}",
            ]
        )


def mean_with_error(errors: np.ndarray) -> str:
    return f"{errors.mean():+.1%} ± {errors.std(ddof=1) / np.sqrt(len(errors)):.1%}"


if __name__ == "__main__":
    main()
