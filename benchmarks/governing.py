"""α from each sampler beside FORM's, and Sobol indices beside quadrature."""

import argparse
import warnings
from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import jaxrel as rel
from common import describe_machine, print_header, print_row

Z = np.linspace(-9, 9, 1801)
MASSES = stats.norm.pdf(Z) * (Z[1] - Z[0])
LOAD = stats.gumbel_r(2.2, 0.25)
SAMPLERS = {
    "estimate": rel.estimate,
    "subset_simulation": rel.subset_simulation,
    "importance_sampling": rel.importance_sampling,
    "sis": rel.sis,
    "robust_susi": rel.robust_susi,
    "susi": rel.susi,
    "line_sampling": rel.line_sampling,
    "directional_sampling": rel.directional_sampling,
    "monte_carlo": partial(rel.monte_carlo, target_cov=0.03),
    "estimate, 100 calls": partial(rel.estimate, max_calls=100),
}


def indices_from(chances):
    """From P(failure | z) on the grid, with a row for each input."""
    pf = chances @ MASSES
    return (chances**2 @ MASSES - pf**2) / (pf * (1 - pf))


def plane(alphas, beta):
    alphas = np.array(alphas) / np.linalg.norm(alphas)
    problem = rel.Problem(lambda u: beta + u @ alphas, [rel.Normal(0.0, 1.0)] * len(alphas))
    scores = (-beta - alphas[:, None] * Z) / np.sqrt(1 - alphas[:, None] ** 2)
    return problem, 0, indices_from(special.ndtr(scores))


def member():
    inputs = {"R": rel.LogNormal(median=5.0, log_std=0.1), "S": rel.Gumbel(loc=2.2, scale=0.25)}
    loads = LOAD.isf(special.ndtr(-Z).clip(max=1 - 1e-16))
    chances = LOAD.sf(5 * np.exp(0.1 * Z)), special.ndtr(np.log(loads / 5) / 0.1)
    return rel.Problem(lambda R, S: R - S, inputs), "S", indices_from(np.array(chances))


def cases():
    return {
        "member": member(),
        "plane, d=10": plane([-9, 3, 2, -1, 1, 1, 0.5, 0, 0, 0], 3.5),
        "steel_column": (rel.problems.get("steel_column").problem, None, None),
        "short_column": (rel.problems.get("short_column").problem, None, None),
    }


def flat(by_input):
    return np.asarray(ravel_pytree(by_input)[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000, help="0 for tuning")
    parser.add_argument("--only", nargs="+", default=list(SAMPLERS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    print(describe_machine())
    print("A run's error is the largest over its inputs. Cells have the median and the largest.")
    problems = cases()
    print_header(
        "Method", *(f"α: {name}" for name in problems), "Sobol", "Within 2 errors", "Split"
    )
    for name in arguments.only:
        cells, sobol, covered, n_split = [], [], [], 0
        for problem, variable, exact in problems.values():
            if name == "susi" and variable is None:
                cells.append("")
                continue
            options = {"variable": variable} if name == "susi" else {}
            keys = map(jax.random.key, arguments.first_seed + np.arange(arguments.runs))
            runs = [SAMPLERS[name](key, problem, **options) for key in keys]
            truth = flat(rel.form(problem).alphas)
            cells.append(spread_of([np.abs(flat(run.alphas) - truth).max() for run in runs]))
            n_split += sum(len(run.regions) > 1 for run in runs)
            for run in runs if exact is not None else ():
                errors = np.abs(flat(run.sobol_indices) - exact)
                sobol.append(errors.max())
                covered.append((errors <= 2 * flat(run.sobol_errors))[exact.argmax()])
        print_row([name, *cells, spread_of(sobol), f"{np.mean(covered):.0%}", n_split])


def spread_of(errors):
    return f"{np.median(errors):.3f}, {np.max(errors):.3f}"


if __name__ == "__main__":
    main()
