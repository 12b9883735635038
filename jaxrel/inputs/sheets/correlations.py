"""Correlations in a sheet: a matrix with labels, whole or one triangle, or a list of pairs."""

import math
from collections.abc import Collection

from jaxrel import checks
from jaxrel.inputs.sheets.cells import Cell, Row, Sheet, is_blank, is_number, key_of
from jaxrel.inputs.sheets.vocabulary import mentions_correlation

Pairs = dict[tuple[str, str], float]


class Correlations:
    """What has been read of them, for variables with these `names`."""

    def __init__(self, names: Collection[str]) -> None:
        self.pairs: Pairs = {}
        self.measures: set[str] = set()
        self._names = names
        self._by_case: dict[str, list[str]] = {}
        for name in names:
            self._by_case.setdefault(name.casefold(), []).append(name)

    def name_of(self, cell: Cell) -> str | None:
        """The variable that a label stands for. Its case counts only where two differ by that."""
        if not isinstance(cell, str):
            return None
        alike = self._by_case.get(cell.casefold(), [])
        return cell if cell in alike else alike[0] if len(alike) == 1 else None

    def has_matrix(self, sheet: Sheet) -> bool:
        """Whether some rows and columns have the same variables as their labels."""
        for header, row in zip(sheet.rows, sheet.rows[1:], strict=False):
            labels = self._labels_in(header)
            if len(labels) > 1 and any(map(self.name_of, row.cells[: min(labels)])):
                return True
        return False

    def read(self, sheet: Sheet, rows: list[Row]) -> list[Row]:
        """Take the correlations from these rows of the sheet, and return the rows that had none."""
        sheet = sheet.with_decimal_of(cell for row in rows for cell in row.cells)
        n_before = len(self.pairs)
        header = None
        others = []
        for row in rows:
            if self._labels_in(row):
                header = row
            elif not (
                self._read_pair(sheet, row) or (header and self._read_row(sheet, header, row))
            ):
                others.append(row)
        if len(self.pairs) > n_before:
            titles = [row for row in rows if not any(map(is_number, row.cells))]
            self.note_measures([sheet.name, *(cell for row in titles for cell in row.cells)])
        return others

    def read_beside(self, sheet: Sheet, header: Row, rows: list[Row], taken: set[int]) -> set[int]:
        """From columns of the variables' own table that are headed by their names."""
        own = Row(header.number, tuple("" if i in taken else x for i, x in enumerate(header.cells)))
        labels = {at: name for at, cell in enumerate(own.cells) if (name := self.name_of(cell))}
        for row in rows if labels else []:
            self._read_cells(sheet, row, labels)
        return set(labels)

    def note_measures(self, titles: list[Cell]) -> None:
        """Titles say whether the correlations are of ranks."""
        for key in (key_of(title) for title in titles if mentions_correlation(title)):
            named = {word for word in ("pearson", "spearman", "kendall") if word in key}
            self.measures |= named or {word for word in ("rank", "copula") if word in key}

    def _labels_in(self, row: Row) -> dict[int, str]:
        """The columns that this row heads, if it is a matrix's header."""
        if any(map(is_number, row.cells)):
            return {}
        named = {at: name for at, cell in enumerate(row.cells) if (name := self.name_of(cell))}
        return {} if 0 in named else named

    def _read_pair(self, sheet: Sheet, row: Row) -> bool:
        filled = [at for at, cell in enumerate(row.cells) if not is_blank(cell)]
        for first, second, third in zip(filled, filled[1:], filled[2:], strict=False):
            one, other = (self.name_of(row.cells[at]) for at in (first, second))
            if one and other:
                self._add(sheet, row, third, one, other)
                return True
        return False

    def _read_row(self, sheet: Sheet, header: Row, row: Row) -> bool:
        labels = self._labels_in(header)
        has_label = any(map(self.name_of, row.cells[: min(labels)]))
        if not (has_label or any(map(is_number, row.cells))):
            return False
        for at, cell in enumerate(row.cells):
            if is_number(cell) and at not in labels and (at > min(labels) or header.at(at) != ""):
                raise self._unknown(sheet, header, at)
        self._read_cells(sheet, row, labels)
        return True

    def _read_cells(self, sheet: Sheet, row: Row, labels: dict[int, str]) -> None:
        filled = [at for at in labels if not is_blank(row.at(at))]
        names = [name for cell in row.cells[: min(labels)] if (name := self.name_of(cell))]
        if filled and not names:
            raise self._unknown(sheet, row, min(labels) - 1)
        for at in filled:
            self._add(sheet, row, at, names[0], labels[at])

    def _unknown(self, sheet: Sheet, row: Row, at: int) -> ValueError:
        cause = f"the label {row.at(at)!r} of a correlation is not the name of a variable."
        return sheet.error(row, at, cause + checks.hint(row.at(at), self._names))

    def _add(self, sheet: Sheet, row: Row, at: int, one: str, other: str) -> None:
        if key_of(row.at(at)) in ("sym", "symm", "symmetric"):
            return
        # No correlation is in the thousands, so a lone mark is the decimal one.
        value = sheet.with_decimal_of(["0,5" if "," in str(row.at(at)) else "0.5"]).number(row, at)
        assert value is not None
        if one == other:
            if not math.isclose(value, 1):
                cause = f"the correlation of {one!r} with itself is {value:g}, and not 1."
                raise sheet.error(row, at, cause)
            return
        if not -1 < value < 1:
            raise sheet.error(row, at, f"a correlation lies between -1 and 1; this is {value:g}.")
        pair = (other, one) if (other, one) in self.pairs else (one, other)
        if not math.isclose(self.pairs.setdefault(pair, value), value, abs_tol=1e-6):
            cause = (
                f"{one!r} and {other!r} have {value:g} here, and {self.pairs[pair]:g} elsewhere."
            )
            raise sheet.error(row, at, cause)
