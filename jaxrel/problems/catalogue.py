"""The problems by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable

from jaxrel import checks
from jaxrel.problems import (
    analytic,
    bouc_wen,
    civil,
    concrete_beam,
    dynamics,
    engineering,
    frame,
    plate,
    structures,
)
from jaxrel.problems.benchmark import Benchmark

_ENTRIES: tuple[Callable[..., Benchmark], ...] = (
    engineering.borehole,
    bouc_wen.bouc_wen,
    structures.cantilever,
    concrete_beam.concrete_beam,
    concrete_beam.concrete_beam_bending,
    concrete_beam.concrete_beam_crushing,
    civil.cut_sets,
    analytic.exponential_concave,
    analytic.exponential_convex,
    dynamics.first_passage,
    civil.flood,
    analytic.four_branch,
    analytic.four_branch_rare,
    analytic.four_branch_uniform,
    frame.frame,
    analytic.gaussian_mixture,
    analytic.hat,
    analytic.hidden_branch,
    analytic.hypersphere,
    analytic.linear,
    structures.oscillator,
    dynamics.outcrossing,
    analytic.piecewise_linear,
    plate.plate,
    dynamics.pulse_oscillator,
    analytic.quadratic,
    analytic.quadratic_concave,
    civil.retaining_wall,
    civil.short_column,
    structures.slab,
    structures.slab_period,
    civil.steel_column,
    civil.stiffened_panel,
    engineering.transmission_line,
    structures.truss,
    engineering.wing_weight,
)
BUILDERS = {entry.__name__: entry for entry in _ENTRIES}


def names() -> list[str]:
    """List the names of the benchmark problems, which `get` accepts."""
    return list(BUILDERS)


def outline(name: str) -> tuple[int, float | None, str]:
    """An entry's dimension, reference and source."""
    if name == "plate":  # Building it takes seconds and scikit-fem.
        return plate.N_TERMS + 1, plate.REFERENCE_PF, plate.SOURCE
    benchmark = get(name)
    return benchmark.problem.dimension, benchmark.reference_pf, benchmark.source


def get(name: str, **parameters: float) -> Benchmark:
    """Build a benchmark problem, with its reference pf and its source.

    Args:
        name: One of `names()`.
        **parameters: Values for any of that problem's parameters. The command `jaxrel list` shows
            them.

    Examples:
        >>> import jaxrel as rel
        >>> rel.problems.get("linear", d=10).problem.dimension
        10
    """
    build = BUILDERS[checks.one_of("name", name, BUILDERS)]
    checks.known_options(name, parameters, inspect.signature(build).parameters)
    return build(**parameters)
