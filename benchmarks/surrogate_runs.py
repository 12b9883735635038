"""Repeated runs of a method that loops in Python, and what they amount to."""

import argparse
import json
import multiprocessing
import os
import time
import warnings
from collections.abc import Iterator
from multiprocessing.pool import Pool
from pathlib import Path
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


Job = tuple[Case, int]  # with a seed
Row = tuple[float, ...]  # of `Runs`


class Runs(NamedTuple):
    """One entry for each run."""

    ratio: np.ndarray  # pf over the reference
    calls: np.ndarray
    covers: np.ndarray
    ok: np.ndarray
    cov: np.ndarray
    seconds: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """A run without an estimate is 100% off."""
        return np.nan_to_num(self.ratio) - 1

    @property
    def is_wrong_and_ok(self) -> np.ndarray:
        """Off by a factor of 2 or more."""
        return (self.ok > 0) & ~((self.ratio > 0.5) & (self.ratio < 2))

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
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="0 for tuning")
    parser.add_argument("--keep", type=Path, help="a file of finished runs, to go on from")
    arguments = parser.parse_args()
    chosen = [x for x in cases if any(part in f"{x.method} {x.label}" for part in arguments.only)]
    jobs = [
        [(case, arguments.first_seed + i) for i in range(arguments.runs or case.n_runs)]
        for case in chosen
    ]
    finished = _FinishedRuns(arguments.keep)
    print(describe_machine())
    with _one_worker_for_each_core() as pool:
        fresh = pool.imap(_run, [job for own in jobs for job in own if job not in finished])
        for case, own in zip(chosen, jobs, strict=True):
            rows = [finished[x] if x in finished else finished.add(x, next(fresh)) for x in own]
            yield case, Runs(*np.array(rows).T)


class _FinishedRuns:
    """Some tables take hours. The file is for one version of the code."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path and path.exists() else []
        self._rows = dict(map(json.loads, lines))

    def __contains__(self, job: Job) -> bool:
        return _name_of(job) in self._rows

    def __getitem__(self, job: Job) -> Row:
        return self._rows[_name_of(job)]

    def add(self, job: Job, row: Row) -> Row:
        if self._path:
            with self._path.open("a") as file:
                print(json.dumps([_name_of(job), row]), file=file)
        return row


def _name_of(job: Job) -> str:
    case, seed = job
    options = {name: getattr(value, "__name__", value) for name, value in case.options}
    return f"{case.method} {case.problem} {case.parameters} {options} {case.is_bent} {seed}"


def _one_worker_for_each_core() -> Pool:
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    cores = sorted(os.sched_getaffinity(0))
    context = multiprocessing.get_context("spawn")
    free_cores = context.Queue()
    for core in cores:
        free_cores.put(core)
    return context.Pool(len(cores), _take_a_core, (free_cores,))


def _take_a_core(free_cores: Any) -> None:
    os.sched_setaffinity(0, {free_cores.get()})


_built: dict[str, Any] = {}


def _run(job: Job) -> Row:
    import jax

    import jaxrel as rel

    case, seed = job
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
    found = result.n_calls, low <= truth <= high, result.ok, result.cov
    return pf / truth, *map(float, found), seconds
