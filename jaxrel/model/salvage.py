"""The records of a damaged SQLite file, found by their look.

SQLite reaches a row through the pages above it, so one bad sector hides many sound rows.
The layout is that of https://www.sqlite.org/fileformat.html.
"""

import contextlib
import re
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxrel.model.database import scratch_copy

_DEFAULT_PAGE_SIZE = 4096
_INTERIOR_PAGE = 0x05  # It may hold partly overwritten rows from its time as a leaf.
_MOST_PREFIX_BYTES = 9  # for a record's length and row id, which stand before it
_NUMBER_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0)  # by serial type


def records_in(path: Path, beginning: bytes) -> Iterator[tuple[int, list[object]]]:
    """The row id and columns of each record whose start matches the pattern `beginning`.

    Numbers read as None. Nothing is verified, and a row may come more than once.
    """
    with scratch_copy(path) as copy:
        # Opening and closing the copy moves any log into it.
        with (
            contextlib.suppress(sqlite3.Error, UnicodeDecodeError),
            contextlib.closing(sqlite3.connect(copy)) as file,
        ):
            file.execute("PRAGMA wal_checkpoint")
        data = copy.read_bytes()
    stated_size = max(int.from_bytes(data[16:18]), 512)
    for size in {_DEFAULT_PAGE_SIZE, stated_size}:  # The header may be the damaged part.
        for match in re.finditer(b"(?=%s)" % beginning, data, re.DOTALL):
            start = match.start()
            if data[start - start % size] != _INTERIOR_PAGE:
                with contextlib.suppress(IndexError, UnicodeDecodeError):
                    yield from _record_at(data, start, size)


def _record_at(data: bytes, start: int, page_size: int) -> Iterator[tuple[int, list[object]]]:
    """Nothing, unless the length that stands before it is the one that its header gives."""
    header_length, serial_types = _header(data, start)
    length = header_length + sum(map(_size_of, serial_types))
    for cell in range(start - 2, start - _MOST_PREFIX_BYTES - 1, -1):
        stated_length, position = _varint(data, cell)
        row_id, position = _varint(data, position)
        if position == start and stated_length == length <= len(data):
            payload = _payload(data, start, length, page_size)
            yield row_id, _columns(payload[header_length:], serial_types)
            return


def _payload(data: bytes, position: int, length: int, size: int) -> bytes:
    """A long one goes on in a chain of overflow pages."""
    most_local = size - 35
    if length <= most_local:
        return data[position : position + length]
    least_local = (size - 12) * 32 // 255 - 23
    n_local = least_local + (length - least_local) % (size - 4)
    if n_local > most_local:
        n_local = least_local
    parts = [data[position : position + n_local]]
    link = position + n_local
    for _ in range((length - n_local) // (size - 4) + 1):
        link = (int.from_bytes(data[link : link + 4]) - 1) * size
        parts.append(data[link + 4 : link + size])
    return b"".join(parts)[:length]


def _header(data: bytes, start: int) -> tuple[int, list[int]]:
    """Its length, and each column's serial type."""
    length, position = _varint(data, start)
    serial_types = []
    while position < start + length:
        serial_type, position = _varint(data, position)
        serial_types.append(serial_type)
    return length, serial_types


def _size_of(serial_type: int) -> int:
    if serial_type < len(_NUMBER_SIZES):
        return _NUMBER_SIZES[serial_type]
    return (serial_type - len(_NUMBER_SIZES)) // 2


def _columns(body: bytes, serial_types: list[int]) -> list[object]:
    columns: list[Any] = []
    start = 0
    for serial_type in serial_types:
        content = body[start : start + _size_of(serial_type)]
        start += len(content)
        if serial_type < len(_NUMBER_SIZES):
            columns.append(None)
        else:
            columns.append(content.decode() if serial_type % 2 else content)
    return columns


def _varint(data: bytes, start: int) -> tuple[int, int]:
    """The number, and where the next thing begins."""
    number = 0
    for position in range(start, start + 8):
        number = number << 7 | data[position] & 0x7F
        if data[position] < 0x80:
            return number, position + 1
    return number << 8 | data[start + 8], start + 9
