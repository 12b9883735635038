"""Immutable containers of arrays, which become known to storage by being defined."""

import dataclasses
import inspect
import keyword
import types
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax

Fields = dict[str, Any]


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Record:
    """Subclasses are frozen dataclasses, and pytrees of all their fields.

    The names of jaxrel's own subclasses, and of their fields, are part of the stored format.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _stored_as: ClassVar[str]  # for a class whose name in files is not its own

    def __init_subclass__(cls) -> None:
        _require_free_names(cls)
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        jax.tree_util.register_dataclass(cls)
        _register(cls)

    def __repr__(self) -> str:
        parts = (f"{field.name}={getattr(self, field.name)}" for field in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(parts)})"

    @classmethod
    def _encoded(cls, fields: Fields) -> Fields:
        """The fields as a file holds them. Their names have no leading underscores."""
        return fields

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """The inverse of `_encoded`, which also fills in what older files lack."""
        return fields


class UserClass(NamedTuple):
    """What a file says of a subclass that was defined outside jaxrel."""

    module: str
    name: str  # qualified
    base: type[Record]  # the nearest of jaxrel's own
    added_fields: frozenset[str]


# They are kept apart, so that a user's class may have any name.
_OWN_CLASSES: dict[str, type[Record]] = {}
_USER_CLASSES: dict[UserClass, type[Record]] = {}


def own_class_named(name: str) -> type[Record] | None:
    """One of jaxrel's own."""
    return _OWN_CLASSES.get(name)


def stored_name_of(kind: type[Record]) -> str:
    """Of one of jaxrel's own classes."""
    return str(vars(kind).get("_stored_as", kind.__name__))


def own_base_of(kind: type[Record]) -> type[Record]:
    """The class itself if it is jaxrel's, or else its nearest base that is."""
    records = (base for base in kind.__mro__ if issubclass(base, Record))
    return next(base for base in records if _is_own(base.__module__))


def description_of(kind: type[Record]) -> UserClass:
    """Of a user's class."""
    base = own_base_of(kind)
    added = frozenset(_field_names(kind)) - frozenset(_field_names(base))
    return UserClass(kind.__module__, kind.__qualname__, base, added)


def user_class_for(described: UserClass, field_order: list[str]) -> type[Record]:
    """The latest class that fits, or else a stand-in with its name and fields.

    It looks only among the classes that this process has defined, and imports nothing.
    """
    if described in _USER_CLASSES:
        return _USER_CLASSES[described]
    name = described.name.rpartition(".")[2]
    # A dataclass writes its fields' names into the source of its constructor.
    if _is_own(described.module) or not all(map(_is_plain_name, [name, *field_order])):
        raise ValueError(f"{described.name!r} with the fields {field_order} cannot be a class")
    namespace = {
        "__module__": described.module,
        "__qualname__": described.name,
        "__doc__": "A stand-in for a stored class that is not defined in this process.",
        "__annotations__": dict.fromkeys(field_order, jax.Array),
    }
    return types.new_class(name, (described.base,), exec_body=lambda body: body.update(namespace))


def encoded_fields(record: Record) -> Fields:
    """Those of its nearest class in jaxrel, as a file holds them."""
    base = own_base_of(type(record))
    return base._encoded({name.lstrip("_"): getattr(record, name) for name in _field_names(base)})


def decoded_fields(kind: type[Record], stored: Fields) -> Fields:
    """The arguments of one of jaxrel's classes, from what `encoded_fields` gave."""
    fields = kind._decoded(stored)
    return {name: fields[name.lstrip("_")] for name in _field_names(kind)}


def _register(kind: type[Record]) -> None:
    if not _is_own(kind.__module__):
        _USER_CLASSES[description_of(kind)] = kind
        return
    earlier = _OWN_CLASSES.get(stored_name_of(kind), kind)
    if earlier.__module__ != kind.__module__:
        raise TypeError(f"Files could not tell {kind} from {earlier}. Rename the new one.")
    _OWN_CLASSES[stored_name_of(kind)] = kind


def _require_free_names(kind: type[Record]) -> None:
    inherited = getattr(kind, "__dataclass_fields__", {})
    for name in inspect.get_annotations(kind):
        found = (vars(base).get(name) for base in kind.__mro__[1:])
        is_taken = any(isinstance(x, property | classmethod | types.FunctionType) for x in found)
        if is_taken and name not in inherited:
            raise TypeError(
                f"The field {name} of {kind.__name__} would hide the {name} that it inherits. "
                "Give the field another name."
            )


def _is_own(module: str) -> bool:
    return module.partition(".")[0] == __package__


def _is_plain_name(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("__")


def _field_names(kind: type[Record]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]
