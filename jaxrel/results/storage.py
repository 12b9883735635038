"""Results from files, and as bytes for checkpoints and other processes."""

from __future__ import annotations

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import jax

from jaxrel.results import archive
from jaxrel.results.origin import origin_of, with_origin
from jaxrel.results.result import Result, with_precision_kept


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `result.save(path)` stored, with this or any earlier release.

    If its class is your own and is not defined in this process, a stand-in of the same name holds
    its fields. Nothing is imported.

    Args:
        path: The file.
    """
    with Path(path).expanduser().open("rb") as file:
        stored = archive.read(file, path)
    return with_origin(with_precision_kept(stored), origin_of(stored))


def as_bytes(result: Result) -> bytes:
    """What `save` would write, but not compressed: that takes as long as the runs do."""
    file = io.BytesIO()
    archive.write(result, file, zipfile.ZIP_STORED)
    return file.getvalue()


def from_bytes(content: bytes, origin: object) -> Result:
    """The result, in NumPy arrays. `origin` is named in errors."""
    return jax.device_get(archive.read(io.BytesIO(content), origin))
