"""`optimise_design` with default options, on problems whose optimum is known exactly.

Errors are relative, and the worst over the runs and the parameters.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from common import SEED, describe_machine, print_header, print_row

TARGET = 3.5
LOAD, STRENGTH = rel.LogNormal(log_mean=0.0, log_std=0.4), rel.LogNormal(log_mean=0.0, log_std=0.3)
FACTOR = np.exp(0.5 * TARGET)  # of load over strength, at the target
SHEAR = 0.32
CORNER = [1 / SHEAR, SHEAR**2 * FACTOR]  # The optimum of either limit state alone fails the other.
FLEXIBILITIES, PRICES = np.linspace(0.1, 0.4, 10), np.linspace(3, 1, 10)


def bending(size):
    def g(x):
        return x["strength"] * size[0] ** 2 * size[1] - x["load"]

    return rel.Problem(g, {"load": LOAD, "strength": STRENGTH})


def bending_and_shear(size):
    def g(x):
        return x["strength"] * size[0] * size[1] - SHEAR * x["load"]

    return [bending(size), rel.Problem(g, {"load": LOAD, "strength": STRENGTH})]


def bars(areas):
    return rel.Problem(lambda u: 1 - jnp.sum(FLEXIBILITIES * u / areas), rel.Normal(0, 1, shape=10))


def best_areas():
    shape = np.cbrt(FLEXIBILITIES**2 / PRICES)
    return shape * TARGET * np.linalg.norm(FLEXIBILITIES / shape)


# problems, prices, bounds, the optimum
CASES = {
    "beam in bending": (bending, [1, 4], (0.1, 6), np.cbrt(8 * FACTOR) * np.array([1, 1 / 8])),
    "beam in bending and shear": (bending_and_shear, [1, 4], (0.1, 6), CORNER),
    "ten bars": (bars, PRICES, (0.5, 10), best_areas()),
}


def measure(problem_for, prices, bounds, optimum, n_runs):
    prices, rows = np.array(prices, float), []
    for key in jax.random.split(jax.random.key(SEED), n_runs):
        began = time.perf_counter()
        design = rel.optimise_design(
            key,
            problem_for,
            lambda size: jnp.sum(prices * size),
            np.full(len(prices), np.mean(bounds)),
            target_beta=TARGET,
            bounds=bounds,
        )
        errors = design.cost / (prices @ optimum) - 1, design.parameters / np.array(optimum) - 1
        facts = design.ok, design.n_calls, time.perf_counter() - began
        rows.append([*(np.abs(error).max() for error in errors), *facts])
    cost, parameters, ok, calls, seconds = np.array(rows).T
    worst = f"{cost.max():.2%}", f"{parameters.max():.2%}"
    return [*worst, f"{ok.mean():.0%}", f"{np.median(calls):,.0f}", f"{np.median(seconds):.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    n_runs = parser.parse_args().runs
    print(describe_machine())
    print_header("Problem", "Error of cost", "Error of parameters", "ok", "Calls", "Seconds")
    for name, case in CASES.items():
        print_row([name, *measure(*case, n_runs)])
