"""An SQLite file of the finished runs of studies. docs/stored-formats.md gives the format."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxrel.model.database import Database, Format
from jaxrel.studies import identity

_FORMAT = Format(
    "checkpoint",
    application_id=0x4A585243,  # "JXRC"
    version=1,
    tables=(
        "CREATE TABLE studies (name TEXT PRIMARY KEY, description TEXT NOT NULL)",
        "CREATE TABLE runs (study TEXT NOT NULL, first INTEGER NOT NULL, count INTEGER NOT NULL, "
        "part INTEGER NOT NULL, content BLOB NOT NULL, PRIMARY KEY (study, first, count, part))",
    ),
)
_PART_BYTES = 2**28  # SQLite takes no value over 1 GB.


class Checkpoint:
    """One study's place in a file, which is made if need be."""

    def __init__(self, path: Path, point: dict[str, Any] | None) -> None:
        self.path = path
        self._name = json.dumps(identity.in_words(point))
        self._database = Database(path, _FORMAT)

    def adopt(self, description: dict[str, Any]) -> None:
        """Refuse a file that has another study under this name."""
        with self._database.writing() as file:
            if self._database.is_empty():
                self._database.make_tables()
            # A call that failed before its first run, as with a mistyped option, claims nothing.
            stored = file.execute(
                "SELECT description FROM studies WHERE name = ?1 "
                "AND EXISTS (SELECT 1 FROM runs WHERE study = ?1)",
                (self._name,),
            ).fetchone()
            if stored is None:
                row = self._name, json.dumps(description)
                file.execute("INSERT OR REPLACE INTO studies VALUES (?, ?)", row)
            elif cause := identity.difference(json.loads(stored[0]), description):
                raise ValueError(
                    f"The checkpoint {self.path} belongs to another study: {cause}. "
                    "Give this study a new file."
                )

    def stored(self) -> Iterator[tuple[int, bytes]]:
        """The number of each piece's first run, and its content, in order."""
        with self._database.reading() as file:
            pieces = file.execute(
                "SELECT DISTINCT study, first, count FROM runs WHERE study = ? ORDER BY 2, 3",
                (self._name,),
            ).fetchall()
        for piece in pieces:
            with self._database.reading() as file:
                parts = file.execute(
                    "SELECT content FROM runs WHERE (study, first, count) = (?, ?, ?) "
                    "ORDER BY part",
                    piece,
                ).fetchall()
            yield piece[1], b"".join(part for (part,) in parts)

    def add(self, first: int, count: int, content: bytes) -> None:
        """Store runs. They are on disk when this returns."""
        rows = [
            (self._name, first, count, number, content[start : start + _PART_BYTES])
            for number, start in enumerate(range(0, len(content), _PART_BYTES))
        ]
        with self._database.writing() as file:
            file.executemany("INSERT OR IGNORE INTO runs VALUES (?, ?, ?, ?, ?)", rows)

    def close(self) -> None:
        self._database.close()
