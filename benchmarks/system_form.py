"""System FORM on linear systems whose pf is a one-dimensional integral, and on two real ones."""

import numpy as np
from scipy import optimize, special, stats

import jaxrel as rel
from common import describe_machine, print_header, print_row

Z = np.linspace(-12, 12, 8001)
# A system is (k, parts), and a component is its number.
SYSTEMS = {
    "series of 2": (1, [0, 1]),
    "series of 10": (1, range(10)),
    "parallel of 2": (2, [0, 1]),
    "parallel of 10": (10, range(10)),
    "3 out of 6": (3, range(6)),
    "5 out of 10": (5, range(10)),
    "series of parallels": (1, [(2, [0, 1]), (3, [2, 3, 4]), (2, [5, 6]), (3, [7, 8, 9])]),
    "three levels": (2, [(1, [0, (2, [1, 2]), 3]), (2, [4, 5, (1, [6, 7])]), (2, [8, 9])]),
}


def chance_of(system, chances):
    """Given the common factor, the components are independent."""
    if isinstance(system, int):
        return chances[system]
    k, parts = system
    counts = np.ones((1, len(Z)))
    for chance in (chance_of(part, chances) for part in parts):
        counts = np.pad(counts * (1 - chance), ((0, 1), (0, 0))) + np.pad(
            counts * chance, ((1, 0), (0, 0))
        )
    return counts[k:].sum(axis=0)


def exact_pf(system, loadings, betas):
    scores = (loadings[:, None] * Z - betas[:, None]) / np.sqrt(1 - loadings[:, None] ** 2)
    return np.trapezoid(stats.norm.pdf(Z) * chance_of(system, special.ndtr(scores)), Z)


def as_system(system):
    if isinstance(system, int):
        return lambda u, directions, betas: betas[system] - directions[system] @ u
    return rel.KOutOfN(system[0], [as_system(part) for part in system[1]])


def error_of(system, g, random, pf):
    """For random correlations, of which some are negative, and unequal components."""
    loadings = random.uniform(-0.3, 0.98, 10)
    offsets = random.uniform(-0.3, 0.3, 10)
    level = optimize.brentq(lambda x: exact_pf(system, loadings, x + offsets) / pf - 1, -3, 8)
    directions = np.column_stack([loadings, np.diag(np.sqrt(1 - loadings**2))])
    normals = rel.Normal(0.0, 1.0, shape=(11,))
    inputs = {"u": normals, "directions": directions, "betas": level + offsets}
    result = rel.form(rel.Problem(g, inputs))
    return float(result.pf) / pf - 1 if result.ok else np.nan


def main():
    print(describe_machine())
    print("Each cell is the error of the largest size among five random systems.")
    probabilities = 1e-3, 1e-6, 1e-9
    random = np.random.default_rng(1000)
    print_header("System", *(f"pf = {pf:.0e}" for pf in probabilities))
    for name, system in SYSTEMS.items():
        g = as_system(system)
        errors = [[error_of(system, g, random, pf) for _ in range(5)] for pf in probabilities]
        print_row([name, *(f"{own[np.argmax(np.abs(own))]:+.2%}" for own in errors)])
    print_header("Problem", "Error", "Calls", "Status")
    for name in ("cut_sets", "retaining_wall"):
        benchmark = rel.problems.get(name)
        result = rel.form(benchmark.problem)
        error = f"{result.pf / benchmark.reference_pf - 1:+.1%}"
        print_row([name, error, f"{result.n_calls:,}", rel.Status(int(result.status)).name])


if __name__ == "__main__":
    main()
