"""Classes whose instances users get from a function, and never construct."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

Kind = TypeVar("Kind", bound="Returned")


class Returned:
    """The base of a frozen dataclass with `init=False`, whose private fields are free to change."""

    _made_by: ClassVar[str]  # the call to make instead, where {name} stands for the class's name

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Raise `TypeError`, which names the function to call instead."""
        name = type(self).__name__
        call = self._made_by.format(name=name)
        raise TypeError(f"{name} is not constructed directly. Call {call}.")


def assembled(kind: type[Kind], **fields: Any) -> Kind:
    """An instance with these fields."""
    instance = object.__new__(kind)
    vars(instance).update(fields)
    return instance
