"""What a journal's tables hold, and how each row is verified. See docs/stored-formats.md."""

import hashlib
import json
import math
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model import fingerprint, salvage
from jaxrel.model.database import Damage, Database, Format

# Without its description no call can be read, so there are two, on pages of their own.
_DESCRIPTION_TABLES = ("problem", "problem_copy")
FORMAT = Format(
    "journal",
    application_id=0x4A58524C,  # "JXRL"
    version=2,
    tables=(
        *(
            f"CREATE TABLE {table} (description TEXT NOT NULL, checksum BLOB NOT NULL)"
            for table in _DESCRIPTION_TABLES
        ),
        "CREATE TABLE calls (id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, "
        "x BLOB NOT NULL, value BLOB NOT NULL, error TEXT, checksum BLOB NOT NULL)",
    ),
    remedy=(
        "rel.read_journal(path, salvage=True) gives the calls that are still sound, and with "
        'copy_to="new.sqlite" also writes them to a journal that a run can resume from.'
    ),
)

# How SQLite's records begin: with the length of their header, and the columns' types. A call has
# a null for its id and then 16 bytes; a description's text follows within a few bytes.
_RECORD_START = rb'[\x05-\x10]\x00\x2c|[\x02-\x06].{1,5}\{"parts"'

Description = dict[str, Any]


class Call(NamedTuple):
    """One evaluation. `error` is the exception that its NaN stands for."""

    digest: bytes
    x: bytes
    value: bytes
    error: str | None = None

    @property
    def checksum(self) -> bytes:
        return _hashed(self.digest + self.value + (self.error or "").encode())


def digests_of(rows: np.ndarray) -> list[bytes]:
    """What each point is known by."""
    return [_hashed(row.tobytes()) for row in rows.astype("<f8", copy=False)]


def widths_in(description: Description) -> tuple[int, int]:
    """How many numbers a point has, and how many a value has."""
    n_inputs = sum(math.prod(shape) for _, shape in description["parts"])
    return n_inputs, len(description["outputs"] or [None])


def begin(database: Database, file: sqlite3.Connection, description: Description) -> None:
    """Make the tables of a journal without calls."""
    database.make_tables()
    text = json.dumps(description)
    for table in _DESCRIPTION_TABLES:
        file.execute(f"INSERT INTO {table} VALUES (?, ?)", (text, _hashed(text.encode())))


def insert(file: sqlite3.Connection, calls: Iterable[Call]) -> None:
    """A point that is there already keeps its value, unless that stands for an exception."""
    file.executemany(
        "INSERT INTO calls (digest, x, value, error, checksum) VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT (digest) DO UPDATE SET value = excluded.value, error = excluded.error, "
        "checksum = excluded.checksum WHERE error IS NOT NULL",
        ((*call, call.checksum) for call in calls),
    )


def find(file: sqlite3.Connection, digest: bytes) -> Call | None:
    """The call at a point, in a journal of the latest format."""
    row = file.execute(
        "SELECT digest, x, value, error, checksum FROM calls WHERE digest = ?", (digest,)
    ).fetchone()
    if row is None:
        return None
    call = _as_call(row)
    if call is None or call.digest != digest:
        raise Damage("a call fails its checksum")
    return call


def description_in(file: sqlite3.Connection, version: int) -> Description:
    """The verified description, as the latest format has it."""
    if version == 1:
        copies = [file.execute("SELECT description FROM problem").fetchone()]
    else:
        queries = (f"SELECT description, checksum FROM {table}" for table in _DESCRIPTION_TABLES)
        copies = [file.execute(query).fetchone() for query in queries]
    descriptions = [_as_description(copy or ()) for copy in copies]
    if descriptions[0] is None or descriptions[-1] is None:
        raise Damage("its description of the problem cannot be read")
    return descriptions[0]


def calls_in(database: Database, file: sqlite3.Connection, version: int) -> Iterator[Call]:
    """All calls in order, each verified, and none missing."""
    database.check_structure()
    widths = widths_in(description_in(file, version))
    columns = "id, digest, x, value" + ("" if version == 1 else ", error, checksum")
    rows = file.execute(f"SELECT {columns} FROM calls ORDER BY id")
    for number, (row_id, *row) in enumerate(rows, 1):
        if version > 1 and row_id != number:
            raise Damage(f"call {number} is missing")
        call = _as_call(row)
        if call is None or not _fits(call, widths):
            raise Damage(f"call {number} fails its checksum")
        yield call


def migrate(database: Database, file: sqlite3.Connection) -> None:
    """From format 1, within one transaction."""
    description = description_in(file, version=1)
    calls = list(calls_in(database, file, version=1))
    file.execute("DROP TABLE problem")
    file.execute("DROP TABLE calls")
    begin(database, file, description)
    insert(file, calls)


def salvaged(path: Path) -> tuple[Description, list[Call]]:
    """The description and the sound calls of a damaged journal."""
    records = sorted(salvage.records_in(path, _RECORD_START), key=lambda record: record[0])
    rows = [columns for _, columns in records]
    # Pages that a migration freed may still hold rows of format 1, which have fewer columns.
    is_first_format = not any(_as_call(row[1:]) for row in rows if len(row) == 6)
    descriptions = (_as_description(row) for row in rows if is_first_format or len(row) == 2)
    description = next(filter(None, descriptions), None)
    if description is None:
        raise ValueError(
            f"Nothing can be salvaged from {path}: it holds no sound description of a problem."
        )
    widths = widths_in(description)
    calls: dict[bytes, Call] = {}
    for row in rows:
        call = _as_call(row[1:]) if len(row) == (4 if is_first_format else 6) else None
        if call and _fits(call, widths) and not (is_first_format and _may_be_zeroed(call)):
            # A call that raised may linger beside the one that replaced it.
            calls[call.digest] = calls.get(call.digest, call) if call.error else call
    return description, list(calls.values())


def _as_call(columns: Any) -> Call | None:
    """None unless the columns verify. Format 1 has only the first three."""
    call = Call(*columns[:4])
    has_types = type(call.x) is type(call.value) is bytes and isinstance(call.error, str | None)
    if not (has_types and call.digest == _hashed(call.x)):
        return None
    return call if len(columns) == 3 or columns[4] == call.checksum else None


def _fits(call: Call, widths: tuple[int, int]) -> bool:
    return (len(call.x) / 8, len(call.value) / 8) == widths


def _may_be_zeroed(call: Call) -> bool:
    """A value of format 1 has no checksum. It ends the row, so zeros there may be damage."""
    return call.value[-1] == 0


def _as_description(columns: Any) -> Description | None:
    """None unless the columns verify. Format 1 has only the text."""
    if len(columns) not in (1, 2) or not isinstance(text := columns[0], str):
        return None
    if len(columns) == 2 and columns[1] != _hashed(text.encode()):
        return None
    try:
        description = {"version": None} | json.loads(text)
        is_whole = "component" in description and not fingerprint.difference(
            description, description
        )
        n_inputs, _ = widths_in(description)
        return description if is_whole and n_inputs == len(description["probes"][0]) else None
    except (AttributeError, LookupError, TypeError, ValueError):
        return None


def _hashed(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]
