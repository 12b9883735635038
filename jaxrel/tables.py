"""Results as tables for the terminal or a notebook, and as plain values for JSON."""

from __future__ import annotations

import abc
import dataclasses
import enum
import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Sequence[str]]


class Tabular(abc.ABC):
    """What prints as a table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _summary(self) -> tuple[str, Rows]:
        """The title and the rows."""

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain numbers, lists and dicts, ready for JSON. NaN becomes None."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return plain({x.name: getattr(self, x.name) for x in fields if not x.name.startswith("_")})

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


def as_text(title: str, rows: Rows, least_width: int = 0) -> str:
    """Columns aligned on the left."""
    widths = [
        max(least_width, *(len(cell) + 2 for cell in column)) for column in zip(*rows, strict=True)
    ]
    lines = ("  " + "".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([title, *lines])


def as_html(title: str, rows: Rows) -> str:
    """The first cell of each row is its heading."""

    def cell(tag: str, text: str) -> str:
        return f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>'

    body = "".join(
        f"<tr>{cell('th', first)}{''.join(cell('td', text) for text in rest)}</tr>"
        for first, *rest in rows
    )
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def plain(value: Any) -> Any:
    """What JSON can hold. A number that is not finite becomes None, and a status its name."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, enum.Enum):
        return value.name
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if isinstance(value, Mapping):
        return {str(name): plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else repr(value)
