"""An SQLite file of a versioned format, whose every change is on disk at once."""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_BUSY_SECONDS = 60


class Format(NamedTuple):
    """One kind of file."""

    name: str
    application_id: int
    version: int
    tables: tuple[str, ...]


class Database:
    """An open file, for any thread. It refuses one of another kind, or of a later version."""

    def __init__(self, path: Path, kind: Format) -> None:
        self._path, self._kind, self._lock = path, kind, threading.Lock()
        with self._explained():
            self._file = sqlite3.connect(
                path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explained():
            yield self._file

    @contextlib.contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction."""
        with self.reading() as file, file:
            file.execute("BEGIN IMMEDIATE")
            yield file

    def is_empty(self) -> bool:
        """Whether the file has no tables yet. Ask while reading or writing."""
        path, (name, application_id, readable, _) = self._path, self._kind
        if self._file.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
            return True
        if self._file.execute("PRAGMA application_id").fetchone()[0] != application_id:
            raise ValueError(f"{path} is a database, but not a jaxrel {name}. Choose another path.")
        if (version := self._file.execute("PRAGMA user_version").fetchone()[0]) > readable:
            raise ValueError(
                f"{path} has {name} format {version}, and this jaxrel reads up to {readable}. "
                "Upgrade jaxrel."
            )
        return False

    def make_tables(self) -> None:
        """In an empty file, while writing."""
        for statement in self._kind.tables:
            self._file.execute(statement)
        self._file.execute(f"PRAGMA application_id = {self._kind.application_id}")
        self._file.execute(f"PRAGMA user_version = {self._kind.version}")

    def log_ahead(self) -> None:
        """Make small transactions quick. It takes a local disk."""
        with self.reading() as file:
            # Only a speed-up: it fails while another process is opening the file too.
            with contextlib.suppress(sqlite3.OperationalError):
                file.execute("PRAGMA journal_mode = WAL")
            file.execute("PRAGMA synchronous = FULL")

    def close(self) -> None:
        with self._lock:
            self._file.close()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        path, name = self._path, self._kind.name
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(f"The {name} {path} cannot be used: {error}.") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(f"{path} is damaged, or is not a jaxrel {name}: {error}.") from error
