"""g, whatever form it was given in, as functions to evaluate and a rule to combine them."""

import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.captured import Captured
from jaxrel.model.black_box import BlackBox
from jaxrel.model.systems import KOutOfN


class Source(NamedTuple):
    """One function that is called at each point."""

    label: str
    function: Captured | BlackBox
    outputs: tuple[str, ...] | None  # the components it returns together; None for one number

    @property
    def width(self) -> int:
        return 1 if self.outputs is None else len(self.outputs)


class _Rule(NamedTuple):
    k: int
    names: tuple[str, ...]
    parts: tuple["_Rule | None", ...]  # None takes the sources' next column


class LimitState:
    """Equal when they compile alike. All black boxes do, being outside the compiled program."""

    def __init__(self, g: Callable[[Any], Any] | KOutOfN) -> None:
        self.g = g
        self.sources: list[Source] = []
        self._rule = self._parse(g, "")
        journals = [box.journal for _, box in self.black_boxes if box.journal is not None]
        if len(set(journals)) < len(journals):
            raise ValueError("Each black box of a system needs a journal file of its own.")

    @property
    def black_boxes(self) -> list[tuple[Source, BlackBox]]:
        return [
            (each, each.function) for each in self.sources if isinstance(each.function, BlackBox)
        ]

    @property
    def width(self) -> int:
        """How many numbers the sources return together."""
        return sum(source.width for source in self.sources)

    @property
    def component_names(self) -> list[str]:
        """Subsystems and their components, as "outer/inner"."""
        return list(_names(self._rule, ""))

    def combine(self, columns: list[Array]) -> tuple[Array, list[Array]]:
        """The system's values from the sources' columns, and those of `component_names`."""
        remaining = iter(columns)

        def value_of(rule: _Rule | None) -> tuple[Array, list[Array]]:
            if rule is None:
                return next(remaining), []
            parts = [value_of(part) for part in rule.parts]
            values = [value for value, _ in parts]
            if rule.k in (1, len(values)):
                kth = functools.reduce(jnp.minimum if rule.k == 1 else jnp.maximum, values)
            else:
                kth = jnp.sort(jnp.stack(values), axis=0)[rule.k - 1]
            return kth, [each for value, inner in parts for each in (value, *inner)]

        return value_of(self._rule)

    def with_functions(self, functions: list[Callable[[Any], Any]]) -> "LimitState":
        """The same system of other compiled functions, one for each source."""
        changed = copy.copy(self)
        pairs = zip(self.sources, functions, strict=True)
        changed.sources = [source._replace(function=Captured(f)) for source, f in pairs]
        return changed

    def _parse(self, g: Any, label: str) -> _Rule | None:
        if not isinstance(g, KOutOfN):
            self._add(label, g, None)
            return None
        if g.joint is not None:
            self._add(label, g.joint, g.names)
            return _Rule(g.k, g.names, (None,) * len(g.names))
        named = zip(g.names, g.parts, strict=True)
        return _Rule(
            g.k, g.names, tuple(self._parse(p, f"{label}/{n}".lstrip("/")) for n, p in named)
        )

    def _add(self, label: str, function: Any, outputs: tuple[str, ...] | None) -> None:
        wrapped = function if isinstance(function, BlackBox) else Captured(function)
        self.sources.append(Source(label, wrapped, outputs))

    @property
    def _identity(self) -> tuple[Any, ...]:
        compiled = ((None if isinstance(f, BlackBox) else f, names) for _, f, names in self.sources)
        return self._rule, *compiled

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LimitState) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def _names(rule: _Rule | None, prefix: str) -> Iterator[str]:
    if rule is not None:
        for name, part in zip(rule.names, rule.parts, strict=True):
            yield prefix + name
            yield from _names(part, f"{prefix}{name}/")


def as_margins(output: Any, outputs: tuple[str, ...] | None, n_points: int | None, xp: Any) -> Any:
    """What a source returned as a real array (points, width), by NumPy or `jax.numpy` as `xp`.

    `n_points` is None unless the function is vectorized.
    """
    if isinstance(output, float) and outputs is None and n_points is None:
        return xp.array([[output]])
    width = 1 if outputs is None else len(outputs)
    try:
        if isinstance(output, Mapping) and outputs is not None and output.keys() == set(outputs):
            output = xp.stack([xp.asarray(output[name]) for name in outputs], axis=-1)
        if xp is np and np.ma.isMaskedArray(output):
            output = np.ma.filled(output.astype(float), np.nan)
        value = xp.asarray(output)
    except (TypeError, ValueError):
        value = np.asarray(None)
    fits = (
        value.size == width
        if n_points is None
        else (value.shape == (n_points, width) or (width == 1 and value.shape == (n_points,)))
    )
    if fits and value.dtype.kind in "iuf":
        return value.reshape(-1, width)

    what = "one real number" if outputs is None else f"one real number for each of {list(outputs)}"
    each = "" if n_points is None else " a point"
    rule = f"g must return {what}{each}, which is at most 0 at failure"
    if value.dtype == bool:
        raise TypeError(f"{rule}; it returned a boolean. Return the margin: capacity - demand.")
    if value.dtype.kind not in "iuf":
        kind = "a complex number" if value.dtype.kind == "c" else type(output).__name__
        raise TypeError(f"{rule}; it returned {kind}.")
    given = "one point at a time" if n_points is None else f"{n_points} points"
    raise ValueError(
        f"{rule}; it returned shape {value.shape} for {given}. For several limit states, "
        "use rel.Series(g, names=[...]) or another system."
    )
