"""A study at each point of a grid of a problem's parameters."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jax import Array

from jaxrel import checks, tables
from jaxrel.inputs.from_scipy import is_scipy
from jaxrel.results.pooled import PooledResult
from jaxrel.results.result import Result, warn_unless_ok
from jaxrel.runtime.progress import ProgressBar
from jaxrel.studies import grid
from jaxrel.studies.replicate import Study

_SHOWN = {"pf": ".3e", "cov": ".3g", "bias": "+.1%", "coverage": ".1%", "mean_calls": ",.0f"}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep(tables.Tabular):
    """The result of `sweep`: three lists, with an entry for each point of the grid.

    The last parameter varies fastest.

    Attributes:
        points: The parameters at each point, by name.
        studies: What `replicate` gives at each point.
        references: The true pf at each point of a catalogue problem, or None.
    """

    points: list[dict[str, Any]]
    studies: list[PooledResult]
    references: list[float | None]

    @property
    def ok(self) -> bool:
        """Whether every study is `ok`."""
        return all(study.ok for study in self.studies)

    def summary(
        self, reference: Callable[..., float] | None = None, level: float = 0.95
    ) -> list[dict[str, Any]]:
        """Rows for `pandas.DataFrame`: each point's parameters and `PooledResult.summary`.

        A parameter with the name of a column, such as `cov`, is called `parameter_cov`.

        Args:
            reference: A function of the parameters by name that gives the true pf. By default,
                `references` are used.
            level: The confidence level of the intervals whose coverage is counted.
        """
        if not (reference is None or callable(reference)):
            raise TypeError(f"reference must be a function of the parameters; got {reference!r}.")
        rows = []
        for point, study, known in zip(self.points, self.studies, self.references, strict=True):
            row = study.summary(reference(**point) if reference else known, level)
            rows.append({"parameter_" * (name in row) + name: x for name, x in point.items()} | row)
        return rows

    def _summary(self) -> tuple[str, tables.Rows]:
        has_truth = any(self.references)
        shown = [name for name in _SHOWN if has_truth or name not in ("bias", "coverage")]
        return "Sweep", [(*self.points[0], *shown, "status")] + [
            (
                *map(_shown, point.values()),
                *(format(row[x], _SHOWN[x]) for x in shown),
                row["status"],
            )
            for point, row in zip(self.points, self.summary(), strict=True)
        ]


def sweep(
    key: Array,
    method: Callable[..., Result],
    problem_for: Callable[..., Any],
    parameters: Mapping[str, Iterable[Any]],
    *,
    n_runs: int = 100,
    runs_per_batch: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Make a parameter study: `replicate` at every combination of the `parameters`.

    It compiles once where shapes allow. Every point gets the same key, so its study does not depend
    on the rest of the grid.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        method: A function `method(key, problem, **options)`, such as `rel.subset_simulation`.
        problem_for: A function that takes the parameters by name, and returns a `Problem` or a
            catalogue entry. It is called at every point before any run, and again just before each
            study.
        parameters: The values that each parameter takes, by name.
        n_runs: The number of runs at each point, at least 2.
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
        >>> def problem_for(capacity):
        ...     return rel.Problem(lambda u: capacity - u, rel.Normal(0.0, 1.0))
        >>> key, grid = jax.random.key(0), {"capacity": [3.0, 4.0]}
        >>> found = rel.sweep(key, rel.subset_simulation, problem_for, grid)
        >>> print(*(f"{study.beta:.1f}" for study in found.studies))
        3.0 4.0
    """
    quiet = False if progress else progress  # A forced bar counts points, and not their runs.
    study = Study(key, method, options, n_runs, quiet, runs_per_batch, checkpoint, distributed)
    if not callable(problem_for):
        raise TypeError(f"problem_for must be a function of the parameters; got {problem_for!r}.")
    if checks.in_trace(key):
        raise TypeError("sweep cannot run under jax.jit or jax.vmap. Use jax.vmap of replicate.")
    points = grid.points_of(parameters)
    if checkpoint is not None:
        grid.require_distinct_names(points)
    problems = grid.Problems(problem_for, points)
    studies = []
    references = []
    with ProgressBar("point", progress) as bar:
        for index, point in enumerate(points):
            with problems.at(index) as place:
                studies.append(study.of(place.problem, point, place.builder))
            references.append(place.reference_pf)
            if bar.is_due(ending=len(studies) == len(points)):
                bar.show(len(studies), len(points))
    warn_unless_ok(next((each for each in studies if not each.ok), studies[0]), stacklevel=2)
    return Sweep(points, studies, references)


def _shown(parameter: Any) -> str:
    """A frozen SciPy law would print as its address."""
    if not (is_scipy(parameter) and hasattr(parameter, "dist")):
        return str(parameter)
    given = [*map(str, parameter.args), *(f"{name}={x}" for name, x in parameter.kwds.items())]
    return f"{parameter.dist.name}({', '.join(given)})"
