"""What a model's operations say about where to run it, and how to share it out."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxrel.model.problem import Problem
from jaxrel.tracing import jaxprs
from jaxrel_kernels.batching import on_cpu

_LINEAR_ALGEBRA = {name.removesuffix("_p") for name in dir(lax.linalg) if name.endswith("_p")}
# So many that an array which all points share counts for nothing beside their own.
_MANY_POINTS = 2**16

Evaluate = Callable[[Array, Problem], Any]


class Workload(NamedTuple):
    """Of the map from standard normal space, and g."""

    numbers: float  # computed for each point
    widest: float  # the numbers that the largest array holds for each point
    must_run_alone: bool


def measured(evaluate: Evaluate, problem: Problem) -> Workload:
    """Of `evaluate(points, problem)`. It is remembered for each program."""
    return _measured(evaluate, *_types_of(problem), on_cpu())


def lowers_for_cpu(evaluate: Evaluate, problem: Problem) -> bool:
    """Not if g holds a kernel that was written for an accelerator alone. It is remembered too."""
    return _lowers_for_cpu(evaluate, *_types_of(problem))


def _types_of(problem: Problem) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(problem)
    return structure, tuple(map(jax.typeof, leaves))


def _traced(evaluate: Evaluate, structure: Any, leaves: tuple[Any, ...]) -> jax.stages.Traced:
    problem = structure.unflatten(leaves)
    points = jax.ShapeDtypeStruct((_MANY_POINTS, problem.dimension), jnp.result_type(float))
    # A new function, so that JAX does not keep the trace.
    return jax.jit(lambda *arguments: evaluate(*arguments)).trace(points, problem)


@functools.lru_cache(maxsize=256)
def _measured(
    evaluate: Evaluate, structure: Any, leaves: tuple[Any, ...], is_on_cpu: bool
) -> Workload:
    program = _traced(evaluate, structure, leaves).jaxpr.jaxpr
    return Workload(
        numbers=_work_on_points(program) / _MANY_POINTS,
        widest=max(array.size for array in _arrays_in(program)) / _MANY_POINTS,
        must_run_alone=must_run_alone(program),
    )


@functools.lru_cache(maxsize=256)
def _lowers_for_cpu(evaluate: Evaluate, structure: Any, leaves: tuple[Any, ...]) -> bool:
    try:
        _traced(evaluate, structure, leaves).lower(lowering_platforms=("cpu",))
    except (NotImplementedError, ValueError):
        return False
    return True


def _work_on_points(program: Any) -> float:
    """Without what a run does once, such as solving for parameters, and the tables' fallback."""
    from_points = {program.invars[0]}
    work = 0.0
    for step in program.eqns:
        if from_points.isdisjoint(x for x in step.invars if not isinstance(x, Literal)):
            continue
        from_points.update(step.outvars)
        if step.primitive.name == "cond":
            work += min(map(jaxprs.work_of, step.params["branches"]))
        else:
            work += jaxprs.work_of(program.replace(eqns=[step]))
    return work


@functools.lru_cache(maxsize=64)
def must_run_alone(program: Any, is_vmapped: bool = False) -> bool:
    """Whether a jaxpr holds something that is unsafe in several workers at once.

    On a CPU, jaxlib's batched LAPACK calls wait on XLA's thread pool from inside it, so one in each
    worker is a deadlock. And a user's callback or foreign function need not be thread-safe.
    """

    def is_unsafe(step: Any) -> bool:
        name = step.primitive.name
        if name in _LINEAR_ALGEBRA:
            return on_cpu() and (is_vmapped or any(x.aval.ndim > 2 for x in step.invars))
        return jaxprs.calls_out(step)

    return any(is_unsafe(step) for _, step in jaxprs.equations(program))


@functools.lru_cache(maxsize=64)
def largest_array(program: Any) -> int:
    """The bytes of the largest array that a jaxpr makes."""
    return max(array.size * array.dtype.itemsize for array in _arrays_in(program))


def _arrays_in(program: Any) -> list[Any]:
    made = (x.aval for _, step in jaxprs.equations(program) for x in step.outvars)
    return [each for each in made if hasattr(each, "dtype")]
