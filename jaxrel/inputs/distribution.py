"""What all distributions share: checked parameters, a shape, and life as a pytree."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.checks import is_traced
from jaxrel.compiling.program import kept
from jaxrel.inputs.labels import Labels, matched
from jaxrel.inputs.signatures import explaining_misuse

Shape = int | tuple[int, ...] | None
Parameter = ArrayLike | list[float]
_POSITIVE = {"std", "cov", "log_std", "scale", "rate", "concentration", "alpha", "beta"}

Family = TypeVar("Family", bound="Distribution")


def as_float(value: object) -> Array:
    """`value` in the working precision."""
    return jnp.asarray(value, dtype=float)


class Distribution(abc.ABC):
    """A random input, or an array of independent ones. Immutable.

    The pytree's leaves are the parameters as the user gave them, so that is what gradients
    refer to.
    """

    _NATIVE: ClassVar[tuple[str, ...]]
    """The parameters that the transforms work with."""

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

    @property
    def mean(self) -> Array:
        """The mean of the distribution."""
        return _mean_and_std(self)[0]

    @property
    def std(self) -> Array:
        """The standard deviation of the distribution."""
        return _mean_and_std(self)[1]

    def from_normal(self, u: ArrayLike) -> Array:
        """The x with F(x) = Φ(u), elementwise, accurate far into both tails."""
        return _transform(self, as_float(u), inverse=False)

    def to_normal(self, x: ArrayLike) -> Array:
        """The u with Φ(u) = F(x), elementwise; infinite outside the support."""
        return _transform(self, as_float(x), inverse=True)

    def __repr__(self) -> str:
        parts = [f"{name}={value}" for name, value in self._given.items()]
        if self.shape:
            parts.append(f"shape={self.shape}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"Distributions are immutable: build a new one to change {name}.")
        super().__setattr__(name, value)

    # The next three are called on `_native()` only, with arguments of the parameters' rank.

    @abc.abstractmethod
    def _from_normal(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def _to_normal(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _moments(self) -> tuple[Array, Array]: ...

    def _supported(self, x: Array, upward: Array | bool) -> Array:
        """`x`, or if that lies in a gap of the support, the next value beyond the gap."""
        return x

    def _for_batches(self) -> "Distribution":
        """A stand-in whose `_from_normal` takes one more axis, of points, after a draw's own."""
        return jax.tree.map(lambda leaf: leaf[..., None], self)

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        """The native parameters that give these moments."""
        raise NotImplementedError

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return tuple(self._given[name] for name in self._NATIVE)

    def _native(self) -> Self:
        """The same distribution in native parameters, all of the rank of one draw."""
        given = {name: self._aligned(value) for name, value in self._given.items()}
        if not given.keys() >= set(self._NATIVE):
            mean = given["mean"]
            std = given["std"] if "std" in given else given.get("cov", 1) * jnp.abs(mean)
            matched = self._replaced(given)._match_moments(mean, std)
            given = dict(zip(self._NATIVE, matched, strict=True))
        return self._replaced({name: given[name] for name in self._NATIVE})

    def _element(self, index: int) -> Self:
        """The scalar distribution at this flat index."""

        def pick(value: object) -> Any:
            if isinstance(value, Distribution):
                return value._broadcast(self.shape)._element(index)
            xp = np if isinstance(value, np.ndarray) else jnp
            return xp.broadcast_to(value, self.shape).ravel()[index, ...]

        return (
            self._unflatten((tuple(self._given), ()), map(pick, self._given.values()))
            if self.shape
            else self
        )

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
        if not any(given.keys() == set(form) for form in forms):
            wanted = " or ".join(f"({', '.join(name + '=' for name in form)})" for form in forms)
            hint = ""
            if shape is not None and "concentration" in arguments:
                hint = " shape= is the array's shape; the shape parameter is concentration=."
            raise TypeError(f"{family} takes {wanted}; got ({', '.join(given)}).{hint}")
        given, self._row_labels, self._labels = matched(family, given)
        self._given = {name: self._as_parameter(name, value) for name, value in given.items()}
        self._shape = self._checked_shape(shape, map(np.shape, self._given.values()))
        for name in self._given:
            self._require(f"{name} must be finite", np.isfinite, name)
            if name in _POSITIVE:
                self._require(f"{name} must be positive", lambda value: value > 0, name)
        if "cov" in given:
            self._require("cov= needs a mean other than 0, so give std=", lambda x: x != 0, "mean")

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

    @kept()
    def _is_valid(self) -> Array:
        """For traced parameters, which the constructor cannot check."""
        valid = jnp.bool_(True)
        for name, value in (*self._given.items(), *self._native()._given.items()):
            valid &= jnp.all(jnp.isfinite(value) & ((value > 0) | (name not in _POSITIVE)))
        if self._given.keys() >= {"low", "high"}:
            valid &= jnp.all(self._aligned(self._given["low"]) < self._aligned(self._given["high"]))
        return valid


