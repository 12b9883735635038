"""A black box whose calls the user makes elsewhere. docs/stored-formats.md gives the files."""

from __future__ import annotations

import csv
import dataclasses
import hashlib
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.inputs.sheets.cells import Cell, Row, Sheet, key_of
from jaxrel.inputs.sheets.files import sheets_of
from jaxrel.model.black_box import BlackBox

# The 1 is the format's version. The letters keep a spreadsheet from taking it for a number.
_LABEL = re.compile(r"p(\d+)-[0-9a-f]{16}")
_VERSION = 1
_FAILED = ("nan", "failed")
# A spreadsheet may save an input with no more digits than it shows.
_ROUNDING = 0.01


class PointsPending(Exception):
    """Raised when a run needs values of an `Offline` model. Fill them in, and run it again.

    Attributes:
        path: The CSV file that lacks values.
        n_points: The number of its rows that lack them.
    """

    def __init__(self, path: Path, n_points: int) -> None:
        super().__init__(path, n_points)
        self.path = path
        self.n_points = n_points

    def __str__(self) -> str:
        return (
            f"{self.n_points} points in {self.path} await their values. Fill in the empty columns, "
            'with "failed" for a call that gave none, and run again with the same key and options.'
        )


class Offline(BlackBox):
    """A model whose calls you make yourself, on another machine or in a laboratory.

    A run writes its next points to a CSV file, and raises `PointsPending`. Fill in the values and
    make the same call again. It goes on until it needs more.

    Args:
        folder: Where the files points-001.csv, points-002.csv and so on are kept. jaxrel never
            changes one. Keep them all, since they are the run's only memory.
        responses: The names of the columns to fill in, if this is a problem's `model`.
        version: A string or number that you change whenever the model's values change.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        responses: Sequence[str] | None = None,
        version: str | float | None = None,
    ) -> None:
        files = PointFiles(Path(folder).expanduser().resolve())
        super().__init__(files, vectorized=True, responses=responses, version=version)

    def __repr__(self) -> str:
        return f"Offline({str(self.fn)!r})"


class Columns(NamedTuple):
    """What the files of one model hold."""

    inputs: list[str]
    constants: dict[str, float]
    outputs: list[str]
    model: str  # all else that tells it from another


class _Entry(NamedTuple):
    path: Path
    sheet: Sheet
    header: Row
    row: Row


@dataclasses.dataclass(frozen=True)
class PointFiles:
    """The function of an `Offline` model."""

    folder: Path

    def __call__(self, x: Any) -> Any:
        raise TypeError("An Offline model is called by a method, through a Problem.")

    def __str__(self) -> str:
        return str(self.folder)

    def values_at(self, columns: Columns, rows: np.ndarray) -> np.ndarray:
        """(n, outputs) at physical `rows`. Raises `PointsPending` unless all are filled in."""
        labels = [_label_of(columns, row) for row in rows]
        paths = sorted(self.folder.glob("points-*.csv"))
        entries: dict[str, list[_Entry]] = {}
        for label, entry in (pair for path in paths for pair in _entries_in(path)):
            entries.setdefault(label, []).append(entry)
        if new := [index for index, label in enumerate(labels) if label not in entries]:
            path = self._write(columns, [labels[index] for index in new], rows[new], len(paths) + 1)
            raise PointsPending(path, len(new))
        values = [_values_in(entries[x], columns, row) for x, row in zip(labels, rows, strict=True)]
        if waiting := [entries[x][0] for x, v in zip(labels, values, strict=True) if v is None]:
            path = waiting[0].path
            raise PointsPending(path, sum(entry.path == path for entry in waiting))
        return np.array(values)

    def _write(self, columns: Columns, labels: list[str], rows: np.ndarray, number: int) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        while (path := self.folder / f"points-{number:03}.csv").exists():
            number += 1
        unfinished = path.with_suffix(".part")
        names = ["point", *columns.inputs, *columns.constants, *columns.outputs]
        ending = [*columns.constants.values(), *[""] * len(columns.outputs)]
        # Excel takes a file for UTF-8 only if it is marked, and other readers dislike the mark.
        encoding = "ascii" if "".join(names).isascii() else "utf-8-sig"
        with unfinished.open("w", encoding=encoding, newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(_as_text, names))
            writer.writerows(
                [x, *row, *ending] for x, row in zip(labels, rows.tolist(), strict=True)
            )
        return unfinished.replace(path)


def _label_of(columns: Columns, row: np.ndarray) -> str:
    digest = hashlib.sha256(columns.model.encode() + row.astype("<f8").tobytes())
    return f"p{_VERSION}-{digest.hexdigest()[:16]}"


def _as_text(name: str) -> str:
    """A spreadsheet would take some for formulas."""
    return "'" + name if name.lstrip().startswith(tuple("=+-@")) else name


def _is_label(cell: Cell) -> bool:
    return isinstance(cell, str) and _LABEL.fullmatch(cell.lower()) is not None


def _entries_in(path: Path) -> list[tuple[str, _Entry]]:
    (sheet, *_) = sheets_of(path, _is_label)
    sheet = sheet.with_decimal_of(cell for row in sheet.rows for cell in row.cells)
    header = next((row for row in sheet.rows if "point" in map(key_of, row.cells)), None)
    entries = []
    for row in sheet.rows:
        if (label := next(filter(_is_label, row.cells), None)) is None:
            continue
        if header is None:
            raise sheet.error(row, None, 'the header, which begins with "point", is missing.')
        if not str(label).lower().startswith(f"p{_VERSION}-"):
            raise sheet.error(row, None, "it was written by a later release of jaxrel.")
        entries.append((str(label).lower(), _Entry(path, sheet, header, row)))
    return entries


def _column_of(entry: _Entry, name: str) -> int | None:
    headings = [str(cell).removeprefix("'") for cell in entry.header.cells]
    alike = [at for at, x in enumerate(headings) if x == name.strip()]
    alike = alike or [at for at, x in enumerate(headings) if x.casefold() == name.casefold()]
    return alike[-1] if alike else None


def _values_in(entries: list[_Entry], columns: Columns, point: np.ndarray) -> list[float] | None:
    """Of one point, which may stand in several rows. None if it has not been filled in."""
    found: list[float] | None = None
    for entry in entries:
        if (values := _values_of(entry, columns, point)) is None:
            continue
        if found is not None and not np.array_equal(found, values, equal_nan=True):
            raise entry.sheet.error(entry.row, None, "the same point has other values elsewhere.")
        found = values
    return found


def _values_of(entry: _Entry, columns: Columns, point: np.ndarray) -> list[float] | None:
    _, sheet, header, row = entry
    if len(row.cells) > len(header.cells) and sheet.is_comma_separated:
        cause = "the row has more cells than the header. Use a decimal point, or semicolons."
        raise sheet.error(row, len(header.cells), cause)
    for name, value in zip(columns.inputs, point, strict=True):
        at = _column_of(entry, name)
        given = None if at is None else sheet.number(row, at, name)
        if given is not None and not math.isclose(given, value, rel_tol=_ROUNDING, abs_tol=1e-8):
            cause = f"this point has {value}, not {given}. Was a column edited, or sorted alone?"
            raise sheet.error(row, name, cause)
    values = []
    for name in columns.outputs:
        if (at := _column_of(entry, name)) is None:
            raise sheet.error(header, None, f"the column {name!r} is missing.")
        if key_of(row.at(at)) in _FAILED:
            return [math.nan] * len(columns.outputs)
        values.append(sheet.number(row, at, name))
    return None if None in values else values  # type: ignore[return-value]
