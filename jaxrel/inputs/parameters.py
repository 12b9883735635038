"""A distribution's parameters as they were given: checked, with a shape, and as a pytree."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.checks import is_traced
from jaxrel.inputs.labels import Labels, matched
from jaxrel.inputs.quantiles import QUANTILE, score_of, spelled_out
from jaxrel.inputs.signatures import explaining_misuse, users_stack_level

Shape = int | tuple[int, ...] | None
Parameter = ArrayLike | list[float]
POSITIVE = {
    "std",
    "cov",
    "log_std",
    "scale",
    "rate",
    "concentration",
    "alpha",
    "beta",
    "degrees_of_freedom",
}
# Few engineering inputs scatter more, and many are quoted in percent.
_LARGEST_USUAL_COV = 2.0
# A number with more digits than this was computed, and not typed.
_MOST_TYPED_DIGITS = 10


Family = TypeVar("Family", bound="Parametrised")


def as_float(value: object) -> Array:
    """`value` in the working precision."""
    return jnp.asarray(value, dtype=float)


def printed(value: object) -> str:
    """A parameter as it was typed, or to six digits if it was computed. Arrays round themselves."""
    is_number = isinstance(value, float | np.ndarray | Array) and not np.ndim(value)
    if not is_number or is_traced(value) or np.asarray(value).dtype.kind != "f":
        return str(value)
    number = float(str(value))  # by its text, so that a float32 gains no digits
    is_typed = float(f"{number:.{_MOST_TYPED_DIGITS}g}") == number
    return repr(number if is_typed else float(f"{number:.6g}"))


class Parametrised:
    """The part of a `Distribution` that knows nothing of probability."""

    _given: dict[str, Any]
    _shape: tuple[int, ...]
    # Of the parameters' last two axes, for a constructor that wraps this.
    _row_labels: Labels = None
    _labels: Labels = None

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = explaining_misuse(cls.__init__)  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self._shape

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name, as they were given."""
        return dict(self._given)

    def __repr__(self) -> str:
        parts = [f"{name}={printed(value)}" for name, value in self._given.items()]
        if self.shape:
            parts.append(f"shape={self.shape}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"Distributions are immutable: build a new one to change {name}.")
        super().__setattr__(name, value)

    def _broadcast(self, shape: tuple[int, ...]) -> Self:
        return self._unflatten((tuple(self._given), shape), self._given.values())

    def _aligned(self, parameter: object) -> Array:
        value = as_float(parameter)
        return value.reshape((1,) * (len(self.shape) - value.ndim) + value.shape)

    def _replaced(self, given: dict[str, Any]) -> Self:
        return self._unflatten((tuple(given), self.shape), given.values())

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[tuple[str, ...], tuple[int, ...]]]:
        leaves = [(jax.tree_util.GetAttrKey(name), value) for name, value in self._given.items()]
        return leaves, (tuple(self._given), self._shape)

    @classmethod
    def _unflatten(cls, static: Any, leaves: Iterable[Any]) -> Self:
        distribution = object.__new__(cls)
        names, distribution._shape = static
        distribution._given = dict(zip(names, leaves, strict=True))
        return distribution

    def _set(self, shape: Shape, forms: list[tuple[str, ...]], **arguments: Any) -> None:
        """Check and keep the arguments that are not None, which must make up one of `forms`."""
        family = type(self).__name__
        given = {name: value for name, value in arguments.items() if value is not None}
        given = spelled_out(family, given)
        kinds = sorted(name if score_of(name) is None else QUANTILE for name in given)
        if not any(kinds == sorted(form) for form in forms):
            hint = ""
            if shape is not None and "concentration" in arguments:
                hint = " shape= is the array's shape; the shape parameter is concentration=."
            raise TypeError(f"{family} takes {_in_words(forms)}; got ({', '.join(given)}).{hint}")
        given, self._row_labels, self._labels = matched(family, given)
        self._given = {name: self._as_parameter(name, value) for name, value in given.items()}
        self._shape = self._checked_shape(shape, map(np.shape, self._given.values()))
        for name in self._given:
            self._require(f"{name} must be finite", np.isfinite, name)
            if name in POSITIVE:
                self._require(f"{name} must be positive", lambda value: value > 0, name)
        if "cov" in given:
            self._require("cov= needs a mean other than 0, so give std=", lambda x: x != 0, "mean")
            self._warn_of_percentage(self._given["cov"])
        quantiles = sorted((name for name in given if score_of(name) is not None), key=score_of)  # type: ignore[arg-type]
        for lower, upper in itertools.pairwise(quantiles):
            self._require(f"{lower} must be below {upper}", np.less, lower, upper)

    def _warn_of_percentage(self, cov: object) -> None:
        if isinstance(cov, np.ndarray) and (largest := cov.max()) > _LARGEST_USUAL_COV:
            warnings.warn(
                f"{type(self).__name__}: cov={largest:g} means a standard deviation of {largest:g} "
                f"times the mean. If it is a percentage, give cov={largest / 100:g}. If it is "
                "meant, give std= instead.",
                stacklevel=users_stack_level(),
            )

    def _as_parameter(self, name: str, value: object) -> Any:
        if is_traced(value):
            return as_float(value)
        array = np.asarray(value)
        if array.dtype == object and all(isinstance(x, int | float) for x in array.flat):
            array = array.astype(np.float64)  # such as 10**30
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{type(self).__name__}: {name} must be a number; got {value!r}.")
        # One dtype whatever was typed, so that 5 and 5.0 share a compiled program.
        return array.astype(np.float64)

    def _checked_shape(self, shape: Any, shapes: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
        family = type(self).__name__
        parts = list(shapes)
        if shape is not None:
            shape = tuple(shape) if isinstance(shape, Iterable) else (shape,)
            if not all(isinstance(size, int | np.integer) and size > 0 for size in shape):
                raise ValueError(f"{family}: shape must hold positive integers; got {shape}.")
            shape = tuple(map(int, shape))
        try:
            common = np.broadcast_shapes(*parts, shape or ())
        except ValueError:
            common = None
        if common is None or 0 in common or shape not in (None, common):
            target = "one non-empty shape" if shape is None else f"shape={shape}"
            raise ValueError(f"{family}: parameters of shapes {parts} do not fit {target}.")
        return common

    def _require(self, rule: str, holds: Callable[..., Any], *names: str) -> None:
        """Raise unless the named parameters satisfy `holds`. Absent and traced ones pass."""
        values = [self._given.get(name) for name in names]
        if all(isinstance(value, np.ndarray) for value in values) and not np.all(holds(*values)):
            got = ", ".join(f"{name}={value}" for name, value in zip(names, values, strict=True))
            raise ValueError(f"{type(self).__name__}: {rule}; got {got}.")


def _in_words(forms: list[tuple[str, ...]]) -> str:
    shortest = [form for form in forms if not any(set(form) > set(other) for other in forms)]
    optional = sorted({name for form in forms for name in form}.difference(*shortest, [QUANTILE]))
    plain = [form for form in shortest if QUANTILE not in form]
    words = " or ".join(f"({', '.join(name + '=' for name in form)})" for form in plain)
    if any(QUANTILE in form for form in forms):
        words += ", and median= or an entry of quantiles= can replace a moment"
    return words + "".join(f", with or without {name}=" for name in optional)


# These are functions, and not attributes, to keep them out of a distribution's public interface.
def from_leaves(
    family: type[Family], given: Mapping[str, object], shape: tuple[int, ...]
) -> Family:
    """A distribution with these leaves, which its constructor has not seen."""
    return family._unflatten((tuple(given), shape), given.values())


def repeated(distribution: Family, shape: Shape) -> Family:
    """Independent copies of a scalar distribution, in a user's `shape`."""
    return distribution._broadcast(distribution._checked_shape(shape, []))


def parameter_labels_of(distribution: Parametrised) -> Labels:
    """Of its parameters' last axis, if they came with labels."""
    return distribution._labels
