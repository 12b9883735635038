"""Repeated runs of a method that loops in Python, and what they amount to."""

import argparse
import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from common import describe_machine

# Lower seeds are for tests and tuning.
FIRST_SEED = 1000


class Case(NamedTuple):
    """A method on a catalogue problem, beside its paper's figures."""

    method: str
    problem: str
    parameters: dict[str, Any]
    n_runs: int
    paper: str
    options: tuple[tuple[str, Any], ...] = ()
    is_bent: bool = False  # The method gets expm1(g), which fails where g does.

    @property
    def label(self) -> str:
        settings = [*self.parameters.items(), *self.options]
        return ", ".join([self.problem, *(f"{name}={value}" for name, value in settings)])


class Runs(NamedTuple):
    """One entry for each run."""

    ratio: np.ndarray  # pf over the reference
    beta_error: np.ndarray
    calls: np.ndarray
    covers: np.ndarray
    ok: np.ndarray
    cov: np.ndarray
    seconds: np.ndarray
    gigabytes: np.ndarray  # the process's peak so far

    @property
    def errors(self) -> np.ndarray:
        """A run without an estimate is 100% off."""
        return np.nan_to_num(self.ratio) - 1

    def bias(self) -> str:
        spread = self.errors.std(ddof=1) / np.sqrt(len(self.errors))
        return f"{self.errors.mean():+.1%} ± {spread:.1%}"

    def timing(self) -> str:
        return f"{np.median(self.seconds):.1f} ({self.seconds.max():.0f})"


def measure(cases: list[Case], description: str) -> Iterator[tuple[Case, Runs]]:
    """Parse the command line, and run the cases. Each core takes whole runs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, help="instead of each case's own number")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of 'method problem'")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    cores = sorted(os.sched_getaffinity(0))
    context = multiprocessing.get_context("spawn")
    free_cores = context.Queue()
    for core in cores:
        free_cores.put(core)
    print(describe_machine())
    with context.Pool(len(cores), _take_a_core, (free_cores,)) as pool:
        for case in cases:
            if any(part in f"{case.method} {case.label}" for part in arguments.only):
                jobs = [(case, FIRST_SEED + i) for i in range(arguments.runs or case.n_runs)]
                yield case, Runs(*np.array(pool.starmap(_run, jobs, chunksize=1)).T)


def _take_a_core(free_cores: Any) -> None:
    os.sched_setaffinity(0, {free_cores.get()})


_built: dict[str, Any] = {}


def _run(case: Case, seed: int) -> tuple[float, ...]:
    import jax
    from scipy.special import ndtri

    import jaxrel as rel

    name = f"{case.problem} {case.parameters}"
    if name not in _built:
        _built[name] = rel.problems.get(case.problem, **case.parameters)
    problem, truth = _built[name].problem, _built[name].reference_pf
    if case.is_bent:
        g = problem.g
        problem = rel.Problem(lambda x: jax.numpy.expm1(g(x)), problem.inputs)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rel.ReliabilityWarning)
        result = getattr(rel, case.method)(jax.random.key(seed), problem, **dict(case.options))
        pf = float(result.pf)
    seconds = time.perf_counter() - began
    low, high = result.interval(0.95)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    beta_error = ndtri(pf) / ndtri(truth) - 1
    found = result.n_calls, low <= truth <= high, result.ok, result.cov
    return pf / truth, beta_error, *map(float, found), seconds, peak
