"""The NumPy function for each of JAX's common primitives."""

from typing import Any

import numpy as np

from jaxrel.compiling.interpreter import arithmetic, indexing, reductions, shapes
from jaxrel.compiling.interpreter.routine import Function

_RULES = arithmetic.RULES | reductions.RULES | indexing.RULES | shapes.RULES
_ON_ANY_TYPE = ("complex", "real", "imag", "random_wrap", "random_unwrap")
_REAL_TYPES = {np.dtype(code) for code in "?bBhHiIlLqQfd"}
_COMPLEX_TYPES = {np.dtype(code) for code in "FD"}


def function_for(equation: Any) -> Function | None:
    """What computes the same as XLA, but for rounding. None if we have nothing that does."""
    name = equation.primitive.name
    if name not in _RULES:
        return None
    dtypes = {x.aval.dtype for x in (*equation.invars, *equation.outvars)}
    moves_pairs = name in shapes.RULES and dtypes <= _COMPLEX_TYPES
    if dtypes <= _REAL_TYPES or name in _ON_ANY_TYPE or moves_pairs:
        return _RULES[name](equation)
    return None
