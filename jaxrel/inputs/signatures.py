"""Errors and warnings for a constructor that was called wrongly."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jaxrel import checks

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def explaining_misuse(constructor: Constructor) -> Constructor:
    """An `__init__` whose error names the class that was called, and all that it takes."""
    signature = inspect.signature(constructor)
    parameters = list(signature.parameters.values())[1:]
    takes = ", ".join(x.name + "=" * (x.kind is x.KEYWORD_ONLY) for x in parameters)

    @functools.wraps(constructor)
    def checked(self: Any, /, *arguments: Any, **named: Any) -> None:
        family = type(self).__name__
        try:
            signature.bind(self, *arguments, **named)
        except TypeError as error:
            cause = str(error)
        else:
            return constructor(self, *arguments, **named)
        checks.known_options(family, named, [parameter.name for parameter in parameters])
        raise TypeError(f"{family}: {cause}. It takes ({takes}).")

    return cast(Constructor, checked)


def users_stack_level() -> int:
    """For a warning: the caller's `stacklevel` of the nearest frame that is not jaxrel's."""
    level = 1
    frame = inspect.stack(context=0)[1].frame
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxrel."):
        level += 1
        frame = frame.f_back
    return level
