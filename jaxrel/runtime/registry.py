"""The methods by name, for the command line."""

import inspect
from collections.abc import Callable
from typing import TypeVar

from jaxrel.results.result import Result

Function = TypeVar("Function", bound=Callable[..., Result])

METHODS: dict[str, Callable[..., Result]] = {}


def register(function: Function) -> Function:
    """Offer `function(key, problem, **options)` to `jaxrel run --method`, under its own name.

    It is a decorator, and returns the function unchanged. A method that draws no random numbers
    leaves out `key`.
    """
    name = function.__name__
    leading = list(inspect.signature(function).parameters)[:2]
    if leading != ["key", "problem"] and leading[:1] != ["problem"]:
        raise TypeError(f"{name} must begin with the parameters (key, problem); it has {leading}.")
    if name in METHODS and METHODS[name].__module__.startswith("jaxrel."):
        raise ValueError(f"jaxrel has a method called {name}. Give yours another name.")
    METHODS[name] = function
    return function
