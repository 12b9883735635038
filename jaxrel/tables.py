"""Rows of text as a table for the terminal, or for a notebook."""

import abc
import html
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


class Tabular(abc.ABC):
    """What prints as a table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _summary(self) -> tuple[str, Rows]:
        """The title and the rows."""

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
