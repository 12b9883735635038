"""Tracing a function as it is now, whatever JAX remembers of it.

JAX remembers two things by identity, and would go on using them after an edit: its own copy of a
NumPy array, and the trace of a function that was given to `jit`, `scan`, `cond` and the like.
"""

import dataclasses
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel import checks
from jaxrel.tracing import jaxprs

# JAX keeps what was traced under each value of this for good. So its caches are emptied when they
# hold half a gigabyte of it, by when tracing has cost about as much as compiling again will.
_edition = jax.make_user_context(None)
_MOST_KEPT_EQUATIONS = 25_000
_BYTES_AN_EQUATION = 20_000  # with the traces that were made on the way to it

_editions = itertools.count()
_n_kept_equations = 0


@dataclasses.dataclass(frozen=True)
class Traced:
    """A jaxpr whose first arguments are the `constants`, and the shapes of what it returns."""

    jaxpr: Any
    constants: list[Any]
    output: Any


def traced_afresh(function: Callable[..., Any], types: list[Any]) -> Traced:
    """`function` of arrays of these types. NumPy constants are copies that JAX has never seen."""
    traced, was_remembered = _traced(function, types)
    if not (was_remembered or _made_outside(traced)):
        return traced
    again = _traced(function, types)[0]
    if _made_outside(again).isdisjoint(_made_outside(traced)):
        return again
    _make_room_for(again)
    with _edition(next(_editions)):
        return _traced(function, types)[0]


def traced_once(function: Callable[..., Any], types: list[Any]) -> Traced:
    """The same, but what the function has compiled with `jit` is taken as JAX remembers it."""
    return _traced(function, types)[0]


def _traced(function: Callable[..., Any], types: list[Any]) -> tuple[Traced, bool]:
    """And whether JAX's copy of some NumPy array may be older than this trace."""
    # A new function each time, or the trace itself would be remembered.
    closed, output = jax.make_jaxpr(lambda *arrays: function(*arrays), return_shape=True)(*types)
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.consts]
    jaxpr = closed.jaxpr
    if constants:
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    traced = Traced(jaxpr, constants, output)
    copies = [weakref.ref(x) for x in closed.consts if isinstance(x, np.ndarray)]
    _forget([*closed.consts, *jaxprs.constants_inside(closed.jaxpr)])
    del closed
    return traced, any(copy() is not None for copy in copies)


def _forget(constants: list[Any]) -> None:
    """Make JAX convert these arrays anew when it next meets their originals.

    It hands out the same copy, in the old precision too, for as long as anything holds that copy.
    It learns of the copy's end through a weak reference, so we tell it the same way.
    """
    for copy in constants:
        if isinstance(copy, np.ndarray) and type(copy).__module__.startswith("jax."):
            for reference in weakref.getweakrefs(copy):
                if reference.__callback__ is not None:
                    reference.__callback__(reference)


def _made_outside(traced: Traced) -> set[int]:
    """Identifies the operations within others' functions. Those that JAX remembers recur."""
    return {
        id(step.source_info)
        for _, equation in jaxprs.equations(traced.jaxpr)
        for inner in jaxprs.inner_jaxprs(equation)
        if not jaxprs.is_beyond_edits(inner)
        for step in inner.eqns
    }


def _make_room_for(traced: Traced) -> None:
    global _n_kept_equations
    inside = (x for x in jaxprs.constants_inside(traced.jaxpr) if hasattr(x, "size"))
    n_bytes = sum(x.size * x.dtype.itemsize for x in inside)
    n_bytes += sum(x.nbytes for x in traced.constants if isinstance(x, np.ndarray))
    n_equations = sum(1 for _ in jaxprs.equations(traced.jaxpr))
    _n_kept_equations += n_equations + n_bytes // _BYTES_AN_EQUATION
    if _n_kept_equations > _MOST_KEPT_EQUATIONS and not checks.in_trace(()):
        _n_kept_equations = 0
        jax.clear_caches()
