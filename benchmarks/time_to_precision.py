"""Time to a CoV of 1% after compilation, against the NumPy baseline at its best N.

The baseline's CoV² · N comes from runs of N = 10,000, and its time for each sample is the least
over three sizes. Ours is the median time of a call with `target_cov=0.01`.
"""

import argparse
import time

import jax
import numpy as np
from scipy import special

import jaxrel as rel
import numpy_baseline
from common import describe_machine, print_header, print_row

TARGET = 0.01


def lognormal(u, mean, cov):
    variance = np.log1p(np.square(cov))
    return np.exp(np.log(mean) - variance / 2 + np.sqrt(variance) * u)


def truss(u):
    e1, e2, a1, a2 = lognormal(u[:, :4], [2.1e11, 2.1e11, 2e-3, 1e-3], 0.1).T
    scale = 7.5e3 * 6**0.5 / np.pi
    loads = 5e4 - scale * (np.euler_gamma + np.log(-special.log_ndtr(u[:, 4:])))
    chords, diagonals = loads @ [36, 100, 140, 140, 100, 36], loads @ [2, 6, 10, 10, 6, 2]
    return 0.12 - chords / (e1 * a1) - 2**0.5 * diagonals / (e2 * a2)


def oscillator(u):
    means, covs = (
        [1.5, 0.01, 1, 0.01, 0.05, 0.02, 27.5, 100],
        [0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1],
    )
    m_p, m_s, k_p, k_s, z_p, z_s, capacity, intensity = lognormal(u, means, covs).T
    w_p, w_s = np.sqrt(k_p / m_p), np.sqrt(k_s / m_s)
    w_a, z_a = (w_p + w_s) / 2, (z_p + z_s) / 2
    cubes = w_p * w_p * w_p, w_s * w_s * w_s
    coupling = z_p * z_s * (4 * z_a**2 + ((w_p - w_s) / w_a) ** 2) + m_s / m_p * z_a**2
    transfer = (z_p * cubes[0] + z_s * cubes[1]) * w_p / (4 * (w_a**2) ** 2)
    return capacity - 3 * k_s * np.sqrt(np.pi * intensity / (4 * cubes[1]) / coupling * transfer)


PROBLEMS = {
    "linear": numpy_baseline.linear,
    "four_branch": numpy_baseline.four_branch,
    "truss": truss,
    "oscillator": oscillator,
}


def timed(call):
    start = time.perf_counter()
    return float(call()), time.perf_counter() - start


def measure(name, n_turns):
    benchmark, random = rel.problems.get(name), np.random.default_rng(0)
    keys = iter(list(jax.random.split(jax.random.key(0), 2 + 20 * n_turns)))

    def baseline(n_samples):
        dimension = benchmark.problem.dimension
        return timed(
            lambda: numpy_baseline.subset_simulation(PROBLEMS[name], dimension, n_samples, random)
        )

    def ours(method):
        key = next(keys)
        return timed(lambda: method(key, benchmark.problem, target_cov=TARGET).pf)

    methods = rel.estimate, rel.importance_sampling
    contenders = dict.fromkeys(methods, (ours, 10))
    contenders |= {1000: (baseline, 20), 10_000: (baseline, 15), 100_000: (baseline, 1)}
    for method in methods:
        ours(method)
    rows = {label: [] for label in contenders}
    for _ in range(n_turns):
        for label, (run, count) in contenders.items():
            rows[label] += [run(label) for _ in range(count)]
    covs = {label: np.std(each, axis=0)[0] / benchmark.reference_pf for label, each in rows.items()}
    seconds = {label: np.median(each, axis=0)[1] for label, each in rows.items()}
    each_sample = min(seconds[n] / n for n in (1000, 10_000, 100_000))
    needed = each_sample * 10_000 * (covs[10_000] / TARGET) ** 2
    cells = [f"{1e3 * needed:,.0f}"]
    for method in methods:
        cells += [
            f"{1e3 * seconds[method]:.1f} ({covs[method]:.2%})",
            f"{needed / seconds[method]:.1f}",
        ]
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--turns", type=int, default=12)
    arguments = parser.parse_args()
    print(describe_machine())
    ours = [f"{name}, ms (true CoV)" for name in ("estimate", "importance_sampling")]
    print_header("Problem", "Baseline, ms", ours[0], "Ratio", ours[1], "Ratio")
    for name in arguments.problems:
        print_row([name, *measure(name, arguments.turns)])
