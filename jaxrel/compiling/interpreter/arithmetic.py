"""Rules for the primitives that work number by number."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxrel.compiling.interpreter.routine import Function

Rule = Callable[[Any], Function | None]
"""From an equation. It gives None for settings that it does not cover."""

ARITHMETIC: dict[str, np.ufunc] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "neg": np.negative,
    "abs": np.absolute,
    "pow": np.power,
    **{
        name: getattr(np, name)
        for name in (
            *("exp", "expm1", "log", "log1p", "sqrt", "square", "sign", "floor", "ceil"),
            *("sin", "cos", "tan", "tanh", "nextafter"),
        )
    },
}
_TESTS = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "is_finite": np.isfinite,
}
_SPECIAL = {
    "erf": "erf",
    "erfc": "erfc",
    "erf_inv": "erfinv",
    "lgamma": "gammaln",
    "digamma": "psi",
}


def dtype_of(equation: Any) -> np.dtype:
    """Of its first result."""
    return equation.outvars[0].aval.dtype


def keeps_dtype(equation: Any) -> bool:
    """Whether all its operands have the type of its result."""
    return all(x.aval.dtype == dtype_of(equation) for x in equation.invars)


def _plainly(function: Function) -> Rule:
    return lambda equation: function if keeps_dtype(equation) else None


def _always(function: Function) -> Rule:
    return lambda equation: function


def _special(name: str, x: Any) -> Any:
    import scipy.special  # It takes a tenth of a second.

    return getattr(scipy.special, name)(x)


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


def _integer_quotient(x: Any, y: Any) -> Any:
    """Rounded toward zero. XLA sets all bits where y is 0."""
    return np.where(y == 0, ~np.zeros_like(y), (x - np.fmod(x, y)) // y)


def _integer_remainder(x: Any, y: Any) -> Any:
    return np.where(y == 0, x, np.fmod(x, y))


def _by_kind(for_floats: Function, for_integers: Function) -> Rule:
    return lambda equation: for_floats if dtype_of(equation).kind == "f" else for_integers


def _integer_power(exponent: int, x: Any) -> Any:
    if exponent < 0:
        return 1 / _integer_power(-exponent, x)
    if exponent < 2:
        return x if exponent else np.ones_like(x)
    even = np.square(_integer_power(exponent // 2, x))
    return even * x if exponent % 2 else even


def _shifted_as(kind: np.dtype, x: Any, bits: Any) -> Any:
    return np.right_shift(x.view(kind), bits.view(kind)).view(x.dtype)


def _shift_right(kind: str) -> Rule:
    """NumPy brings in zeros for unsigned integers, and the sign for signed ones."""

    def rule(equation: Any) -> Function:
        dtype = dtype_of(equation)
        if dtype.kind == kind:
            return np.right_shift
        return partial(_shifted_as, np.dtype(f"{kind}{dtype.itemsize}"))

    return rule


def _population_count(x: Any) -> Any:
    return np.bitwise_count(x.view(f"u{x.itemsize}")).astype(x.dtype)


def _converted(dtype: np.dtype, x: Any) -> Any:
    return x.astype(dtype)


def _saturated(dtype: np.dtype, x: Any) -> Any:
    """XLA takes a float that is out of range to the nearest integer, and NaN to 0."""
    limits = np.iinfo(dtype)
    is_above = x >= float(limits.max + 1)
    within = np.where(is_above | (x != x), 0, np.maximum(x, limits.min)).astype(dtype)
    return np.where(is_above, dtype.type(limits.max), within)


def _convert(equation: Any) -> Function:
    dtype = dtype_of(equation)
    is_rounded = equation.invars[0].aval.dtype.kind == "f" and dtype.kind in "iu"
    return partial(_saturated if is_rounded else _converted, dtype)


def _viewed(dtype: np.dtype, x: Any) -> Any:
    return x.view(dtype)


def _bitcast(equation: Any) -> Function | None:
    dtype = dtype_of(equation)
    has_same_size = dtype.itemsize == equation.invars[0].aval.dtype.itemsize
    return partial(_viewed, dtype) if has_same_size else None


def _chosen(which: Any, *cases: Any) -> Any:
    return cases[int(which)]


def _where(is_second: Any, first: Any, second: Any) -> Any:
    return np.where(is_second, second, first)


def _select(equation: Any) -> Function | None:
    which, *cases = (x.aval for x in equation.invars)
    if not which.shape:
        return _chosen
    return _where if len(cases) == 2 else None


def _round_away(x: Any) -> Any:
    whole = np.trunc(x)
    return np.where(np.abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def _round(equation: Any) -> Function:
    is_to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return np.rint if is_to_even else _round_away


def ordered(x: Any) -> Any:
    """Integers in the order that XLA gives to all floats: −NaN, …, −0, 0, …, NaN."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _in_total_order(test: np.ufunc, x: Any, y: Any) -> Any:
    return test(ordered(x), ordered(y))


def _complex(real: Any, imaginary: Any) -> Any:
    pairs = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    pairs.real = real
    pairs.imag = imaginary
    return pairs


def _wrapped(implementation: str, words: Any) -> Any:
    return jax.random.wrap_key_data(words, impl=implementation)


def _wrap(equation: Any) -> Function | None:
    name = equation.params["impl"].name
    return partial(_wrapped, name) if name == "threefry2x32" else None


def _unwrapped(key: Any) -> Any:
    return np.asarray(jax.random.key_data(key))


RULES: dict[str, Rule] = {
    **{name: _plainly(function) for name, function in ARITHMETIC.items()},
    **{name: _always(function) for name, function in _TESTS.items()},
    **{name: _always(partial(_special, theirs)) for name, theirs in _SPECIAL.items()},
    "le_to": _always(partial(_in_total_order, np.less_equal)),
    "lt_to": _always(partial(_in_total_order, np.less)),
    "rsqrt": _always(_rsqrt),
    "clamp": _always(_clamp),
    "div": _by_kind(np.divide, _integer_quotient),
    "rem": _by_kind(np.fmod, _integer_remainder),
    "integer_pow": lambda equation: partial(_integer_power, equation.params["y"]),
    "shift_right_logical": _shift_right("u"),
    "shift_right_arithmetic": _shift_right("i"),
    "population_count": _always(_population_count),
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "select_n": _select,
    "round": _round,
    "complex": _always(_complex),
    "real": _always(np.real),
    "imag": _always(np.imag),
    "random_wrap": _wrap,
    "random_unwrap": _always(_unwrapped),
}
