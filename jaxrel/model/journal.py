"""An SQLite file of a black box's evaluations. docs/stored-formats.md gives the format."""

import contextlib
import hashlib
import json
import os
import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model import fingerprint
from jaxrel.model.database import Database, Format

_FORMAT = Format(
    "journal",
    application_id=0x4A58524C,  # "JXRL"
    version=1,
    tables=(
        "CREATE TABLE problem (description TEXT NOT NULL)",
        "CREATE TABLE calls (id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, "
        "x BLOB NOT NULL, value BLOB NOT NULL)",
    ),
)


class Evaluations(NamedTuple):
    """What a journal holds, in the order in which the calls finished.

    Attributes:
        x: the points in the form that g receives, each random input with a leading axis.
        values: (calls,) what g returned, or (calls, components) if it returns several.
    """

    x: Any
    values: np.ndarray


def read_journal(path: str | os.PathLike[str]) -> Evaluations:
    """All evaluations in the journal at `path`, as float64 arrays. A run may be writing to it."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no journal at {path}.")
    with contextlib.closing(Database(path, _FORMAT)) as database, database.reading() as file:
        if database.is_empty():
            raise ValueError(f"{path} is empty, and not yet a journal.")
        description = _description_in(file)
        calls = file.execute("SELECT x, value FROM calls ORDER BY id").fetchall()
    outputs = description["outputs"]
    widths = len(description["probes"][0]), len(outputs or [0])
    rows, values = (
        np.frombuffer(b"".join(call[i] for call in calls), "<f8").reshape(len(calls), width)
        for i, width in enumerate(widths)
    )
    x = fingerprint.layout_in(description).split(rows)
    return Evaluations(x, np.array(values if outputs else values[:, 0]))


def digest_of(row: np.ndarray) -> bytes:
    """What a point is known by."""
    return hashlib.sha256(row.astype("<f8", copy=False).tobytes()).digest()[:16]


class Journal:
    """An open journal, made if need be. It refuses a file that describes another problem."""

    def __init__(self, path: Path, description: dict[str, Any]) -> None:
        self._database = Database(path, _FORMAT)
        try:
            self._adopt(path, description)
        except BaseException:
            self.close()
            raise

    def find(self, digest: bytes) -> np.ndarray | None:
        """The stored value of a point."""
        with self._database.reading() as file:
            found = file.execute("SELECT value FROM calls WHERE digest = ?", (digest,)).fetchone()
        return None if found is None else np.frombuffer(found[0], "<f8")

    def add(self, digests: list[bytes], rows: np.ndarray, values: np.ndarray) -> None:
        """Store calls. They are on disk when this returns."""
        columns = ([row.tobytes() for row in table.astype("<f8")] for table in (rows, values))
        with self._database.writing() as file:
            file.executemany(
                "INSERT OR IGNORE INTO calls (digest, x, value) VALUES (?, ?, ?)",
                zip(digests, *columns, strict=True),
            )

    def close(self) -> None:
        self._database.close()

    def _adopt(self, path: Path, description: dict[str, Any]) -> None:
        with self._database.writing() as file:
            if self._database.is_empty():
                self._database.make_tables()
                file.execute("INSERT INTO problem VALUES (?)", (json.dumps(description),))
            elif cause := _difference(_description_in(file), description):
                raise ValueError(
                    f"The journal {path} belongs to a problem with other inputs: {cause}. "
                    "Give this problem a new journal file."
                )
        self._database.log_ahead()


def _difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    for key in ("component", "outputs"):
        if stored[key] != current[key]:
            return f"it was written for the {key} {stored[key]!r}, not {current[key]!r}"
    return fingerprint.difference(stored, current)


def _description_in(file: sqlite3.Connection) -> dict[str, Any]:
    return json.loads(file.execute("SELECT description FROM problem").fetchone()[0])
