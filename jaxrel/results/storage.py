"""Results in files. docs/stored-formats.md gives the format."""

import contextlib
import dataclasses
import io
import json
import os
import uuid
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from jaxrel import checks
from jaxrel.record import Record
from jaxrel.results.conditional import Curve
from jaxrel.results.form import FormResult
from jaxrel.results.importance import EstimateResult, ImportanceResult, MeanResult
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.monte_carlo import MonteCarloResult
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.pooled import PooledResult
from jaxrel.results.result import Result, with_precision_kept
from jaxrel.results.sis import SisResult
from jaxrel.results.sser import Partition, SserResult
from jaxrel.results.subset import SubsetResult
from jaxrel.results.surrogate import History, Surrogate, SurrogateResult
from jaxrel.results.susi import PooledSusiResult, RobustSusiResult, SusiResult
from jaxrel.surrogates.chaos import Expansion
from jaxrel.surrogates.embedding import Embedding
from jaxrel.surrogates.gaussian_process import GaussianProcess
from jaxrel.surrogates.local import LocalModel
from jaxrel.surrogates.marginals import Marginals
from jaxrel.surrogates.pls_pce import PlsPce
from jaxrel_kernels.counting import Count

FORMAT_VERSION = 2
_FORMAT = "jaxrel result"
_MANIFEST = "manifest.json"
_TYPES: dict[str, type[Record]] = {
    kind.__name__: kind
    for kind in (
        Embedding,
        EstimateResult,
        Expansion,
        FormResult,
        GaussianProcess,
        History,
        ImportanceResult,
        LocalModel,
        Marginals,
        MeanResult,
        MonteCarloResult,
        NanLedger,
        Partition,
        PlsPce,
        PooledResult,
        PooledSusiResult,
        RobustSusiResult,
        SisResult,
        SserResult,
        SubsetResult,
        Surrogate,
        SurrogateResult,
        SusiResult,
    )
}


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """See `Result.save`."""
    if checks.is_traced(result):
        raise TypeError("A result cannot be saved inside jax.jit or jax.vmap. Return it first.")
    path = checks.writable_path("path", path)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            _write(result, file, zipfile.ZIP_DEFLATED)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """The result that `result.save(path)` stored, with this or any earlier release."""
    with Path(path).expanduser().open("rb") as file:
        return with_precision_kept(_read(file, path))


def as_bytes(result: Result) -> bytes:
    """What `save` would write, but not compressed: that takes as long as the runs do."""
    _write(result, file := io.BytesIO(), zipfile.ZIP_STORED)
    return file.getvalue()


def from_bytes(content: bytes, origin: Any) -> Any:
    """The result, in NumPy arrays. `origin` is named in errors."""
    return jax.device_get(_read(io.BytesIO(content), origin))


def _write(result: Result, file: BinaryIO, compression: int) -> None:
    arrays: list[np.ndarray] = []
    manifest = {"format": _FORMAT, "version": FORMAT_VERSION, "result": _encode(result, arrays)}
    with zipfile.ZipFile(file, "w", compression, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _read(file: BinaryIO, origin: Any) -> Any:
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

        return _decode(manifest["result"], array_in)


class _TooNew(Exception):
    pass


@contextlib.contextmanager
def _damage_explained(path: Any) -> Any:
    broken = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
    try:
        yield
    except _TooNew as error:
        raise ValueError(
            f"{path} is from a newer jaxrel: it has {error}. Upgrade jaxrel."
        ) from None
    except (*broken, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a jaxrel result ({error!r}).") from error


def _encode(value: Any, arrays: list[np.ndarray]) -> dict[str, Any]:
    if isinstance(value, Record):
        fields = {f.name.lstrip("_"): getattr(value, f.name) for f in dataclasses.fields(value)}
        if isinstance(value, SubsetResult):  # By name, so that the packing is free to change.
            fields["rows"] = LevelRecord.unpacked(np.asarray(value._rows))._asdict()  # type: ignore[arg-type]
        if isinstance(value, Surrogate):  # The problem is the user's, and may hold code.
            del fields["inputs"]
        return {"type": type(value).__name__, "fields": _encode(fields, arrays)["items"]}
    if isinstance(value, Curve):
        return _encode(value._asdict(), arrays)
    if isinstance(value, Mapping):
        return {"items": [[name, _encode(part, arrays)] for name, part in value.items()]}
    is_count = isinstance(value, Count)
    arrays.append(np.asarray(value.as_integer() if is_count else jax.device_get(value)))
    return {"count" if is_count else "array": f"{len(arrays) - 1}.npy"}


def _decode(node: dict[str, Any], array_in: Callable[[str], np.ndarray]) -> Any:
    if "array" in node:
        return array_in(node["array"])
    if "count" in node:
        return Count.of(array_in(node["count"]))
    if "items" in node:
        return OrderedDict((name, _decode(part, array_in)) for name, part in node["items"])
    if node["type"] not in _TYPES:
        raise _TooNew(f"a {node['type']}, which this one does not know")
    kind = _TYPES[node["type"]]
    fields = _decode({"items": node["fields"]}, array_in)
    if issubclass(kind, Result) and "nan_ledger" not in fields:  # Version 1 has none.
        fields["nan_ledger"] = NanLedger.unknown(fields["log_pf"])
    if kind is SubsetResult:
        fields["rows"] = LevelRecord(**fields["rows"]).packed(np)
    if kind is SusiResult:
        fields["curve"] = Curve(**fields["curve"])
    if kind is Surrogate:
        fields["inputs"] = None
    return kind(**{f.name: fields[f.name.lstrip("_")] for f in dataclasses.fields(kind)})
