"""A catalogue of benchmark problems with reference probabilities."""

import inspect as _inspect
from collections.abc import Callable as _Callable

from jaxrel import checks as _checks
from jaxrel.problems import analytic, engineering, structures
from jaxrel.problems.benchmark import Benchmark

__all__ = ["Benchmark", "get", "names"]

_ENTRIES: tuple[_Callable[..., Benchmark], ...] = (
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
_BUILDERS = {entry.__name__: entry for entry in _ENTRIES}


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(_BUILDERS)


def get(name: str, **parameters: float) -> Benchmark:
    """The catalogue's entry `name`, with any of its parameters changed.

    Example:
        >>> import jaxrel as rel
        >>> rel.problems.get("linear", d=10).problem.dimension
        10
    """
    build = _BUILDERS[_checks.one_of("name", name, _BUILDERS)]
    _checks.known_options(name, parameters, _inspect.signature(build).parameters)
    return build(**parameters)
