"""A jaxpr that no later edit can reach.

JAX does not copy a NumPy array that already has the type it needs. So a literal, or a constant of
a function that the user has jitted, may be a view of the user's own array.
"""

import copy
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxrel.tracing import jaxprs


def with_own_arrays(jaxpr: Any) -> Any:
    """The same jaxpr, with copies of the NumPy arrays in it and in the jaxprs within it."""
    # A function that is called twice must stay one function, or it would be compiled twice.
    done: dict[int, Any] = {}

    def of_jaxpr(jaxpr: Any) -> Any:
        if id(jaxpr) not in done:
            holds_arrays = any(isinstance(x, np.ndarray) for x in _constants_of(jaxpr))
            done[id(jaxpr)] = rebuilt(jaxpr) if holds_arrays else jaxpr
        return done[id(jaxpr)]

    def rebuilt(jaxpr: Any) -> Any:
        bare = getattr(jaxpr, "jaxpr", jaxpr)
        copied = bare.replace(
            eqns=list(map(of_equation, bare.eqns)),
            outvars=list(map(_of_atom, bare.outvars)),
            debug_info=bare.debug_info,
        )
        if not hasattr(jaxpr, "consts"):
            return copied
        return jaxpr.replace(jaxpr=copied, consts=list(map(_of_constant, jaxpr.consts)))

    def of_equation(equation: JaxprEqn) -> JaxprEqn:
        if not _calls_library(equation):
            equation = jaxprs.with_inner_jaxprs(equation, of_jaxpr)
        return equation.replace(invars=list(map(_of_atom, equation.invars)))

    return of_jaxpr(jaxpr)


def _constants_of(jaxpr: Any) -> list[Any]:
    return [*getattr(jaxpr, "consts", ()), *jaxprs.constants_inside(jaxpr)]


def _calls_library(equation: JaxprEqn) -> bool:
    """JAX keeps what it has made of such a function, which a copy would lose."""
    is_jitted = equation.primitive.name == "jit"
    return is_jitted and all(map(jaxprs.is_beyond_edits, jaxprs.inner_jaxprs(equation)))


def _of_atom(atom: Any) -> Any:
    is_array = isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
    return Literal(_of_constant(atom.val), atom.aval) if is_array else atom


def _of_constant(constant: Any) -> Any:
    # Unlike `np.array`, this keeps JAX's note of the array's type.
    return copy.deepcopy(constant) if isinstance(constant, np.ndarray) else constant
