"""The plate's reference probability, by line sampling along the direction of the design point.

It shares no sampler with the library. Each line is searched for its one crossing of g = 0, and
contributes the exact normal tail beyond it.
"""

import argparse
import time

import jax
import numpy as np
from scipy import optimize, special

import jaxrel as rel
from common import describe_machine

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=1000)
    parser.add_argument("--sser", action="store_true", help="the plate of the SSER paper")
    arguments = parser.parse_args()
    n_lines = arguments.lines
    jax.config.update("jax_enable_x64", True)
    variant = {"sser": True, "max_stress": 320.0} if arguments.sser else {}
    benchmark = rel.problems.get("plate", **variant)
    problem, seconds = benchmark.problem, []
    to_physical = jax.jit(rel.Problem.from_normal)
    on_device = jax.device_put(problem)

    def g(u: np.ndarray) -> float:
        x, start = jax.device_get(to_physical(on_device, u)), time.perf_counter()
        value = problem.g(x)
        seconds.append(time.perf_counter() - start)
        return value

    def distance_to_failure(start: np.ndarray, direction: np.ndarray, guess: float) -> float:
        return optimize.newton(lambda t: g(start + t * direction), guess, x1=guess + 0.1, tol=1e-4)

    origin = design_point = np.zeros(problem.dimension)
    for _ in range(2):
        gradient = optimize.approx_fprime(design_point, g, 1e-3)
        direction = -gradient / np.linalg.norm(gradient)
        beta = distance_to_failure(origin, direction, 4.0)
        design_point = beta * direction

    starts = np.random.default_rng(0).standard_normal((n_lines, problem.dimension))
    starts -= np.outer(starts @ direction, direction)
    tails = special.ndtr([-distance_to_failure(start, direction, beta) for start in starts])
    pf, error = tails.mean(), tails.std(ddof=1) / n_lines**0.5
    print(describe_machine())
    print(
        f"pf = {pf:.3e} ± {error:.2g} (CoV {error / pf:.2%}); stored: {benchmark.reference_pf:.3e}"
    )
    print(f"first-order estimate {special.ndtr(-beta):.4g}")
    print(f"the field's terms hold {problem.inputs['E'].variance_share:.1%} of its variance")
    print(f"{len(seconds):,} solves, median {np.median(seconds) * 1e3:.1f} ms")
