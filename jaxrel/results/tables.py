"""Rows of text as a table for the terminal, or for a notebook."""

import html
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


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
