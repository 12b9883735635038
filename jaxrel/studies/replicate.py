"""Many independent runs of a method."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.compiling import notice
from jaxrel.model.precision import Examined, examined
from jaxrel.model.problem import Problem, checked_problem, has_black_box
from jaxrel.results.origin import Origin, with_origin
from jaxrel.results.pooled import PooledResult, pool
from jaxrel.results.result import Result, warn_unless_ok, with_precision_kept, with_precision_noted
from jaxrel.runtime.method import NeedsPython
from jaxrel.runtime.progress import ProgressBar
from jaxrel.runtime.tuning import without_nan_checks
from jaxrel.studies import identity
from jaxrel.studies.checkpoint import Checkpoint
from jaxrel.studies.collecting import Collection
from jaxrel.studies.naming import Point
from jaxrel.studies.processes import Team
from jaxrel.studies.runners import Compiled, OneByOne, is_settled


def replicate(
    key: Array,
    method: Callable[..., Result],
    problem: Problem,
    *,
    n_runs: int = 100,
    runs_per_batch: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> PooledResult:
    """Run a method many times and pool the estimates, for more precision or to test the method.

    The pooled pf is the mean of the runs, and its error comes from their scatter. The runs are
    spread over all devices, which changes results by rounding only.

    Args:
        key: A JAX random key. Each run gets its own key from it, whatever `n_runs` is.
        method: A function `method(key, problem, **options)`, such as `rel.subset_simulation`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        n_runs: The number of runs, at least 2.
        runs_per_batch: How many runs go side by side on a device. By default, what suits the device
            and its memory. It changes results by rounding only.
        checkpoint: The path of a file that keeps finished runs. The same call then goes on where it
            was stopped.
        distributed: Whether the processes of `jax.distributed` share the runs. Each must then make
            this call, and each gets the whole result.
        progress: Whether to show a progress bar. By default it appears on long studies in a
            terminal or notebook.
        **options: Options for `method`, such as `n_samples`.

    Examples:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 4 - u, rel.Normal(0.0, 1.0))
        >>> study = rel.replicate(jax.random.key(0), rel.subset_simulation, problem, n_runs=50)
        >>> print(f"{study.beta:.1f}", study.runs.pf.shape)
        4.0 (50,)
    """
    study = Study(key, method, options, n_runs, progress, runs_per_batch, checkpoint, distributed)
    result = study.of(problem)
    warn_unless_ok(result, stacklevel=2)
    return with_origin(
        result, Origin("replicate", {"method": method, "n_runs": n_runs, **options}, key)
    )


@dataclasses.dataclass
class Study:
    """The checked arguments of `replicate`, less the problem."""

    key: Array
    method: Callable[..., Result]
    options: dict[str, Any]
    n_runs: int
    progress: bool | None
    runs_per_batch: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    distributed: bool = False

    def __post_init__(self) -> None:
        self.key = checks.random_key(self.key)
        if not callable(self.method):
            raise TypeError(
                f"method must be a function such as rel.subset_simulation; got {self.method!r}."
            )
        self.n_runs = checks.whole_number("n_runs", self.n_runs, 2, 2**30)
        if self.runs_per_batch is not None:
            self.runs_per_batch = checks.whole_number("runs_per_batch", self.runs_per_batch, 1)
        if self.checkpoint is not None:
            self.checkpoint = checks.writable_path("checkpoint", self.checkpoint)
        self.distributed = checks.flag("distributed", self.distributed) and jax.process_count() > 1

    def of(
        self,
        problem: Problem,
        point: Point | None = None,
        problem_for: Callable[..., Problem] | None = None,
    ) -> PooledResult:
        """The pooled runs, without a warning.

        In a sweep, `point` names the problem, and compiled code builds it by any `problem_for`.
        """
        problem = checked_problem(problem)
        with without_nan_checks(), notice.one_call(self.progress):
            runner, model = self._runner(problem, point, problem_for)
            if model is None:
                return self._pooled(runner, problem, point)
            model.warn_if_widened(stacklevel=3)
            with model.precision():
                pooled = self._pooled(runner, problem, point)
            runs = with_precision_noted(pooled.runs, model)
            return with_precision_noted(dataclasses.replace(pooled, runs=runs), model)

    def _pooled(
        self, runner: Compiled | OneByOne, problem: Problem, point: Point | None
    ) -> PooledResult:
        if isinstance(runner, Compiled) and runner.is_traced:
            if self.checkpoint is not None:
                raise TypeError("checkpoint cannot be used under jax.jit, jax.vmap or jax.grad.")
            return pool(runner.all_in_a_trace(self.n_runs))

        team = Team()
        checkpoint = None
        with contextlib.ExitStack() as stack:
            if self.distributed or self.checkpoint is not None:
                description = identity.describe(self.key, self.method, self.options, problem)
                if self.distributed:
                    team = Team.for_study(description, self.n_runs)
                if self.checkpoint is not None and team.index == 0:
                    checkpoint = Checkpoint(Path(self.checkpoint), point)
                    stack.enter_context(contextlib.closing(checkpoint)).adopt(description)
            bar = stack.enter_context(ProgressBar("run", self.progress))
            runs = Collection(self.n_runs, team, checkpoint).completed(runner, bar)
        with jax.enable_x64(runs.log_pf.dtype == "float64"):
            pooled = pool(with_precision_kept(runs))  # so that they move to the device just once
        return with_precision_kept(pooled)

    def _runner(
        self, problem: Problem, point: Any, problem_for: Any
    ) -> tuple[Compiled | OneByOne, Examined | None]:
        """Runs that are made one by one examine the problem themselves."""
        run = partial(self.method, **self.options)
        if not has_black_box(problem):
            if problem_for:
                # With arrays for numbers, the points share the programs that examine them too.
                rebuild = partial(_of_arrays, problem_for, point)
                model = examined(rebuild(), self.key, rebuild=rebuild)
                compiled = partial(_at_point, run, problem_for)
                argument = point
            else:
                model = examined(problem, self.key)
                compiled = run
                argument = model.problem if is_settled(run) else problem
            try:
                with model.precision():
                    sizes = self.n_runs, self.runs_per_batch
                    return Compiled(compiled, self.key, argument, *sizes), model
            except NeedsPython:
                if checks.in_trace((self.key, model.problem)):
                    raise
        if self.progress is False and "progress" in inspect.signature(self.method).parameters:
            run = partial(run, progress=False)
        return OneByOne(run, self.key, problem), None


def _of_arrays(problem_for: Callable[..., Problem], point: Point) -> Problem:
    return problem_for(**jax.tree.map(jnp.asarray, point))


def _at_point(
    run: Callable[..., Result], problem_for: Callable[..., Problem], key: Array, point: Point
) -> Result:
    return run(key, problem_for(**point))
