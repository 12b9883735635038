"""A run between two steps."""

import dataclasses
from typing import Any, Generic, Self, TypeVar

import jax
from jax import Array

from jaxrel.runtime.calls import Calls

Own = TypeVar("Own")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RunState(Generic[Own]):
    """What the runtime keeps, around the method's own state, whose attributes it shows too.

    Attributes:
        n_steps: the number of steps taken.
        done: whether the run has ended.
    """

    n_steps: Array
    done: Array
    calls: Calls
    own: Own

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "own":  # Copying asks before any field is set.
            raise AttributeError(name)
        return getattr(self.own, name)

    def _replace(self, **changes: Any) -> Self:
        """As for a named tuple, which is what a method's own state usually is."""
        ours = {name: changes.pop(name) for name in ("n_steps", "done") if name in changes}
        own = self.__getattr__("_replace")(**changes)
        return dataclasses.replace(self, own=own, **ours)
