"""An SQLite file of the finished runs of studies. docs/stored-formats.md gives the format."""

import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxrel.model.database import Damage, Database, Format, stamp_of
from jaxrel.studies import identity, naming
from jaxrel.studies.naming import Point

_FORMAT = Format(
    "checkpoint",
    application_id=0x4A585243,  # "JXRC"
    version=2,
    tables=(
        "CREATE TABLE studies (name TEXT PRIMARY KEY, description TEXT NOT NULL)",
        "CREATE TABLE runs (study TEXT NOT NULL, first INTEGER NOT NULL, count INTEGER NOT NULL, "
        "part INTEGER NOT NULL, content BLOB NOT NULL, PRIMARY KEY (study, first, count, part))",
    ),
    remedy="Keep it, and give this study a new file.",
)
_PART_BYTES = 2**28  # SQLite takes no value over 1 GB.

# Sound files as this process closed them. A sweep opens one at each point, and checks it once.
_stamps_at_closing: dict[Path, Any] = {}


class Checkpoint:
    """One study's place in a file, which is made if need be."""

    def __init__(self, path: Path, point: Point | None) -> None:
        self.path = path
        self._point = point
        self._own_name = naming.name_of(point)
        self._name = self._own_name.text  # Where the runs are, which format 1 named otherwise.
        self._description: identity.Description = {}
        self._is_registered = False
        stamp = stamp_of(path)
        self._is_sound = stamp is not None and _stamps_at_closing.pop(path, None) == stamp
        self._database = Database(path, _FORMAT)

    def adopt(self, description: identity.Description) -> None:
        """Refuse a file that has another study under this name."""
        self._description = description
        with self._database.writing() as file:
            if self._database.version() is None:
                self._database.make_tables()
            elif not self._is_sound:  # A damaged index would lead to the runs of another study.
                self._database.check_structure()
            self._is_sound = True
            if (stored := _description_in(file, self._name)) is not None:
                self._require_same(stored)
                self._is_registered = True
            elif not self._adopt_first_format(file):
                self._require_readable()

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
                if not all(type(part) is bytes for (part,) in parts):
                    raise Damage("some of its runs cannot be read")
            yield piece[1], b"".join(part for (part,) in parts)

    def add(self, first: int, count: int, content: bytes) -> None:
        """Store runs. They are on disk when this returns."""
        rows = [
            (self._own_name.text, first, count, number, content[start : start + _PART_BYTES])
            for number, start in enumerate(range(0, len(content), _PART_BYTES))
        ]
        with self._database.writing() as file:
            if not self._is_registered:
                self._register(file)
            file.executemany("INSERT OR IGNORE INTO runs VALUES (?, ?, ?, ?, ?)", rows)
        self._name = self._own_name.text
        self._is_registered = True

    def close(self) -> None:
        self._database.close()
        if self._is_sound:
            _stamps_at_closing[self.path] = stamp_of(self.path)

    def _adopt_first_format(self, file: sqlite3.Connection) -> bool:
        """Whether the file has this study from format 1, whose names may fit several points."""
        name = naming.first_format_name_of(self._point)
        if (stored := _description_in(file, name)) is None:
            return False
        if naming.is_told_by_words(self._point):
            self._require_same(stored)
        elif not identity.is_recognised(stored, self._description):
            return False
        self._name = name
        return True

    def _register(self, file: sqlite3.Connection) -> None:
        """Describe the study with its first new runs, which also migrates one of format 1."""
        name = self._own_name.text
        if (stored := _description_in(file, name)) is not None:  # Another process was quicker.
            self._require_same(stored)
            return
        self._database.mark_current()
        file.execute("DELETE FROM studies WHERE name = ?", (self._name,))
        file.execute(
            "INSERT OR REPLACE INTO studies VALUES (?, ?)", (name, json.dumps(self._description))
        )
        file.execute("UPDATE runs SET study = ? WHERE study = ?", (name, self._name))

    def _require_same(self, stored: identity.Description) -> None:
        try:
            cause = identity.difference(stored, self._description)
        except (LookupError, TypeError, ValueError) as error:
            raise Damage(f"its description of a study cannot be read ({error!r})") from error
        if cause:
            raise ValueError(
                f"The checkpoint {self.path} belongs to another study: {cause}. "
                "Give this study a new file."
            )

    def _require_readable(self) -> None:
        unreadable = dict(self._description["unreadable"])
        if self._description["versions"] and self._own_name.unreadable:
            # A g in JAX would show by its values which point it belongs to.
            unreadable["a parameter of the sweep"] = self._own_name.unreadable
        for name, kinds in unreadable.items():
            raise TypeError(
                f"A checkpoint cannot tell this study from others: {name} holds a {kinds[0]}, "
                "whose contents cannot be read. Pass a name or a number instead, and make the "
                "object from it inside a function."
            )


def _description_in(file: sqlite3.Connection, name: str) -> identity.Description | None:
    """A call that failed before its first run, as with a mistyped option, claims nothing."""
    stored = file.execute(
        "SELECT description FROM studies WHERE name = ?1 "
        "AND EXISTS (SELECT 1 FROM runs WHERE study = ?1)",
        (name,),
    ).fetchone()
    try:
        return None if stored is None else json.loads(stored[0])
    except (TypeError, ValueError) as error:
        raise Damage("its description of a study cannot be read") from error
