"""What tells one study from another, in another process or on another day."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model import fingerprint
from jaxrel.model.batched import values_at
from jaxrel.model.black_box import BlackBox, stored_version
from jaxrel.model.contents import contents_of
from jaxrel.model.precision import examined
from jaxrel.model.problem import Problem, has_black_box, inputs_of
from jaxrel.model.systems import KOutOfN
from jaxrel.results.result import Result
from jaxrel.settings import float64
from jaxrel.studies import probing
from jaxrel.studies.naming import in_words

Description = dict[str, Any]

_LONE_FUNCTION = "a function"


def describe(
    key: Array, method: Callable[..., Result], options: dict[str, Any], problem: Problem
) -> Description:
    """Ready for JSON. It is part of the checkpoint's format."""
    model = examined(problem)
    with model.precision():  # An edit may not show in float32, if the runs need float64.
        points = jnp.asarray(fingerprint.probes(problem.dimension), float)
        values = [] if has_black_box(problem) else values_at(model.problem, points).tolist()
        components = _components_of(model.problem)
        numbers = probing.numbers_in(model.problem)
    with float64():
        inputs = fingerprint.describe(inputs_of(problem))
    named = {"method": method} | options
    if isinstance(problem.model, BlackBox):  # Its `version` says nothing of the limits.
        named["g"] = problem.g
    arguments = {name: contents_of(value, ignoring="state") for name, value in named.items()}
    functions = dict(_functions_in(problem.model or problem.g, ""))
    return {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "method": in_words(method),
        "options": in_words(options),
        "precision": jnp.result_type(float).name,
        "on_nan": problem.on_nan,
        "inputs": inputs,
        "g": values,
        # Format 1 ends here.
        "python": sys.implementation.cache_tag,
        "arguments": {name: each.text for name, each in arguments.items()},
        "unreadable": {
            name: each.unreadable for name, each in arguments.items() if each.unreadable
        },
        "input_tails": probing.input_tails(problem).tolist(),
        "system": _logic_of(problem.g),
        "versions": {
            name: stored_version(box)
            for name, box in functions.items()
            if isinstance(box, BlackBox)
        },
        "components": components,
        "jax": jax.__version__,
        "numbers": numbers,
    }


def difference(stored: Description, current: Description) -> str | None:
    """How two descriptions differ, in words; None if they do not. `stored` may have format 1."""
    return next(_differences(stored, current), None)


def is_recognised(stored: Description, current: Description) -> bool:
    """Whether a description of format 1 shows by itself that it is of the current study.

    It has no values of a black box, and those of a system may hide a component.
    """
    return current["system"] == _LONE_FUNCTION and not difference(stored, current)


def _differences(stored: Description, current: Description) -> Iterator[str]:
    for name in ("key", "method", "options", "precision", "on_nan"):
        if stored[name] != current[name]:
            yield f"it has the {name} {stored[name]}, not {current[name]}"
    if cause := fingerprint.difference(stored["inputs"], current["inputs"]):
        yield cause
    for name, version in current["versions"].items():
        if (before := stored.get("versions", {}).get(name)) != version:
            yield f"{_called(name)} had version={before!r}, not {version!r}"
    if "system" not in stored:  # format 1
        if len(stored["g"]) != len(current["g"]) or not probing.are_alike(
            stored["g"], current["g"]
        ):
            yield "its g has other values"
        return
    yield from _differences_in_problem(stored, current)
    if stored["python"] == current["python"]:  # Another one compiles functions differently.
        for name, text in current["arguments"].items():
            if stored["arguments"].get(name) != text:
                yield f"its {name} holds other values, or other code"


def _differences_in_problem(stored: Description, current: Description) -> Iterator[str]:
    tails = zip(stored["input_tails"], current["input_tails"], strict=True)
    for column, (before, now) in enumerate(tails):
        if not probing.are_alike(before, now):
            name = fingerprint.layout_in(stored["inputs"]).name_of(column)
            yield f"{name} has another tail"
    if stored["system"] != current["system"]:
        yield f"its g is {stored['system']}, not {current['system']}"
    for name, values in current["components"].items():
        if not probing.are_alike(stored["components"][name], values):
            yield f"{_called(name)} has other values"
    if stored["jax"] == current["jax"]:  # Its own functions hold numbers too.
        for name, numbers in current["numbers"].items():
            if not probing.are_same_numbers(stored["numbers"][name], numbers):
                yield f"{_called(name)} computes with other numbers"


def _called(component: str) -> str:
    return f"its component {component!r}" if component else "its g"


def _components_of(problem: Problem) -> dict[str, list[float]]:
    def at(points: np.ndarray) -> dict[str, list[float]]:
        columns = probing.evaluated(partial(probing.components_at, problem), points)
        return {name: column.tolist() for name, column in columns.items()}

    try:
        return at(probing.points_for(problem.dimension))
    except Exception:  # A callback in g may refuse points that no run would reach.
        return at(fingerprint.probes(problem.dimension))


def _functions_in(g: object, label: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(g, KOutOfN):
        yield label, g
    elif g.joint is not None:
        yield label, g.joint
    else:
        for name, part in zip(g.names, g.parts, strict=True):
            yield from _functions_in(part, f"{label}/{name}".lstrip("/"))


def _logic_of(g: object) -> str:
    if not isinstance(g, KOutOfN):
        return "a black box" if isinstance(g, BlackBox) else _LONE_FUNCTION
    if g.joint is not None:
        return f"{g.k} of {list(g.names)} from {_logic_of(g.joint)}"
    parts = (f"{name!r}: {_logic_of(part)}" for name, part in zip(g.names, g.parts, strict=True))
    return f"{g.k} of [{', '.join(parts)}]"
