"""The methods by name, for the command line."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable
from typing import TypeVar

from jaxrel.results.origin import Origin
from jaxrel.results.result import Result

Function = TypeVar("Function", bound=Callable[..., Result])

METHODS: dict[str, Callable[..., Result]] = {}


def register(function: Function) -> Function:
    """Offer a method on the command line, as `jaxrel run --method` with the function's name.

    It is a decorator, and returns the function unchanged.

    Args:
        function: A function `function(key, problem, **options)` that returns a result. A method
            that draws no random numbers leaves out `key`.
    """
    name = function.__name__
    leading = list(inspect.signature(function).parameters)[:2]
    if leading != ["key", "problem"] and leading[:1] != ["problem"]:
        raise TypeError(f"{name} must begin with the parameters (key, problem); it has {leading}.")
    if name in METHODS and METHODS[name].__module__.startswith("jaxrel."):
        raise ValueError(f"jaxrel has a method called {name}. Give yours another name.")
    METHODS[name] = function
    return function


def current_call() -> Origin | None:
    """The call of a registered method that is under way, with its options as they now stand.

    One method may be a setting of another, so it is the outermost. This reads the stack, because
    a wrapper would hide from checkpoints and warnings which function was called, and by whom.
    """
    found = None
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        method = METHODS.get(frame.f_code.co_name)
        if method and getattr(inspect.unwrap(method), "__code__", None) is frame.f_code:
            found = frame
        elif not frame.f_globals.get("__name__", "").startswith("jaxrel."):
            break
    if found is None:
        return None
    code = found.f_code
    arguments = found.f_locals
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    options = {x: arguments.get(x) for x in names if x not in ("key", "problem", "progress")}
    return Origin(code.co_name, options, arguments.get("key"))
