"""A solver's input text, with places for numbers. Nothing in it is ever evaluated."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel import checks

_PLACEHOLDER = re.compile(
    r"\{\{\{\{"
    r"|\{\{ *(?P<name>[^{}\[\]:\n]+?) *(?:\[(?P<index> *\d+ *(?:, *\d+ *)*)\])?"
    r" *(?::(?P<format>[^{}\n]*?) *)?\}\}"
    r"|\{\{[^\n]{0,30}"
)
_FORMAT = re.compile(r"[<>]?[-+ ]?#?0?\d{0,2}(?:\.\d{1,2})?[eEfFgG]|[<>]?0?\d{0,2}d")
# Rounding by more than this share of an input's range would show in pf.
_MOST_ROUNDING = 0.005


class Placeholder(NamedTuple):
    """Such as {{E}}, {{E:.6e}} or {{loads[2]:10.3f}}."""

    text: str
    line: int
    name: str
    element: tuple[int, ...]
    style: str


class Template:
    """`label` names it in errors."""

    def __init__(self, label: str, text: str) -> None:
        self.label = label
        self.text = text
        self._pieces: list[str | Placeholder] = []
        start = 0
        line = 1
        for found in _PLACEHOLDER.finditer(text):
            line += text.count("\n", start, found.start())
            self._pieces += [text[start : found.start()], self._piece(found, line)]
            start = found.end()
        self._pieces.append(text[start:])

    @property
    def placeholders(self) -> list[Placeholder]:
        """In the order of the text."""
        return [piece for piece in self._pieces if isinstance(piece, Placeholder)]

    def require_among(self, names: list[str]) -> None:
        """Raise for a placeholder that is misspelt, or that has single braces."""
        for each in self.placeholders:
            if each.name.partition(".")[0] not in names and each.name not in names:
                hint = checks.hint(each.name, names)
                raise self._error(each, f"names no input. There are {', '.join(names)}.{hint}")
        plain = "".join(piece for piece in self._pieces if isinstance(piece, str))
        for found in re.finditer(r"(?<![$\w])\{(\w+)(:[^{}\s]*)?\}", plain):
            if found[1] in names and found[1] not in {each.name for each in self.placeholders}:
                raise ValueError(f"{self.label}: {found[0]} needs double braces: {{{found[0]}}}.")

    def require_digits(self, points: list[Mapping[str, Any]]) -> None:
        """Raise if a format would round away the differences between these typical points."""
        for each in self.placeholders:
            values = np.array([self._values(each, x) for x in points], np.float64)
            values = values[np.isfinite(values).all(axis=1)]
            written = [
                [float(self._written(each, value)) for value in row] for row in values.tolist()
            ]
            if len(values):
                sizes = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), abs(values[0]))
                if (np.abs(np.array(written) - values) > _MOST_ROUNDING * sizes).any():
                    typical = f"{values[0, 0]:.6g} would be written as {written[0][0]:g}"
                    raise self._error(each, f"keeps too few digits: {typical}.")

    def filled(self, x: Mapping[str, Any]) -> str:
        """An array without an index is written with one number on each line."""
        return "".join(
            piece
            if isinstance(piece, str)
            else "\n".join(self._written(piece, value) for value in self._values(piece, x))
            for piece in self._pieces
        )

    def _piece(self, found: re.Match[str], line: int) -> str | Placeholder:
        if found[0] == "{{{{":
            return "{{"
        element = tuple(map(int, re.findall(r"\d+", found["index"] or "")))
        each = Placeholder(found[0], line, found["name"], element, found["format"] or "")
        if each.name is None:
            raise self._error(each, "is no placeholder like {{E:.6e}}. For a plain {{, write {{{{.")
        if each.style and not _FORMAT.fullmatch(each.style):
            raise self._error(each, "has no format like .6e, 10.3f, .8g or d.")
        return each

    def _values(self, each: Placeholder, x: Mapping[str, Any]) -> list[float]:
        outer, _, inner = each.name.partition(".")
        try:
            value = x[each.name] if each.name in x else x[outer][inner]
            return np.asarray(value, np.float64)[each.element].ravel().tolist()
        except (LookupError, TypeError, ValueError) as error:
            raise self._error(each, f"is no number among the inputs ({error}).") from None

    def _written(self, each: Placeholder, value: float) -> str:
        if not each.style:
            return repr(value)
        is_whole = each.style.endswith("d")
        if is_whole and not value.is_integer():
            raise self._error(each, f"is for whole numbers, and got {value}.")
        text = format(int(value) if is_whole else value, each.style)
        width = re.match(r"\D*(\d*)", each.style.partition(".")[0])
        if width and width[1] and len(text) > int(width[1]) > 0:
            raise self._error(each, f"is too narrow for {text}, which would move later columns.")
        return text

    def _error(self, each: Placeholder, cause: str) -> ValueError:
        return ValueError(f"{self.label}, line {each.line}: {each.text} {cause}")
