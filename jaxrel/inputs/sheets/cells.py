"""A table's rows and cells, and the numbers that they spell."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_BLANKS = {"", "-", "--", "–", "—", "/", "n/a", "na", "n.a.", "none", "null", "nan", "[-]"}
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)\s*(?P<digits>[\d.,][\d.,' ’]*?)\s*"
    r"((?:[ed]|[x×*·]\s*10\^?)(?P<power>[-+]?\d{1,3}))?\s*(?P<percent>%?)",
    re.ASCII | re.IGNORECASE,
)
_GROUPED = r"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"
_SUPERSCRIPTS = re.compile("[⁻⁺⁰¹²³⁴-⁹]+")
_LONGEST_NUMBER = 64


class Unreadable(NamedTuple):
    """A cell that holds neither text nor a number."""

    cause: str


Cell = str | float | Unreadable


class Row(NamedTuple):
    """`number` is as the user's program shows it."""

    number: int
    cells: tuple[Cell, ...]

    def at(self, column: int | None) -> Cell:
        """Empty beyond the row's end."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Its rows that are not empty.

    Attributes:
        source: for messages.
        decimal: the decimal mark that the user has named, if any.
        likely_decimal: the one to assume if no cell shows another.
    """

    source: str
    name: str
    rows: list[Row]
    decimal: str | None = None
    likely_decimal: str | None = None
    is_comma_separated: bool = False

    def error(self, row: Row, column: int | str | None, cause: str) -> ValueError:
        """`column` is its position or its heading."""
        heading = _letters(column) if isinstance(column, int) else repr(column)
        place = "" if column is None else f", column {heading}"
        return ValueError(f"{self.source}, row {row.number}{place}: {cause}")

    def with_decimal_of(self, cells: Iterable[Cell]) -> "Sheet":
        """With the decimal mark that these numbers show, if they agree on one."""
        marks = {_decimal_in(found["digits"]) for cell in cells if (found := _parts_of(cell))}
        marks -= {None, ""}
        shown = marks.pop() if len(marks) == 1 else None if marks else self.likely_decimal
        return dataclasses.replace(self, likely_decimal=shown)

    def number(self, row: Row, column: int, heading: str | None = None) -> float | None:
        """None for a blank cell. "10 %" is 0.1."""
        cell = row.at(column)
        try:
            return None if is_blank(cell) else self._as_number(cell)
        except ValueError as error:
            raise self.error(row, heading or column, str(error)) from None

    def _as_number(self, cell: Cell) -> float:
        if isinstance(cell, Unreadable):
            raise ValueError(cell.cause)
        if isinstance(cell, float):
            return cell
        if (word := _plain(cell).lower().replace("∞", "inf")).lstrip("+-") in ("inf", "infinity"):
            return float(word)
        if (found := _parts_of(cell)) is None:
            remedy = "Cells are not evaluated, so give its value." if cell[0] == "=" else ""
            raise ValueError(f"{cell!r} is not a number. {remedy or 'Keep units and notes apart.'}")
        digits = found["digits"]
        mark = _decimal_in(digits)
        if mark is None and found["power"]:
            mark = "," if "," in digits else "."
        if mark is None and (mark := self.decimal or self.likely_decimal) is None:
            raise ValueError(
                f"{cell!r} may have a decimal mark or a mark for thousands. "
                'Pass decimal="," or decimal=".".'
            )
        if self.decimal and mark and mark != self.decimal:
            raise ValueError(f"{cell!r} does not have the decimal mark {self.decimal!r}.")
        whole, _, fraction = digits.partition(mark or "|")
        power = int(found["power"] or 0) - 2 * bool(found["percent"])
        return float(f"{found['sign']}{re.sub(r'[^0-9]', '', whole)}.{fraction}0e{power}")


def as_cell(value: object) -> Cell:
    """From what a reader gives."""
    if isinstance(value, bool):
        return Unreadable(f"{value} is not a number.")
    if isinstance(value, int | float):
        return "" if math.isnan(value) else float(value)
    if value is None or isinstance(value, str):
        return re.sub("[\ufeff\u200b]", "", value or "").strip()
    return Unreadable(f"it holds the {type(value).__name__} {value}, and not a number.")


def is_blank(cell: Cell) -> bool:
    """Whether it is empty, or says that there is no value."""
    return isinstance(cell, str) and cell.lower() in _BLANKS


def is_number(cell: Cell) -> bool:
    """Whether it is one, or spells one."""
    return isinstance(cell, float) or _parts_of(cell) is not None


def is_percentage(cell: Cell) -> bool:
    """Whether it is written with a percent sign."""
    return isinstance(cell, str) and _plain(cell).endswith("%")


def key_of(cell: Cell) -> str:
    """A word without its case, accents, spaces and punctuation."""
    text = unicodedata.normalize("NFKD", cell.casefold()) if isinstance(cell, str) else ""
    return "".join(filter(str.isalnum, text))


def _plain(text: str) -> str:
    raised = _SUPERSCRIPTS.sub(lambda found: "^" + found[0], text)
    return unicodedata.normalize("NFKC", raised).replace("−", "-").replace("–", "-").lstrip("'")


def _parts_of(cell: Cell) -> re.Match[str] | None:
    if not isinstance(cell, str) or len(cell) > _LONGEST_NUMBER:
        return None
    found = _NUMBER.fullmatch(_plain(cell))
    return found if found and _readings_of(found["digits"]) else None


def _readings_of(digits: str) -> list[str]:
    """The decimal marks under which these digits are a well-formed number."""
    return [
        mark
        for mark, other in (".,", ",.")
        if re.fullmatch(
            rf"(?=.*\d)(\d*|{_GROUPED.format(marks=other + chr(39) + ' ’')})([{mark}]\d*)?", digits
        )
    ]


def _decimal_in(digits: str) -> str | None:
    """The decimal mark that they show: "" if they need none, and None if either would do."""
    if not {*digits} & {".", ","}:
        return ""
    readings = _readings_of(digits)
    return readings[0] if len(readings) == 1 else None


def _letters(column: int) -> str:
    """As a spreadsheet names it."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
