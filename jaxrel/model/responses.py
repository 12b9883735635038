"""Limit states that are written on a model's named responses."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.arguments import Arguments, called_at
from jaxrel.model.black_box import BlackBox
from jaxrel.model.margins import as_margins

Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Limits:
    """The user's functions, each with the components that it returns together, or None for one."""

    functions: tuple[tuple[Function, tuple[str, ...] | None], ...]

    @property
    def width(self) -> int:
        """How many margins they return together."""
        return sum(len(outputs or [None]) for _, outputs in self.functions)

    def of_jax_model(self, model: Function, x: Mapping[str, Any]) -> Array:
        """(width,): the margins at one point."""
        responses = called_at("model", model, dict(x))
        if not (isinstance(responses, Mapping) and all(isinstance(n, str) for n in responses)):
            raise TypeError(
                "model must return a dict of named responses, such as {'deflection': w}; it "
                f"returned {type(responses).__name__}."
            )
        require_new_names(responses, x)
        known = {**x, **responses}
        margins = (
            as_margins(called_at("g", g, dict(known)), outputs, None, jnp)[0].astype(float)
            for g, outputs in self.functions
        )
        return jnp.concatenate(list(margins))

    def on_host(self, names: Collection[str]) -> Callable[[dict[str, Any]], np.ndarray]:
        """The margins (width,) as a function of the inputs and responses that have these names."""
        ways = [Arguments.of(g, names) for g, _ in self.functions]
        for arguments in filter(None, ways):
            arguments.require_among("g", names)

        def margins(known: dict[str, Any]) -> np.ndarray:
            rows = []
            for (g, outputs), arguments in zip(self.functions, ways, strict=True):
                output = arguments.call_at(g, known)() if arguments else g(dict(known))
                rows.append(as_margins(output, outputs, None, np)[0])
            return np.concatenate(rows)

        return margins


@dataclasses.dataclass(frozen=True, eq=False)
class BoxWithLimits(BlackBox):
    """A black box whose responses are stored, and then turned into margins."""

    limits: Limits = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, box: BlackBox, limits: Limits, inputs: Collection[str]) -> "BoxWithLimits":
        """`inputs` are their names."""
        if box.responses is None:
            raise TypeError(
                "A black box that is a problem's model must name what it returns, as in "
                "responses=['deflection', 'stress']."
            )
        require_new_names(box.responses, inputs)
        limits.on_host([*inputs, *box.responses])
        fields = {field.name: getattr(box, field.name) for field in dataclasses.fields(BlackBox)}
        return cls(**fields, limits=limits)


def require_new_names(responses: Collection[str], inputs: Collection[str]) -> None:
    """g gets both by name."""
    for name in responses:
        if name in inputs:
            raise ValueError(f"{name!r} is the name of an input and of a response. Rename one.")
