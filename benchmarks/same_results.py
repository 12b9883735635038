"""Whether this checkout gives the same results as another, for the same keys.

It is for changes that should move no number. Each checkout runs the cases in a process of its own.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel
from common import print_header, print_row

KEY = jax.random.key(2024)
INPUTS = {
    "R": rel.LogNormal(mean=9.0, cov=0.1),
    "S": rel.Gumbel(mean=4.0, cov=0.15),
    "e": rel.Normal(0.0, 0.2),
}


def margin(x):
    return x["R"] - x["S"] + x["e"]


def crashing(x):
    return jnp.where(jnp.sin(1e3 * x["e"]) > 0.98, jnp.nan, margin(x))


def crashing_in_numpy(x):
    return np.where(np.sin(1e3 * x["e"]) > 0.98, np.nan, margin(x))


PROBLEMS = {
    "a system": rel.Problem(rel.Series({"a": margin, "b": lambda x: 0.7 + x["e"]}), INPUTS),
    "NaNs, discrete": rel.Problem(crashing, INPUTS | {"S": rel.from_scipy(stats.poisson(1.5))}),
    "black box, skipped NaNs": rel.Problem(
        rel.BlackBox(crashing_in_numpy, vectorized=True), INPUTS, on_nan="skip"
    ),
}
METHODS = {
    "monte_carlo": partial(rel.monte_carlo, KEY, n_samples=50_001),
    "subset_simulation": partial(rel.subset_simulation, KEY, n_samples=1000),
    "sis": partial(rel.sis, KEY, n_samples=1000),
    "susi": partial(rel.susi, KEY, variable="R", n_samples=500, max_calls=9000),
    "robust_susi": partial(rel.robust_susi, KEY, n_samples=500),
    "parameter_state": partial(rel.parameter_state, KEY, demand=0.5, n_samples=500),
    "importance_sampling": partial(rel.importance_sampling, KEY),
    "estimate": partial(rel.estimate, KEY),
    "sorm": rel.sorm,
}


def with_derivative(method):
    def log_pf(mean):
        problem = rel.Problem(margin, INPUTS | {"e": rel.Normal(mean, 0.2)})
        return method(problem).log_pf

    return jax.value_and_grad(log_pf)(0.0)


def cases():
    for method_name, method in METHODS.items():
        for problem_name, problem in PROBLEMS.items():
            yield (method_name, problem_name), partial(method, problem)
    for name in ("monte_carlo", "subset_simulation", "importance_sampling"):
        yield (name, "derivative"), partial(with_derivative, METHODS[name])
    yield ("form", "derivative"), partial(with_derivative, rel.form)
    large = rel.problems.get("linear").problem
    yield (
        ("subset_simulation", "shared out"),
        partial(rel.subset_simulation, KEY, large, n_samples=1e5),
    )
    pooled = partial(rel.replicate, KEY, rel.subset_simulation, n_runs=6, runs_per_batch=3)
    yield ("replicate", "a system"), partial(pooled, PROBLEMS["a system"], n_samples=1000)


def numbers_of(output):
    """By name, all that a user can read off a result."""
    if not isinstance(output, rel.Result):
        return {"value and derivative": np.asarray(output)}
    names = [name for name in dir(output) if not name.startswith("_")]
    values = {name: getattr(output, name) for name in names}
    values |= {"interval": output.interval(), "worst": output.worst_case_interval()}
    return {
        name + jax.tree_util.keystr(path): np.asarray(leaf)
        for name, value in values.items()
        if name not in ("runs", "parts")
        for path, leaf in jax.tree.leaves_with_path(value)
        if np.asarray(leaf).dtype.kind in "biuf"
    }


def started(checkout, path):
    environment = os.environ | {"PYTHONPATH": f"{checkout}{os.pathsep}{checkout / 'kernels'}"}
    return subprocess.Popen([sys.executable, __file__, "--write", path], env=environment)


def compare(other, this):
    print_header("Method", "Case", "Arrays", "That differ")
    for case, before in other.items():
        differing = [
            name
            for name, value in before.items()
            if not np.array_equal(value, this[case].get(name), equal_nan=True)
        ]
        print_row([*case, len(before), ", ".join(differing) or "none"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--write", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.write:
        warnings.simplefilter("ignore", rel.ReliabilityWarning)
        found = {case: numbers_of(call()) for case, call in cases()}
        arguments.other.write_bytes(pickle.dumps(found))
    else:
        checkouts = arguments.other.resolve(), Path(__file__).resolve().parent.parent
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in ("other", "this")]
            for process in list(map(started, checkouts, paths)):
                process.wait()
            compare(*(pickle.loads(path.read_bytes()) for path in paths))
