"""A record as a zip archive of arrays. docs/stored-formats.md gives the format."""

import contextlib
import dataclasses
import inspect
import json
import os
import uuid
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jax import Array

from jaxrel import checks, record
from jaxrel.record import Record
from jaxrel.results.origin import origin_of, with_origin
from jaxrel_kernels.counting import Count

FORMAT_VERSION = 4
_FORMAT = "jaxrel result"
_MANIFEST = "manifest.json"

Node = dict[str, Any]
"""A value in the manifest."""
Items = list[tuple[str | int, Node]]


def save(result: Record, path: str | os.PathLike[str]) -> None:
    """See `Result.save`."""
    if checks.is_traced(result):
        raise TypeError("A result cannot be saved inside jax.jit or jax.vmap. Return it first.")
    with replaced_whole(checks.writable_path("path", path)) as file:
        write(result, file, zipfile.ZIP_DEFLATED)


@contextlib.contextmanager
def replaced_whole(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is all on disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write(result: Record, file: BinaryIO, compression: int) -> None:
    """`compression` is one of `zipfile`'s."""
    arrays: list[np.ndarray] = []
    root = _encode(result, arrays, "result")
    manifest: Node = {"format": _FORMAT, "version": FORMAT_VERSION, "result": root}
    manifest["origin"] = origin_of(result)
    with zipfile.ZipFile(file, "w", compression, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(file: BinaryIO, origin: object) -> Any:
    """What `write` was given. `origin` is named in errors."""
    with _damage_explained(origin):
        archive = zipfile.ZipFile(file)
        if (member := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{member} fails its checksum")
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] != _FORMAT:
            raise KeyError(manifest["format"])
        if manifest["version"] > FORMAT_VERSION:
            raise _TooNew(
                f"format {manifest['version']}, and this one reads up to {FORMAT_VERSION}"
            )

        def array_in(name: str) -> np.ndarray:
            with archive.open(name) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        return with_origin(_decode(manifest["result"], array_in), manifest.get("origin"))


class _TooNew(Exception):
    pass


@contextlib.contextmanager
def _damage_explained(path: object) -> Iterator[None]:
    broken = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
    try:
        yield
    except _TooNew as error:
        raise ValueError(
            f"{path} is from a newer jaxrel: it has {error}. Upgrade jaxrel."
        ) from None
    except (*broken, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a jaxrel result ({error!r}).") from error


def _encode(value: object, arrays: list[np.ndarray], place: str) -> Node:
    """Its arrays are appended to `arrays`. `place` names the value in errors."""
    if value is None:
        return {"none": True}
    if isinstance(value, Record):
        return _encode_record(value, arrays, place)
    if isinstance(value, Mapping):
        return {"dict" if type(value) is dict else "items": _encode_items(value, arrays, place)}
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        parts = [_encode(part, arrays, f"{place}[{i}]") for i, part in enumerate(value)]
        return {type(value).__name__: parts}
    if isinstance(value, Count):
        arrays.append(np.asarray(value.as_integer()))
        return {"count": f"{len(arrays) - 1}.npy"}
    is_array = isinstance(value, Array | np.ndarray | np.generic | int | float)
    if not is_array or (array := np.asarray(value)).dtype.kind not in "biufc":
        held = (
            f"an array of {value.dtype}" if hasattr(value, "dtype") else f"a {type(value).__name__}"
        )
        raise TypeError(
            f"{place} cannot be stored: it holds {held}. "
            "A field may hold arrays of numbers, None, and dicts, lists or plain tuples of those."
        )
    arrays.append(array)
    return {"array": f"{len(arrays) - 1}.npy"}


def _encode_items(items: Mapping[Any, object], arrays: list[np.ndarray], place: str) -> Items:
    if not all(isinstance(name, str | int) for name in items):
        raise TypeError(f"{place} cannot be stored: its keys must be strings or integers.")
    return [(name, _encode(part, arrays, f"{place}.{name}")) for name, part in items.items()]


def _encode_record(value: Record, arrays: list[np.ndarray], place: str) -> Node:
    kind = type(value)
    base = record.own_base_of(kind)
    fields = _encode_items(record.encoded_fields(value), arrays, place)
    node: Node = {"type": record.stored_name_of(base), "fields": fields}
    if kind is base:
        return node
    if inspect.isabstract(base) or any(f.metadata.get("static") for f in dataclasses.fields(kind)):
        raise TypeError(
            f"A {kind.__name__} cannot be stored, since it could not be read without its class. "
            "Derive it from rel.protocol.MethodResult, and give it no static field."
        )
    described = record.description_of(kind)
    names = [f.name for f in dataclasses.fields(kind) if f.name in described.added_fields]
    added = _encode_items({name: getattr(value, name) for name in names}, arrays, place)
    node["subclass"] = {"module": described.module, "name": described.name, "fields": added}
    return node


def _decode(node: Node, array_in: Callable[[str], np.ndarray]) -> object:
    if "none" in node:
        return None
    if "array" in node:
        return array_in(node["array"])
    if "count" in node:
        return Count.of(array_in(node["count"]))
    if "items" in node:
        return OrderedDict(_decode_items(node["items"], array_in))
    if "dict" in node:
        return _decode_items(node["dict"], array_in)
    if "list" in node:
        return [_decode(part, array_in) for part in node["list"]]
    if "tuple" in node:
        return tuple(_decode(part, array_in) for part in node["tuple"])
    return _decode_record(node, array_in)


def _decode_items(items: Items, array_in: Callable[[str], np.ndarray]) -> dict[Any, object]:
    return {name: _decode(part, array_in) for name, part in items}


def _decode_record(node: Node, array_in: Callable[[str], np.ndarray]) -> Record:
    base = record.own_class_named(node["type"])
    if base is None:
        raise _TooNew(f"a {node['type']}, which this one does not know")
    fields = record.decoded_fields(base, _decode_items(node["fields"], array_in))
    if (subclass := node.get("subclass")) is None:
        return base(**fields)
    added = _decode_items(subclass["fields"], array_in)
    described = record.UserClass(subclass["module"], subclass["name"], base, frozenset(added))
    return record.user_class_for(described, list(added))(**fields, **added)
