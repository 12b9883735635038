"""Derivatives of log pf against exact values, and their cost.

Bias and scatter are relative, and the worst over a problem's parameters. Time is that of
`jit(value_and_grad)` over that of `jit` of the value, taking turns.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxrel as rel
from common import SEED, describe_machine, print_header, print_row


def linear(theta):
    """β, and the mean and standard deviation of all 100 inputs."""
    inputs = {"x": rel.Normal(theta[1], theta[2], shape=100), "beta": theta[0]}
    return rel.Problem(lambda x: x["beta"] - x["x"].sum() / 10, inputs)


def linear_exact(theta):
    return stats.norm.logsf((theta[0] - 10 * theta[1]) / theta[2])


def lognormals(theta):
    """Both means, both CoVs and the correlation."""
    inputs = {
        "R": rel.LogNormal(mean=theta[0], cov=theta[1]),
        "S": rel.LogNormal(mean=theta[2], cov=theta[3]),
    }
    return rel.Problem(lambda x: x["R"] - x["S"], inputs, correlation={("R", "S"): theta[4]})


def lognormals_exact(theta):
    variances = np.log1p(theta[[1, 3]] ** 2)
    means = np.log(theta[[0, 2]]) - variances / 2
    spread = np.sqrt(variances.sum() - 2 * np.log1p(theta[4] * theta[1] * theta[3]))
    return stats.norm.logsf((means[0] - means[1]) / spread)


def cantilever(theta):
    """Both means and both standard deviations."""
    inputs = {"load": rel.Normal(theta[0], theta[1]), "depth": rel.Normal(theta[2], theta[3])}
    return rel.Problem(rel.problems.get("cantilever").problem.g, inputs)


def cantilever_exact(theta):
    def given_depth(v):
        capacity = 2 * 2.6e4 * (theta[2] + theta[3] * v) ** 3 / (3 * 325 * 6**3)
        return stats.norm.pdf(v) * stats.norm.sf(capacity, theta[0], theta[1])

    return np.log(integrate.quad(given_depth, -9, 0, epsabs=0, epsrel=1e-12)[0])


def weighted(theta):
    """A weight for each of 1000 terms in 10 inputs, which g closes over."""
    weights = theta.reshape(100, 10)
    return rel.Problem(lambda u: 4 - jnp.sum(weights @ u), rel.Normal(0.0, 1.0, shape=10))


def weighted_exact(theta):
    return stats.norm.logsf(4 / np.linalg.norm(theta.reshape(100, 10).sum(axis=0)))


CASES = {
    "linear, d = 100": (linear, linear_exact, [4.0, 0.0, 1.0]),
    "lognormal R − S": (lognormals, lognormals_exact, [5.0, 0.1, 2.0, 0.2, 0.0]),
    "cantilever": (cantilever, cantilever_exact, [1e-3, 2e-4, 0.3, 0.03]),
    "1000 weights": (weighted, weighted_exact, np.full(1000, 0.1**0.5 / 100)),
}
METHODS = {
    "subset_simulation": {"n_samples": 10_000},
    "sis": {"n_samples": 10_000},
    "importance_sampling": {"n_samples": 10_000},
    "monte_carlo": {"n_samples": 50_000_000},
}


def exact_gradient(exact, theta):
    steps = np.diag(1e-5 * np.where(theta == 0, 1, theta))
    return np.array([(exact(theta + h) - exact(theta - h)) / (2 * h.sum()) for h in steps])


def seconds(function, *arguments):
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def measure(method, case, n_runs):
    build, exact, theta = CASES[case]
    theta = np.array(theta)

    def log_pf(theta, key):
        return getattr(rel, method)(key, build(theta), **METHODS[method]).log_pf

    value, both = jax.jit(log_pf), jax.jit(jax.value_and_grad(log_pf))
    keys = list(jax.random.split(jax.random.key(SEED), n_runs))
    ratios = np.array([both(theta, key)[1] for key in keys]) / exact_gradient(exact, theta)
    value(theta, keys[0])
    times = np.array(
        [[seconds(f, theta, key) for f in (value, both)] for key in keys[: n_runs // 8]]
    )
    bias, scatter = ratios.mean(axis=0) - 1, ratios.std(axis=0, ddof=1)
    worst = np.argmax(np.abs(bias))
    return [
        f"{bias[worst]:+.1%} ± {scatter[worst] / n_runs**0.5:.1%}",
        f"{scatter.max():.1%}",
        f"{1e3 * np.median(times[:, 0]):.3g}",
        f"{np.median(times[:, 1] / times[:, 0]):.2f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    print(describe_machine())
    print_header("Method", "Problem", "Parameters", "Bias", "Scatter", "Value, ms", "Time ratio")
    for method in arguments.methods:
        is_plain = method == "monte_carlo"
        for case in ["lognormal R − S"] if is_plain else CASES:
            figures = measure(method, case, arguments.runs // (5 if is_plain else 1))
            print_row([method, case, len(CASES[case][2]), *figures])
