"""Many independent runs of a method."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.methods.learning.experiment import NeedsPython
from jaxrel.methods.progress import ProgressBar
from jaxrel.model.problem import Problem, as_it_stands, has_black_box
from jaxrel.results.pooled import PooledResult, pool
from jaxrel.results.result import Result, warn_unless_ok, with_precision_kept
from jaxrel.results.status import ReliabilityWarning
from jaxrel.studies.lanes import as_result, run_in_lanes
from jaxrel_kernels.noise import key_of, stream_of, substream


def replicate(
    key: Array,
    method: Callable[..., Result],
    problem: Problem,
    *,
    n_runs: int = 100,
    runs_per_batch: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> PooledResult:
    """Run `method(key, problem, **options)` `n_runs` times, and pool the estimates.

    The pooled pf is the mean of the runs, and its error comes from their scatter.

    Args:
        key: a JAX key. Each run gets its own key from it, whatever `n_runs` is.
        method: a method such as `rel.subset_simulation`.
        problem: the problem.
        n_runs: the number of runs, at least 2.
        runs_per_batch: how many runs go side by side. By default, what suits the device. It
            changes results by rounding only.
        progress: whether to show a bar. By default, on long studies in a terminal or notebook.
        **options: passed to `method`.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 4 - u, rel.Normal(0.0, 1.0))
        >>> study = rel.replicate(jax.random.key(0), rel.subset_simulation, problem, n_runs=50)
        >>> print(f"{study.beta:.1f}", study.runs.pf.shape)
        4.0 (50,)
    """
    result = pooled_runs(
        key,
        method,
        problem,
        n_runs,
        runs_per_batch=runs_per_batch,
        progress=progress,
        options=options,
    )
    warn_unless_ok(result, stacklevel=2)
    return result


def pooled_runs(
    key: Array,
    method: Callable[..., Result],
    problem: Problem,
    n_runs: int,
    *,
    runs_per_batch: int | None = None,
    progress: bool | None,
    options: dict[str, Any],
) -> PooledResult:
    """`replicate`, without a warning."""
    key = checks.random_key(key)
    if not callable(method):
        raise TypeError(f"method must be a function such as rel.subset_simulation; got {method!r}.")
    problem, n_runs = as_it_stands(problem), checks.whole_number("n_runs", n_runs, 2, 2**30)
    if runs_per_batch is not None:
        runs_per_batch = checks.whole_number("runs_per_batch", runs_per_batch, 1)
    with ProgressBar("run", progress) as bar:
        result = None
        if not has_black_box(problem):
            try:
                result = run_in_lanes(key, method, options, problem, n_runs, runs_per_batch, bar)
            except NeedsPython:
                if checks.in_trace((key, problem)):
                    raise
        if result is None:
            if progress is False and "progress" in inspect.signature(method).parameters:
                options["progress"] = False
            result = _one_by_one(key, partial(method, **options), problem, n_runs, bar)
    return result


def _one_by_one(
    key: Array, run: Callable[..., Result], problem: Problem, n_runs: int, bar: ProgressBar
) -> PooledResult:
    stream, results = stream_of(key), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The pool speaks for its runs.
        for index in range(n_runs):
            results.append(as_result(run(key_of(substream(stream, index, 0)), problem)))
            if bar.is_due(ending=index + 1 == n_runs):
                bar.show(index + 1, n_runs)
    with jax.enable_x64(True):
        pooled = pool(jax.tree.map(_stacked, *results))
    return with_precision_kept(pooled)


def _stacked(*leaves: Any) -> np.ndarray:
    """One field of all runs. Designs and histories differ in length, and are filled up with NaN."""
    shape = np.max([np.shape(leaf) for leaf in leaves], axis=0).astype(int)

    def filled(leaf: np.ndarray) -> np.ndarray:
        if leaf.shape == tuple(shape):
            return leaf
        missing = [(0, size) for size in shape - leaf.shape]
        return np.pad(leaf, missing, constant_values=np.nan if leaf.dtype.kind == "f" else 0)

    return np.stack([filled(np.asarray(leaf)) for leaf in leaves])
