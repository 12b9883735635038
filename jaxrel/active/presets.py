"""`preset="paper"`: a method as it was published."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxrel import checks

Parameters = ParamSpec("Parameters")
ResultT = TypeVar("ResultT")


def is_paper(preset: str | None) -> bool:
    """The checked option."""
    return preset is not None and bool(checks.one_of("preset", preset, ("paper",)))


def with_preset(
    **published: object,
) -> Callable[[Callable[Parameters, ResultT]], Callable[Parameters, ResultT]]:
    """Under the preset, these are a method's defaults. What the caller gives still stands."""

    def decorate(method: Callable[Parameters, ResultT]) -> Callable[Parameters, ResultT]:
        @functools.wraps(method)
        def with_defaults(*arguments: Parameters.args, **options: Parameters.kwargs) -> ResultT:
            if options.get("preset") == "paper":
                options.update(published | options)
            return method(*arguments, **options)

        return with_defaults

    return decorate
