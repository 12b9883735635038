"""g, whatever form it was given in, as functions to evaluate and a rule to combine them."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrel.model.arguments import Arguments, called_at
from jaxrel.model.black_box import BlackBox
from jaxrel.model.external.solver_call import SolverCall
from jaxrel.model.margins import as_margins
from jaxrel.model.responses import BoxWithLimits, Limits
from jaxrel.model.systems import KOutOfN
from jaxrel.tracing.trace import Trace, explained_as

_UNTRACEABLE = (
    "g cannot be compiled: it passes an input to NumPy or math, or branches on one with if. Use "
    "jax.numpy functions and jnp.where instead, or keep the code as it is and pass rel.BlackBox(g) "
    "to the Problem."
)


class Source(NamedTuple):
    """One function that is called at each point."""

    label: str
    function: Callable[[Any], Any]  # a BlackBox, the user's JAX code, or the Trace of that
    outputs: tuple[str, ...] | None  # the components it returns together; None for one number

    @property
    def width(self) -> int:
        return 1 if self.outputs is None else len(self.outputs)

    def trace(self, argument_types: Any, through_jit: bool) -> Trace:
        """Of JAX code as it stands now. It returns an array (1, width) of any real type."""

        def margins(x: Any) -> Array:
            output = called_at("g", self.function, dict(x) if isinstance(x, OrderedDict) else x)
            return as_margins(output, self.outputs, None, jnp)

        with explained_as(_UNTRACEABLE):
            return Trace.of(margins, argument_types, through_jit=through_jit)


class _Rule(NamedTuple):
    k: int
    names: tuple[str, ...]
    parts: tuple["_Rule | None", ...]  # None takes the sources' next column


@dataclasses.dataclass(frozen=True)
class LimitState:
    """The functions, and the system that they make up if there are several."""

    sources: tuple[Source, ...]
    rule: _Rule | None

    @classmethod
    def parse(
        cls,
        g: Callable[..., Any] | KOutOfN,
        names: tuple[str, ...] | None,
        model: Callable[..., Any] | None = None,
    ) -> Self:
        """Check what the user wrote. `names` are those of the inputs, if they have any."""
        sources: list[Source] = []
        rule = _parse(g, "", sources)
        limit_state = cls(tuple(sources), rule)
        if model is not None:
            _require_fit("model", model, names)
            return cls((limit_state._on_responses_of(model, names),), rule)
        for source in sources:
            _require_fit(source.label or "g", source.function, names)
        for source, box in limit_state.black_boxes:
            if box.responses and {*box.responses} != {*(source.outputs or ())}:
                raise TypeError(
                    f"This black box returns the responses {list(box.responses)}. Pass it as "
                    "model=, and write g on them: rel.Problem(g, inputs, model=box)."
                )
        journals = [box.journal for _, box in limit_state.black_boxes if box.journal is not None]
        if len(set(journals)) < len(journals):
            raise ValueError("Each black box of a system needs a journal file of its own.")
        return limit_state

    def _on_responses_of(self, model: Callable[..., Any], names: tuple[str, ...] | None) -> Source:
        """All components as one source, so that the model is called once at a point."""
        if names is None:
            raise TypeError(
                "With model=, the inputs must be a dict, to which its responses are added."
            )
        if self.black_boxes:
            raise TypeError(
                "With model=, g is made of plain functions. The model is the black box."
            )
        limits = Limits(tuple((source.function, source.outputs) for source in self.sources))
        outputs = None if self.rule is None else tuple(self.column_names)
        if isinstance(model, BlackBox):
            return Source("", BoxWithLimits.of(model, limits, names), outputs)
        return Source("", functools.partial(limits.of_jax_model, model), outputs)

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
        return list(_names(self.rule, ""))

    @property
    def originals(self) -> list[int]:
        """For each source, the first that is the very same function, as in several cut sets."""
        firsts: dict[object, int] = {}
        keys = [(id(source.function), source.outputs) for source in self.sources]
        return [firsts.setdefault(key, index) for index, key in enumerate(keys)]

    @property
    def column_names(self) -> list[str]:
        """The component that each of the sources' columns is."""
        return [
            f"{source.label}/{output}".strip("/")
            for source in self.sources
            for output in source.outputs or [""]
        ]

    def in_words(self) -> str:
        """The system's logic, such as "any of (a, b: all of (0, 1))"."""

        def of(rule: _Rule) -> str:
            count = {len(rule.parts): "all", 1: "any"}.get(rule.k, f"at least {rule.k}")
            pairs = zip(rule.names, rule.parts, strict=True)
            parts = (name if part is None else f"{name}: {of(part)}" for name, part in pairs)
            return f"{count} of ({', '.join(parts)})"

        return "" if self.rule is None else f"failure of {of(self.rule)}"

    def nodes(self, columns: Iterable[int]) -> list[tuple[int, int]]:
        """The rule as `surrogates.system.Logic` lists it, with these numbers for the columns."""
        remaining = iter(columns)

        def listed(rule: _Rule | None) -> list[tuple[int, int]]:
            if rule is None:
                return [(0, next(remaining))]
            return [(rule.k, len(rule.parts)), *(node for x in rule.parts for node in listed(x))]

        return listed(self.rule)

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

        return value_of(self.rule)

    def with_functions(self, functions: Iterable[Any]) -> Self:
        """The same system of other functions, one for each source."""
        pairs = zip(self.sources, functions, strict=True)
        return dataclasses.replace(
            self, sources=tuple(source._replace(function=function) for source, function in pairs)
        )

    def traced(self, argument_types: Any, *, through_jit: bool = True) -> Self:
        """With a `Trace` in place of each function that is JAX code."""
        return self.with_functions(
            each.function
            if isinstance(each.function, BlackBox)
            else each.trace(argument_types, through_jit)
            for each in self.sources
        )

    @property
    def traces(self) -> list[Trace | None]:
        """Once `traced`: one for each source, or None for a black box."""
        return [x.function if isinstance(x.function, Trace) else None for x in self.sources]

    @property
    def is_free_to_call(self) -> bool:
        """Once `traced`: whether g is all JAX, so that nobody sees or pays for a few calls more."""
        return not any(trace is None or trace.operations.calls_out for trace in self.traces)

    @functools.cached_property
    def outline(self) -> Self:
        """Without its functions, which compiled programs must not keep alive."""
        return self.with_functions([None] * len(self.sources))


def _require_fit(owner: str, function: Callable[..., Any], names: tuple[str, ...] | None) -> None:
    """Raise if it asks for an input that there is not."""
    function = function.fn if isinstance(function, BlackBox) else function
    if isinstance(function, SolverCall):
        function.require_among(names)
    elif arguments := Arguments.of(function, names or ()):
        arguments.require_among(owner, names)


def _parse(g: Any, label: str, sources: list[Source]) -> _Rule | None:
    """The rule of `g`, whose functions are added to `sources`."""
    if not isinstance(g, KOutOfN):
        sources.append(Source(label, g, None))
        return None
    if g.joint is not None:
        sources.append(Source(label, g.joint, g.names))
        return _Rule(g.k, g.names, (None,) * len(g.names))
    named = zip(g.names, g.parts, strict=True)
    parts = [_parse(part, f"{label}/{name}".lstrip("/"), sources) for name, part in named]
    return _Rule(g.k, g.names, tuple(parts))


def _names(rule: _Rule | None, prefix: str) -> Iterator[str]:
    if rule is not None:
        for name, part in zip(rule.names, rule.parts, strict=True):
            yield prefix + name
            yield from _names(part, f"{prefix}{name}/")
