"""An SQLite file of a versioned format, whose every change is on disk at once."""

import contextlib
import shutil
import sqlite3
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

Found = TypeVar("Found")

_BUSY_SECONDS = 60
# Beside a file that is open, or whose writer was killed, these hold the latest changes.
_LOG_SUFFIXES = ("-wal", "-journal")
# The errors that are the system's. All others come from what the file holds.
_SYSTEM_ERRORS = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_PROTOCOL,
    sqlite3.SQLITE_READONLY,
}


class Format(NamedTuple):
    """One kind of file. `remedy` says what to do about a damaged one."""

    name: str
    application_id: int
    version: int
    tables: tuple[str, ...]
    remedy: str


class Damage(Exception):
    """Raise it while reading or writing, and the user gets a `ValueError` with the remedy."""


class Database:
    """An open file, for any thread. It refuses one of another kind, or of a later version."""

    def __init__(self, path: Path, kind: Format, uri: str | None = None) -> None:
        self._path = path
        self._kind = kind
        self._lock = threading.Lock()
        with self._explained():
            self._file = sqlite3.connect(
                uri or path,
                timeout=_BUSY_SECONDS,
                isolation_level=None,
                check_same_thread=False,
                uri=uri is not None,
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

    def version(self) -> int | None:
        """The file's format, or None if it has no tables yet. Ask while reading or writing."""
        path = self._path
        name = self._kind.name
        otherwise = f"If it is damaged instead: {self._kind.remedy}"
        application_id = self._number("PRAGMA application_id")
        if application_id == 0 == self._number("SELECT count(*) FROM sqlite_master"):
            return None
        if application_id != self._kind.application_id:
            raise ValueError(
                f"{path} is a database, but not a jaxrel {name}. Choose another path. {otherwise}"
            )
        version = self._number("PRAGMA user_version")
        if version > self._kind.version:
            raise ValueError(
                f"{path} has {name} format {version}, and this jaxrel reads up to "
                f"{self._kind.version}. Upgrade jaxrel. {otherwise}"
            )
        if version < 1:
            raise Damage(f"it has format {version}")
        return version

    def make_tables(self) -> None:
        """While writing."""
        for statement in self._kind.tables:
            self._file.execute(statement)
        self._file.execute(f"PRAGMA application_id = {self._kind.application_id}")
        self.mark_current()

    def mark_current(self) -> None:
        """Say, while writing, that the file has the latest format."""
        if self._number("PRAGMA user_version") != self._kind.version:
            self._file.execute(f"PRAGMA user_version = {self._kind.version}")

    def check_structure(self) -> None:
        """Raise unless every page is in its place, and every index agrees with its table."""
        (verdict,) = self._file.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise Damage(verdict.splitlines()[-1])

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

    def _number(self, query: str) -> int:
        return self._file.execute(query).fetchone()[0]

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        path = self._path
        name = self._kind.name
        try:
            yield
        except (sqlite3.DatabaseError, Damage, UnicodeDecodeError) as error:
            primary_code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if primary_code in _SYSTEM_ERRORS:
                raise OSError(f"The {name} {path} cannot be used: {error}.") from error
            raise ValueError(
                f"{path} is damaged, or is not a jaxrel {name}: {error}. {self._kind.remedy}"
            ) from error


def read_only(path: Path, kind: Format, read: Callable[[Database], Found]) -> Found:
    """`read(database)`, which neither changes the file nor needs the right to."""

    def read_at(place: Path, mode: str) -> Found:
        uri = f"{place.resolve().as_uri()}?{mode}"
        with contextlib.closing(Database(path, kind, uri)) as database:
            return read(database)

    # SQLite would make files beside a closed database, unless told that nobody writes to it.
    if (before := stamp_of(path)) is not None:
        try:
            found = read_at(path, "immutable=1")
            if stamp_of(path) == before:
                return found
        except ValueError:
            if stamp_of(path) == before:
                raise
        except OSError:
            pass
    with contextlib.suppress(OSError):
        return read_at(path, "mode=ro")
    with scratch_copy(path) as copy:  # A killed writer's log needs a folder to be replayed in.
        return read_at(copy, "mode=rw")


def stamp_of(path: Path) -> tuple[int, ...] | None:
    """What changes whenever the file does; None if it is missing, or has a log beside it."""
    if not path.is_file() or _logs_of(path):
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextlib.contextmanager
def scratch_copy(path: Path) -> Iterator[Path]:
    """The file and its logs, in a temporary folder."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(prefix="jaxrel-") as folder:
        for file in (path, *_logs_of(path)):
            shutil.copyfile(file, Path(folder, file.name))
        yield Path(folder, path.name)


def _logs_of(path: Path) -> list[Path]:
    logs = (Path(f"{path.resolve()}{suffix}") for suffix in _LOG_SUFFIXES)
    return [log for log in logs if log.exists()]
