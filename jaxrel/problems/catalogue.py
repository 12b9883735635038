"""The problems by name."""

import inspect
from collections.abc import Callable

from jaxrel import checks
from jaxrel.problems import analytic, engineering, structures
from jaxrel.problems.benchmark import Benchmark

_ENTRIES: tuple[Callable[..., Benchmark], ...] = (
    engineering.borehole,
    structures.cantilever,
    analytic.exponential_concave,
    analytic.exponential_convex,
    analytic.four_branch,
    analytic.four_branch_rare,
    analytic.four_branch_uniform,
    analytic.gaussian_mixture,
    analytic.hat,
    analytic.hidden_branch,
    analytic.hypersphere,
    analytic.linear,
    structures.oscillator,
    analytic.piecewise_linear,
    analytic.quadratic,
    analytic.quadratic_concave,
    structures.slab,
    structures.slab_period,
    engineering.transmission_line,
    structures.truss,
    engineering.wing_weight,
)
BUILDERS = {entry.__name__: entry for entry in _ENTRIES}


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(BUILDERS)


def get(name: str, **parameters: float) -> Benchmark:
    """The catalogue's entry `name`, with any of its parameters changed.

    Example:
        >>> import jaxrel as rel
        >>> rel.problems.get("linear", d=10).problem.dimension
        10
    """
    build = BUILDERS[checks.one_of("name", name, BUILDERS)]
    checks.known_options(name, parameters, inspect.signature(build).parameters)
    return build(**parameters)