@partial(jax.jit, static_argnames="inverse")
def _transform(distribution: Distribution, argument: Array, *, inverse: bool) -> Array:
    shape = jnp.broadcast_shapes(argument.shape, distribution.shape)
    native = jax.tree.map(
        lambda leaf: leaf.reshape((1,) * (len(shape) - leaf.ndim) + leaf.shape),
        distribution._native(),
    )
    argument = jnp.broadcast_to(argument, shape)
    return native._to_normal(argument) if inverse else native._from_normal(argument)


@kept()
def _mean_and_std(distribution: Distribution) -> list[Array]:
    return [jnp.broadcast_to(x, distribution.shape) for x in distribution._native()._moments()]


# These are functions, and not attributes, to keep them out of a distribution's public interface.
def from_leaves(
    family: type[Family], given: Mapping[str, object], shape: tuple[int, ...]
) -> Family:
    """A distribution with these leaves, which its constructor has not seen."""
    return family._unflatten((tuple(given), shape), given.values())


def repeated(distribution: Family, shape: Shape) -> Family:
    """Independent copies of a scalar distribution, in a user's `shape`."""
    return distribution._broadcast(distribution._checked_shape(shape, []))


def element_of(distribution: Family, index: int) -> Family:
    """The scalar distribution at this flat index."""
    return distribution._element(index)


def stacked(scalars: Sequence[Distribution]) -> Distribution:
    """Scalar distributions of one family and form, as one array."""

    def with_shape(distribution: Distribution) -> Distribution:
        given = {
            name: with_shape(value) if isinstance(value, Distribution) else value
            for name, value in distribution._given.items()
        }
        return from_leaves(type(distribution), given, (len(scalars),))

    joined = jax.tree.map(lambda *leaves: jnp.stack(list(map(as_float, leaves))), *scalars)
    return with_shape(joined)


def native_form_of(distribution: Family) -> Family:
    """The same distribution, in the parameters that its transforms work with."""
    return distribution._native()


def for_batches(native: Distribution) -> Distribution:
    """Ready for `columns_from_normal`, and for nothing else."""
    return native._for_batches()


def columns_from_normal(stand_in: Distribution, scores: Array) -> Array:
    """`from_normal` for scores of a draw's shape, followed by an axis of points."""
    return stand_in._from_normal(scores)


def has_legal_parameters(distribution: Distribution) -> Array:
    """For traced parameters, which the constructor cannot check."""
    return distribution._is_valid()


def parameter_labels_of(distribution: Distribution) -> Labels:
    """Of its parameters' last axis, if they came with labels."""
    return distribution._labels


def by_moments(*native: str) -> list[tuple[str, ...]]:
    """The argument forms of a family that takes its moments or these native parameters."""
    return [("mean", "std"), ("mean", "cov"), native]


def log_of_positive(x: Array) -> Array:
    """log x, which is −inf at and below 0."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))
