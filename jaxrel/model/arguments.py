"""Whether a user's function takes the whole point, or its inputs by name."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from jaxrel import checks

_GATHERING = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Arguments(NamedTuple):
    """The parameters of a function that takes inputs by name."""

    positional: tuple[str, ...]  # that cannot be passed by keyword
    required: tuple[str, ...]
    optional: tuple[str, ...]
    takes_all: bool

    @classmethod
    def of(cls, function: Callable[..., Any], names: Collection[str] | None) -> Self | None:
        """None if it can be called with the point alone. `names` are those on offer, if known."""
        own = _signature_of(function, follow_wrapped=False)
        if own is not None and not _passes_anything_on(own):
            return cls._by_name(own)
        # A decorator, such as jax.jit, may also fill in arguments of the function that it wraps.
        wrapped = function.pyfunc if isinstance(function, np.vectorize) else function
        inner = _signature_of(wrapped, follow_wrapped=True)
        found = None if inner is None else cls._by_name(inner)
        return found if found and (names is None or {*found.required} <= {*names}) else None

    @classmethod
    def _by_name(cls, signature: inspect.Signature) -> Self | None:
        try:
            signature.bind(None)
        except TypeError:
            pass
        else:
            return None
        every = signature.parameters.values()
        named = [each for each in every if each.kind not in _GATHERING]
        needed = [each for each in named if each.default is each.empty]
        return cls(
            positional=tuple(each.name for each in needed if each.kind is each.POSITIONAL_ONLY),
            required=tuple(each.name for each in needed),
            optional=tuple(
                x.name for x in named if x not in needed and x.kind is not x.POSITIONAL_ONLY
            ),
            takes_all=any(each.kind is each.VAR_KEYWORD for each in every),
        )

    def require_among(self, owner: str, names: Collection[str] | None) -> None:
        """Raise for a parameter that nothing is called. Inputs that are no dict have no `names`."""
        if names is None:
            raise TypeError(
                f"{owner} takes ({', '.join(self.required)}), so the inputs must be a dict with "
                "those names. For a list or an array of inputs, it takes one parameter."
            )
        for name in self.required:
            if name not in names:
                raise TypeError(
                    f"{owner} takes {name!r}, but there is no such input. There are "
                    f"{', '.join(names)}.{checks.hint(name, names)}"
                )

    def takes(self, name: str) -> bool:
        """Whether it is given the input with this name."""
        return self.takes_all or name in self.required or name in self.optional

    def call_at(self, function: Callable[..., Any], x: Mapping[str, Any]) -> Callable[[], Any]:
        """The call, ready to be made. It can be pickled without jaxrel."""
        named = {n: x[n] for n in x if self.takes(n) and n not in self.positional}
        return functools.partial(function, *(x[name] for name in self.positional), **named)


def called_at(owner: str, function: Callable[..., Any], x: Any) -> Any:
    """The function at one point, in whichever way it takes it."""
    names = x if isinstance(x, Mapping) else None
    if (arguments := Arguments.of(function, names or ())) is None:
        try:
            return function(x)
        except (AttributeError, KeyError, TypeError) as error:
            _note_a_misleading_name(error, owner, function, names or ())
            raise
    arguments.require_among(owner, names)
    return arguments.call_at(function, x)()


def _note_a_misleading_name(
    error: Exception, owner: str, function: Callable[..., Any], names: Collection[str]
) -> None:
    """A lone parameter that is named after an input still gets the whole point."""
    signature = _signature_of(function, follow_wrapped=True)
    name = next(iter(signature.parameters), None) if signature else None
    if name in names:
        error.add_note(
            f"{owner} can be called with one argument, so {name} is the dict of all inputs. "
            f"To take only the input of that name, write the parameters as (*, {name})."
        )


def _signature_of(function: Callable[..., Any], follow_wrapped: bool) -> inspect.Signature | None:
    try:
        return inspect.signature(function, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):  # as for some compiled functions
        return None


def _passes_anything_on(signature: inspect.Signature) -> bool:
    kinds = [each.kind for each in signature.parameters.values()]
    return inspect.Parameter.VAR_POSITIONAL in kinds and all(kind in _GATHERING for kind in kinds)
