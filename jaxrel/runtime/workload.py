"""What a program's operations say about how to share it out."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxrel.model.batched import FEWEST_FOR_TABLES, BatchedModel
from jaxrel.model.problem import Problem, has_black_box
from jaxrel.tracing import jaxprs
from jaxrel_kernels.batching import on_cpu

_LINEAR_ALGEBRA = {name.removesuffix("_p") for name in dir(lax.linalg) if name.endswith("_p")}


class Workload(NamedTuple):
    """Of the map from standard normal space, and g."""

    numbers: float  # computed for each point
    must_run_alone: bool


def workload_of(problem: Problem) -> Workload:
    """Remembered for each program."""
    if has_black_box(problem):
        return Workload(math.inf, True)
    leaves, structure = jax.tree.flatten(problem)
    return _workload(structure, tuple(map(jax.typeof, leaves)))


@functools.lru_cache(maxsize=256)
def _workload(structure: Any, leaves: tuple[Any, ...]) -> Workload:
    def evaluate(points: Array, problem: Problem) -> Any:
        return BatchedModel(problem).evaluate(points)

    problem = structure.unflatten(leaves)
    points = jax.ShapeDtypeStruct((FEWEST_FOR_TABLES, problem.dimension), jnp.result_type(float))
    program = jax.make_jaxpr(evaluate)(points, problem).jaxpr
    return Workload(_work_on_points(program) / FEWEST_FOR_TABLES, must_run_alone(program))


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
    arrays = (x.aval for _, step in jaxprs.equations(program) for x in step.outvars)
    return max(x.size * x.dtype.itemsize for x in arrays if hasattr(x, "dtype"))
