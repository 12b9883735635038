"""An SQLite file of a black box's evaluations. docs/stored-formats.md gives the format."""

import contextlib
import hashlib
import json
import os
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model import fingerprint

FORMAT_VERSION = 1
_APPLICATION_ID = 0x4A58524C  # "JXRL"
_BUSY_SECONDS = 60
_TABLES = (
    "CREATE TABLE problem (description TEXT NOT NULL)",
    "CREATE TABLE calls (id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, "
    "x BLOB NOT NULL, value BLOB NOT NULL)",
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
    with _explained(path), contextlib.closing(sqlite3.connect(path, timeout=_BUSY_SECONDS)) as file:
        description = _description_in(file, path)
        if description is None:
            raise ValueError(f"{path} is empty, and not yet a journal.")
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
        self._path, self._lock = path, threading.Lock()  # Calls finish in executors' threads.
        with _explained(path):
            self._file = sqlite3.connect(
                path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
            try:
                self._adopt(description)
            except BaseException:
                self._file.close()
                raise

    def find(self, digest: bytes) -> np.ndarray | None:
        """The stored value of a point."""
        with self._lock, _explained(self._path):
            found = self._file.execute(
                "SELECT value FROM calls WHERE digest = ?", (digest,)
            ).fetchone()
        return None if found is None else np.frombuffer(found[0], "<f8")

    def add(self, digests: list[bytes], rows: np.ndarray, values: np.ndarray) -> None:
        """Store calls. They are on disk when this returns."""
        columns = ([row.tobytes() for row in table.astype("<f8")] for table in (rows, values))
        with self._lock, _explained(self._path), self._transaction():
            self._file.executemany(
                "INSERT OR IGNORE INTO calls (digest, x, value) VALUES (?, ?, ?)",
                zip(digests, *columns, strict=True),
            )

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def _adopt(self, description: dict[str, Any]) -> None:
        with self._transaction():
            stored = _description_in(self._file, self._path)
            if stored is None:
                for statement in _TABLES:
                    self._file.execute(statement)
                self._file.execute("INSERT INTO problem VALUES (?)", (json.dumps(description),))
                self._file.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                self._file.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            elif cause := _difference(stored, description):
                raise ValueError(
                    f"The journal {self._path} belongs to a problem with other inputs: {cause}. "
                    "Give this problem a new journal file."
                )
        # Only a speed-up: it fails while another process is opening the file too.
        with contextlib.suppress(sqlite3.OperationalError):
            self._file.execute("PRAGMA journal_mode = WAL")
        self._file.execute("PRAGMA synchronous = FULL")

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._file:
            self._file.execute("BEGIN IMMEDIATE")
            yield


def _difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    for key in ("component", "outputs"):
        if stored[key] != current[key]:
            return f"it was written for the {key} {stored[key]!r}, not {current[key]!r}"
    return fingerprint.difference(stored, current)


def _description_in(file: sqlite3.Connection, path: Path) -> dict[str, Any] | None:
    """None for a database that is still empty."""
    if file.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
        return None
    if file.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise ValueError(f"{path} is a database, but not a jaxrel journal. Choose another path.")
    if (version := file.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has journal format {version}, and this jaxrel reads up to {FORMAT_VERSION}. "
            "Upgrade jaxrel."
        )
    return json.loads(file.execute("SELECT description FROM problem").fetchone()[0])


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(f"The journal {path} cannot be used: {error}.") from error
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{path} is damaged, or is not a jaxrel journal: {error}.") from error
