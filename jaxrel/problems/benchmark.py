"""An entry of the catalogue."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from jaxrel.model.problem import Problem


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """An entry of the catalogue: a problem, with what is known of its answer.

    Attributes:
        problem: The `Problem`, which any method takes.
        reference_pf: Its failure probability, or None where these parameters have no reference.
        source: Where the problem comes from, and how the reference was found.
        reference_error: The standard error of `reference_pf`. It is 0 when that is exact.
    """

    problem: Problem
    reference_pf: float | None
    source: str
    reference_error: float = 0.0


def tabulated(
    problem: Problem, source: str, references: dict[float, tuple[float, float]], setting: float
) -> Benchmark:
    """An entry whose (reference, standard error) is known for a few settings only."""
    for known, (reference_pf, error) in references.items():
        if math.isclose(known, setting, rel_tol=1e-9):
            return Benchmark(problem, reference_pf, source, error)
    return Benchmark(problem, None, source)


def sampled(problem: Problem, source: str, *, pf: float, cov: float) -> Benchmark:
    """An entry whose reference is an estimate with this coefficient of variation."""
    return Benchmark(problem, pf, source, pf * cov)


def normal_cdf(u: float) -> float:
    """Φ(u) in float64, whatever JAX's precision."""
    return 0.5 * math.erfc(-u / math.sqrt(2))


def normal_average(function: Callable[[float], float], limit: float = 9.0) -> float:
    """The integral of φ(v) function(v) from −limit to limit."""
    from scipy.integrate import quad

    def weighted(v: float) -> float:
        return function(v) * math.exp(-v * v / 2) / math.sqrt(2 * math.pi)

    return quad(weighted, -limit, limit, epsabs=0, epsrel=1e-9, limit=400, points=[0])[0]
