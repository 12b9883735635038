"""An SQLite file of a black box's evaluations. docs/stored-formats.md gives the format."""

from __future__ import annotations

import contextlib
import os
import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel import checks
from jaxrel.model import fingerprint, journal_format
from jaxrel.model.database import Database, read_only, stamp_of
from jaxrel.model.journal_format import FORMAT, Call, Description

# Journals as this process closed them. A study opens one for each run, and need not verify all
# of it each time. A call that is replayed is verified in any case.
_stamps_at_closing: dict[Path, Any] = {}


class Evaluations(NamedTuple):
    """Calls of g that have been made, as a named tuple `(x, values)`.

    `read_journal` and a surrogate result's `design` give one. Pass it to a surrogate method as
    `evaluations=` to use those calls again.

    Attributes:
        x: The points, in the form that g receives. Each random input has a leading axis of calls.
        values: What g returned, of shape (calls,), or (calls, components) if it returns several
            values. For a problem's `model` it is a dict of the responses, each of shape (calls,).
    """

    x: Any
    values: Any


def read_journal(
    path: str | os.PathLike[str],
    *,
    salvage: bool = False,
    copy_to: str | os.PathLike[str] | None = None,
) -> Evaluations:
    """Read all the evaluations in a black box's journal. The file is never changed.

    Args:
        path: The journal's file. A run may be writing to it, and its folder may be read-only.
        salvage: Whether a damaged file gives the calls that are still sound, instead of raising
            `ValueError`.
        copy_to: The path of a new journal, to which the calls are also written.

    Returns:
        The points and values as float64 arrays, in the order in which the calls finished.
    """
    path = Path(path).expanduser()
    salvage = checks.flag("salvage", salvage)
    target = None if copy_to is None else checks.writable_path("copy_to", copy_to)
    if not path.is_file():
        raise FileNotFoundError(f"There is no journal at {path}.")
    if target is not None and target.exists():
        raise FileExistsError(f"copy_to: {target} exists already. Name a new file.")
    try:
        description, calls = read_only(path, FORMAT, lambda database: _read(database, path))
    except ValueError:
        if not salvage:
            raise
        description, calls = journal_format.salvaged(path)
    if target is not None:
        with contextlib.closing(Database(target, FORMAT)) as copy, copy.writing() as file:
            journal_format.begin(copy, file, description)
            journal_format.insert(file, calls)
    return _as_arrays(description, calls)


class Journal:
    """An open journal, made or migrated if need be. It refuses a file of another problem."""

    def __init__(self, path: Path, description: Description) -> None:
        self._path = path
        stamp = stamp_of(path)
        is_verified = stamp is not None and _stamps_at_closing.pop(path, None) == stamp
        self._database = Database(path, FORMAT)
        try:
            with self._database.writing() as file:
                self._adopt(file, description, is_verified)
            self._database.log_ahead()
        except BaseException:
            self._database.close()
            raise

    def find(self, digest: bytes) -> tuple[np.ndarray, str | None] | None:
        """The stored value of a point, and the exception that it stands for, if any."""
        with self._database.reading() as file:
            call = journal_format.find(file, digest)
        return None if call is None else (np.frombuffer(call.value, "<f8"), call.error)

    def latest(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The point and value of the last call that gave no NaN."""
        with self._database.reading() as file:
            for x, value in file.execute("SELECT x, value FROM calls ORDER BY id DESC"):
                if not np.isnan(values := np.frombuffer(value, "<f8")).any():
                    return np.frombuffer(x, "<f8"), values
        return None

    def add(
        self, digests: list[bytes], rows: np.ndarray, values: np.ndarray, error: str | None = None
    ) -> None:
        """Store calls. They are on disk when this returns."""
        columns = zip(digests, rows.astype("<f8"), values.astype("<f8"), strict=True)
        calls = [Call(digest, x.tobytes(), value.tobytes(), error) for digest, x, value in columns]
        with self._database.writing() as file:
            journal_format.insert(file, calls)

    def close(self) -> None:
        self._database.close()
        _stamps_at_closing[self._path] = stamp_of(self._path)

    def _adopt(self, file: sqlite3.Connection, description: Description, is_verified: bool) -> None:
        version = self._database.version()
        if version is None:
            journal_format.begin(self._database, file, description)
            return
        _require_same(self._path, journal_format.description_in(file, version), description)
        if version == 1:
            journal_format.migrate(self._database, file)
        elif not is_verified:
            for _ in journal_format.calls_in(self._database, file, version):
                pass


def _read(database: Database, path: Path) -> tuple[Description, list[Call]]:
    with database.reading() as file:
        file.execute("BEGIN")  # One state of the file, though a run adds to it or migrates it.
        version = database.version()
        if version is None:
            raise ValueError(f"{path} is empty, and not yet a journal.")
        description = journal_format.description_in(file, version)
        return description, list(journal_format.calls_in(database, file, version))


def _as_arrays(description: Description, calls: list[Call]) -> Evaluations:
    n_inputs, n_outputs = journal_format.widths_in(description)
    rows = np.frombuffer(b"".join(call.x for call in calls), "<f8").reshape(-1, n_inputs)
    values = np.frombuffer(b"".join(call.value for call in calls), "<f8").reshape(-1, n_outputs)
    x = fingerprint.layout_in(description).split(rows)
    if description.get("are_responses"):
        return Evaluations(x, dict(zip(description["outputs"], values.T.copy(), strict=True)))
    return Evaluations(x, np.array(values if description["outputs"] else values[:, 0]))


def _require_same(path: Path, stored: Description, current: Description) -> None:
    if stored["version"] != current["version"]:
        raise ValueError(
            f"The journal {path} belongs to another version of the model: it was written with "
            f"version={stored['version']!r}, not {current['version']!r}. Give this version a new "
            "journal file or, if the model is the same, pass the stored version."
        )
    if cause := _difference(stored, current):
        raise ValueError(
            f"The journal {path} belongs to a problem with other inputs: {cause}. "
            "Give this problem a new journal file."
        )


def _difference(stored: Description, current: Description) -> str | None:
    for key in ("component", "outputs"):
        if stored[key] != current[key]:
            return f"it was written for the {key} {stored[key]!r}, not {current[key]!r}"
    return fingerprint.difference(stored, current)
