"""Sheets from a CSV file, an xlsx workbook or a DataFrame. No cell is ever evaluated."""

import codecs
import contextlib
import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.inputs.sheets.cells import Cell, Row, Sheet, Unreadable, as_cell

_MOST_BYTES = 50_000_000
_MOST_ROWS = 100_000
_MOST_CELLS = 10_000_000  # A cell far to the right makes its whole row long.
_DELIMITERS = "\t;,|"
_ROWS_FOR_DELIMITER = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def sheets_of(
    source: Any, is_expected: Callable[[Cell], bool], encoding: str | None = None
) -> list[Sheet]:
    """Of a path, an open file or a DataFrame.

    A CSV file's delimiter is the one that sets apart the most cells that are `is_expected`.
    """
    if hasattr(source, "columns"):
        return [_of_frame(source)]
    if isinstance(source, str | os.PathLike):
        name = str(source)
        with Path(source).expanduser().open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", "the file"))
        data = source.read(_MOST_BYTES + 1)
    else:
        raise TypeError(f"A table is a file's path, or a DataFrame; got {type(source).__name__}.")
    _require_few(name, n_bytes=len(data))
    if isinstance(data, str):
        return [_of_text(name, data, is_expected)]
    if data.startswith(_OLD_WORKBOOK):
        raise ValueError(f"{name} is an old or encrypted workbook. Save it as plain xlsx, or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _of_workbook(name, data)
    return [_of_text(name, _decoded(name, data, encoding), is_expected)]


def _require_few(name: str, n_bytes: int = 0, n_rows: int = 0) -> None:
    if n_bytes > _MOST_BYTES:
        raise ValueError(f"{name} holds over {_MOST_BYTES // 10**6} MB, which is too much to read.")
    if n_rows > _MOST_ROWS:
        raise ValueError(f"{name} has over {_MOST_ROWS:,} rows, which is too many to read.")


def _rows_of(numbered: Iterable[tuple[int, Iterable[Cell]]]) -> list[Row]:
    rows = []
    for number, given in numbered:
        cells = list(given)
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(number, tuple(cells)))
    return rows


def _decoded(name: str, data: bytes, encoding: str | None) -> str:
    marked = next((kind for mark, kind in _MARKS if data.startswith(mark)), None)
    start = data[:200]
    if marked is None and 4 * start.count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    # Text that is not UTF-8 is nearly always from Windows, and Latin-1 takes any bytes.
    for kind in [given] if (given := encoding or marked) else ["utf-8", "cp1252", "latin-1"]:
        with contextlib.suppress(UnicodeError):
            if "\0" not in (text := data.decode(kind).rstrip("\0\x1a")):
                return text
    raise ValueError(
        f"{name} is not {given or 'a table in'} text. Save it as CSV in UTF-8, or xlsx."
    )


def _of_text(name: str, text: str, is_expected: Callable[[Cell], bool]) -> Sheet:
    text = text.lstrip("\ufeff")
    _require_few(name, n_rows=max(text.count("\n"), text.count("\r")))

    def reader(delimiter: str, strict: bool) -> Any:
        lines = io.StringIO(text, newline="")
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)

    def n_expected(delimiter: str) -> int:
        with contextlib.suppress(csv.Error):
            rows = itertools.islice(filter(None, reader(delimiter, False)), _ROWS_FOR_DELIMITER)
            return sum(is_expected(as_cell(x)) for row in rows if len(row) > 1 for x in row)
        return 0

    delimiter = max(_DELIMITERS, key=n_expected)
    records = []
    try:
        for record in (lines := reader(delimiter, True)):
            records.append(record)
    except csv.Error as error:
        # A space after a closing quote does no harm, but an open quote swallows whole rows.
        if "expected after" not in str(error) or text.count('"') % 2:
            raise ValueError(
                f"{name}, row {len(records) + 1}: a quotation mark is not closed, or a cell is too "
                f"long ({error}, at line {lines.line_num})."
            ) from None
        records = list(reader(delimiter, False))
    rows = _rows_of(enumerate((map(as_cell, record) for record in records), 1))
    if delimiter == ",":
        return Sheet(name, "", rows, likely_decimal=".", is_comma_separated=True)
    return Sheet(name, "", rows)


def _of_frame(frame: Any) -> Sheet:
    """The header is row 1, as it would be in a file."""
    name = "the DataFrame"
    _require_few(name, n_rows=len(frame))
    if not hasattr(frame, "itertuples"):  # such as Polars's
        records = [frame.columns, *frame.rows()]
    else:
        has_labels = frame.index.name is not None or frame.index.dtype.kind not in "iu"
        header = [frame.index.name] * has_labels + list(frame.columns)
        header = ["" if re.fullmatch(r"Unnamed: \d+", str(x)) else x for x in header]
        plain = frame.astype(object).where(frame.notna(), None)
        records = [header, *plain.itertuples(index=has_labels, name=None)]
    cells = ([as_cell(x.item() if isinstance(x, np.generic) else x) for x in r] for r in records)
    return Sheet(name, "", _rows_of(enumerate(cells, 1)))


def _of_workbook(name: str, data: bytes) -> list[Sheet]:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            'Reading xlsx needs the extra "tables": pip install openpyxl defusedxml'
        ) from error

    with _unless_damaged(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        n_bytes = sum(member.file_size for member in archive.infolist())
    _require_few(name, n_bytes=n_bytes)
    with _unless_damaged(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        n_rows = sum(archive.read(x).count(b"row>") for x in archive.namelist() if "sheet" in x)
    _require_few(name, n_rows=n_rows)
    with _unless_damaged(name), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and charts.
        saved, written = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=x, keep_links=False)
            for x in (True, False)
        )
        return [
            Sheet(
                f"{name}, sheet {own.title!r}",
                own.title,
                _rows_of(_worksheet_rows(own, written[own.title])),
            )
            for own in saved.worksheets
        ]


@contextlib.contextmanager
def _unless_damaged(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Readers of zip and XML raise many kinds.
        raise ValueError(f"{name} cannot be read as an xlsx workbook: {error!r}.") from error


def _worksheet_rows(saved: Any, written: Any) -> Iterator[tuple[int, Iterable[Cell]]]:
    n_cells = 0
    for sheet in (saved, written):
        sheet.reset_dimensions()  # Some programs state them wrongly.
    for number, (values, sources) in enumerate(zip(saved.rows, written.rows, strict=True), 1):
        if (n_cells := n_cells + len(values) + 1) > _MOST_CELLS:
            raise ValueError(f"it spans over {_MOST_CELLS:,} cells")
        yield number, map(_workbook_cell, values, sources)


def _workbook_cell(saved: Any, written: Any) -> Cell:
    """What a formula gave when the file was saved."""
    if saved.value is None and written.data_type == "f" and saved.data_type != "str":
        return Unreadable(
            "its formula has no saved value, and cells are not evaluated. Open the file in a "
            "spreadsheet program and save it, or type the number."
        )
    cell = as_cell(saved.value)
    if isinstance(cell, float) and "%" in re.sub(r'"[^"]*"|\\.', "", saved.number_format or ""):
        # As it is shown, and in a form that no decimal mark can be mistaken in.
        digits, power = f"{cell:.16e}".replace(".", "").split("e")
        return f"{digits}e{int(power) - 14}%"
    return cell
