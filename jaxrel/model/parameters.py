"""A problem as a function of the traced values in it, including those that its code closes over.

A custom derivative must get every traced value as an argument.
"""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.checks import is_traced
from jaxrel.inputs.vectors import Rosenblatt
from jaxrel.model.batched import Model
from jaxrel.model.problem import Problem

Rebuild = Callable[[Any], Any]

_MAX_REMEMBERED = 256
_self_contained: set[Any] = set()


def traced_parts(problem: Problem) -> tuple[Any, Callable[[Any], Problem]]:
    """The traced values in `problem`, and the function that builds it from such values."""
    if not _closes_over_tracers(problem):
        return _tracers_in(problem)
    inputs, limit_state = problem._inputs, problem._limit_state
    x = jax.eval_shape(inputs.from_normal, _point(inputs.dimension))
    sources = [_opened(source.function, x) for source in limit_state.sources]
    entries = [_opened_entry(entry) for entry in inputs.entries]
    parts = [*sources, *entries, _tracers_in(inputs.dependence)]
    builders, n_sources = [build for _, build in parts], len(sources)
    on_nan = problem.on_nan

    def rebuild(values: Any) -> Problem:
        *built, dependence = (build(own) for build, own in zip(builders, values, strict=True))
        new_inputs = dataclasses.replace(
            inputs, entries=tuple(built[n_sources:]), dependence=dependence
        )
        return Problem.tree_unflatten(
            (limit_state.with_functions(built[:n_sources]), on_nan), [new_inputs]
        )

    return [values for values, _ in parts], rebuild


def of_some_leaves(
    function: Callable[[Any], Any], tree: Any, positions: Iterable[int]
) -> tuple[dict[int, Any], Callable[[dict[int, Any]], Any]]:
    """These leaves of `tree`, and `function` of the tree as a function of them alone."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)

    def of_chosen(chosen: dict[int, Any]) -> Any:
        return function(structure.unflatten((dict(enumerate(leaves)) | chosen).values()))

    return {position: leaves[position] for position in positions}, of_chosen


def _closes_over_tracers(problem: Problem) -> bool:
    """Whether g, or a map of the inputs, reads a traced value."""
    structure = jax.tree.structure(problem)  # It changes with what g reads.
    if structure in _self_contained:
        return False
    program = jax.make_jaxpr(lambda own, u: Model(own).evaluate(u[None]))(
        problem, _point(problem.dimension)
    )
    if is_traced(program.consts):
        return True
    if len(_self_contained) >= _MAX_REMEMBERED:
        _self_contained.clear()
    _self_contained.add(structure)
    return False


def _point(dimension: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((dimension,), jnp.result_type(float))


def _tracers_in(tree: Any) -> tuple[list[Any], Rebuild]:
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    fixed = [None if is_traced(leaf) else leaf for leaf in leaves]

    def rebuild(values: list[Any]) -> Any:
        given = iter(values)
        return structure.unflatten([next(given) if leaf is None else leaf for leaf in fixed])

    return [leaf for leaf in leaves if is_traced(leaf)], rebuild


def _opened_entry(entry: Any) -> tuple[list[Any], Rebuild]:
    if not isinstance(entry, Rosenblatt):
        return _tracers_in(entry)
    values, build = _opened(entry.from_normal, _point(entry.dimension))
    return values, lambda own: Rosenblatt(build(own), entry.dimension, to_normal=entry._inverse)


def _opened(function: Callable[[Any], Any], argument: Any) -> tuple[list[Any], Rebuild]:
    """The tracers that `function` reads, and how to make it anew from others."""
    program, output = jax.make_jaxpr(
        lambda x: function(dict(x) if isinstance(x, OrderedDict) else x), return_shape=True
    )(argument)
    values, constants = _tracers_in(list(program.consts))
    evaluate = partial(_evaluated, program.jaxpr, jax.tree.structure(output))
    return values, lambda own: partial(evaluate, constants(own))


def _evaluated(program: Any, output: Any, constants: list[Any], x: Any) -> Any:
    leaves = jax.tree.leaves(OrderedDict(x) if isinstance(x, dict) else x)
    return output.unflatten(jax.core.eval_jaxpr(program, constants, *leaves))
