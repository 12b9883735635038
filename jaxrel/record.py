"""Immutable containers of arrays."""

import dataclasses
from typing import Any, ClassVar, dataclass_transform

import jax


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Record:
    """Subclasses are frozen dataclasses, and pytrees of all their fields."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        jax.tree_util.register_dataclass(cls)

    def __repr__(self) -> str:
        parts = (f"{field.name}={getattr(self, field.name)}" for field in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(parts)})"
