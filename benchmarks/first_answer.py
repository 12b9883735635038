"""Time to the first answer: in a new process with an empty cache, again, and after an edit to g.

Times are multiples of T, the time of a process that imports JAX and compiles x + 1, which is
measured before each case. A process builds its problem, runs the method and prints the result.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxrel as rel
from common import describe_machine, print_header, print_row
from jaxrel.model.problem import has_black_box

UNIT = "import jax; jax.jit(lambda x: x + 1)(1.0)"
JOB = """
import sys, time, jax, jaxrel as rel
method, name, task = sys.argv[1:]
def run(problem):
    keys = [] if method == "form" else [jax.random.key(0)]
    return str(getattr(rel, method)(*keys, problem))
if name in ("three inputs", "no closed forms"):
    g = lambda x: x["R"] - x["G"] - x["Q"]
    inputs = {
        "R": rel.LogNormal(mean=10.0, cov=0.1),
        "G": rel.Weibull(mean=2.0, cov=0.1),
        "Q": rel.Gumbel(mean=2.0, cov=0.3),
    }
    if name == "no closed forms":
        inputs = {
            "R": rel.Truncated(rel.Normal(mean=10.0, cov=0.1), low=5.0),
            "G": rel.Beta(mean=2.0, cov=0.1, low=1.0, high=4.0),
            "Q": rel.Gamma(mean=2.0, cov=0.3),
        }
    problem = rel.Problem(g, inputs)
else:
    problem = rel.problems.get(name).problem
    g, inputs = problem.g, problem.inputs
if task.endswith(".sqlite"):
    problem = rel.Problem(rel.BlackBox(g, journal=task), inputs)
print(run(problem))
if task == "edit":
    from jaxrel.model.problem import inputs_of, with_inputs
    for shift in (0.011, 0.012, 0.013, 0.013, 0.013, 0.013):
        start = time.perf_counter()
        run(with_inputs(rel.Problem(lambda x: g(x) - shift, inputs), inputs_of(problem)))
        print(time.perf_counter() - start)
"""
CASES = [
    (method, name)
    for method in ("estimate", "subset_simulation", "form")
    for name in ("three inputs", "short_column", "no closed forms")
]


def timed(folder, *arguments):
    """The seconds that a process takes, and its lines of output."""
    environment = os.environ | {"JAXREL_CACHE": folder}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", *arguments], env=environment, text=True)
    return time.perf_counter() - start, output.splitlines()


def one_turn(method, name):
    with tempfile.TemporaryDirectory() as folder:
        unit = np.median([timed(folder, UNIT)[0] for _ in range(3)])
        cold, again = (timed(folder, JOB, method, name, "once")[0] for _ in range(2))
        later = np.array(timed(folder, JOB, method, name, "edit")[1][-6:], float)
    return unit, cold / unit, again / unit, np.median(later[:3]) / unit, np.median(later[3:])


def small_jobs(n_turns):
    columns = "T, s", "Empty cache", "The same again", "After an edit", "No edit, ms"
    print_header("Method", "Problem", *columns)
    for case in CASES:
        unit, cold, again, edited, repeated = np.median(
            [one_turn(*case) for _ in range(n_turns)], 0
        )
        ratios = f"{cold:.1f} T", f"{again:.1f} T", f"{edited:.2f} T"
        print_row([*case, f"{unit:.2f}", *ratios, f"{repeated * 1e3:.0f}"])


def replays():
    print_header("Method", "First run", "Replay of its journal")
    for method in ("active_kriging", "assis"):
        with tempfile.TemporaryDirectory() as folder:
            unit = np.median([timed(folder, UNIT)[0] for _ in range(3)])
            job = JOB, method, "three inputs", str(Path(folder, "calls.sqlite"))
            print_row([method, *(f"{timed(folder, *job)[0] / unit:.1f} T" for _ in range(2))])


def catalogue(names):
    print_header("Problem", "estimate, with an empty cache")
    for name in names or rel.problems.names():
        if not has_black_box(rel.problems.get(name).problem):
            with tempfile.TemporaryDirectory() as folder:
                unit = timed(folder, UNIT)[0]
                print_row([name, f"{timed(folder, JOB, 'estimate', name, 'once')[0] / unit:.1f} T"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "table", choices=["small", "replay", "catalogue"], nargs="?", default="small"
    )
    parser.add_argument("problems", nargs="*", help="of the catalogue; by default all")
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    # As pip does on installing. Otherwise PYTHONDONTWRITEBYTECODE makes each process do it.
    compileall.compile_dir(Path(rel.__file__).parent, quiet=1)
    print(describe_machine())
    if arguments.table == "small":
        small_jobs(arguments.turns)
    elif arguments.table == "replay":
        replays()
    else:
        catalogue(arguments.problems)
