"""Systems of limit states."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxrel import checks

Components = Mapping[str, Any] | Sequence[Any] | Callable[[Any], Any]


class KOutOfN:
    """A system that fails when at least `k` of its components fail. Pass it to `Problem` as g.

    Its value is the k-th smallest of the components' values, so give them comparable scales.

    Args:
        k: The number of failed components that makes the system fail.
        components: A dict or list of limit-state functions, black boxes or other systems. It may
            also be one function or black box that returns the values of all components at once.
        names: The components' names in order, if one function returns all their values. Otherwise
            leave it out.
    """

    def __init__(
        self, k: int, components: Components, *, names: Sequence[str] | None = None
    ) -> None:
        self._gather(components, names)
        self.k = checks.whole_number("k", k, 1, len(self.names))

    def _gather(self, components: Components, names: Sequence[str] | None) -> None:
        kind = type(self).__name__
        self.joint = components if callable(components) else None
        if (names is None) != (self.joint is None) or isinstance(self.joint, KOutOfN):
            raise TypeError(
                f"{kind} takes a dict or list of components, or else one function for all of them "
                "together with names=[...]."
            )
        if isinstance(components, Mapping):
            names = list(components)
            self.parts = tuple(components.values())
        elif isinstance(components, list | tuple):
            names = [str(i) for i in range(len(components))]
            self.parts = tuple(components)
        else:
            self.parts = ()
        self.names = () if isinstance(names, str) else tuple(names or ())
        if not self.names or not all(
            isinstance(name, str) and "/" not in name for name in self.names
        ):
            raise ValueError(
                f"{kind} needs components, named by strings without '/'; got {names!r}."
            )
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"{kind}: names must differ; got {names!r}.")
        for name, part in zip(self.names, self.parts, strict=False):
            if not (callable(part) or isinstance(part, KOutOfN)):
                raise TypeError(f"{kind}: component {name!r} must be a function; got {part!r}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.k} of {list(self.names)})"


class Series(KOutOfN):
    """A system that fails when any of its components fails. Pass it to `Problem` as g.

    Its value is the smallest of the components' values, so give them comparable scales.

    Args:
        components: A dict or list of limit-state functions, black boxes or other systems. It may
            also be one function or black box that returns the values of all components at once.
        names: The components' names in order, if one function returns all their values. Otherwise
            leave it out.
    """

    def __init__(self, components: Components, *, names: Sequence[str] | None = None) -> None:
        super().__init__(1, components, names=names)


class Parallel(KOutOfN):
    """A system that fails only when all its components fail. Pass it to `Problem` as g.

    Its value is the largest of the components' values, so give them comparable scales.

    Args:
        components: A dict or list of limit-state functions, black boxes or other systems. It may
            also be one function or black box that returns the values of all components at once.
        names: The components' names in order, if one function returns all their values. Otherwise
            leave it out.
    """

    def __init__(self, components: Components, *, names: Sequence[str] | None = None) -> None:
        self._gather(components, names)
        self.k = len(self.names)
