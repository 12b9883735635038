"""A table with a row for each variable: its header, and which rows are variables."""

import dataclasses
import warnings
from typing import Self

from jaxrel.inputs.sheets.cells import Cell, Row, Sheet, is_blank, is_number, key_of
from jaxrel.inputs.sheets.vocabulary import family_of, mentions_correlation, role_of
from jaxrel.inputs.signatures import users_stack_level

_TEXT_ROLES = ("name", "family", "remark")


@dataclasses.dataclass(frozen=True)
class VariableTable:
    """`columns` has the position of each role. `rows` are those below the header."""

    sheet: Sheet
    header: Row
    columns: dict[str, int]
    rows: list[Row]

    @classmethod
    def found_in(cls, sheet: Sheet) -> Self | None:
        """Below the first row that names a column of families and one of numbers."""
        for index, header in enumerate(sheet.rows):
            roles = {role[0] for role in map(role_of, header.cells) if role}
            if "family" in roles and roles - {"family"} and not any(map(is_number, header.cells)):
                rows = [row for row in sheet.rows[index + 1 :] if row.cells != header.cells]
                columns = _columns_of(sheet, header, rows)
                if any(family_of(row.at(columns["family"])) for row in rows) or len(roles) > 2:
                    numeric = [at for role, at in columns.items() if role not in _TEXT_ROLES]
                    sheet = sheet.with_decimal_of(row.at(at) for row in rows for at in numeric)
                    return cls(sheet, _with_units(header, rows, columns), columns, rows)
        return None

    def rows_with_a_family(self) -> list[Row]:
        """A variable may be called N or T, like a family. Its correlations are no such rows."""
        rows = []
        names: set[Cell] = set()
        for row in self.rows:
            name, family = (row.at(self.columns[role]) for role in ("name", "family"))
            n_numbers = sum(map(is_number, row.cells))
            is_label = family in names and (not n_numbers or (n_numbers == 1 and name in names))
            if self._has_family(row) and not (is_label or self.is_remark(row)):
                rows.append(row)
                names.add(name)
        return rows

    def _has_family(self, row: Row) -> bool:
        return family_of(row.at(self.columns["family"])) is not None

    def is_remark(self, row: Row) -> bool:
        """Whether it is a heading, a footnote or a comment, and describes no variable."""
        if str(row.cells[0]).startswith("#"):
            return True
        is_named = not is_blank(row.at(self.columns["name"]))
        is_title = any(map(mentions_correlation, row.cells))
        has_word = not (is_blank(row.at(self.columns["family"])) or is_title)
        has_number = any(is_number(row.at(at)) for at in self.numeric_columns().values())
        return not (has_number or self._has_family(row) or (is_named and has_word))

    def name_in(self, row: Row) -> str:
        """The variable's."""
        name = row.at(self.columns["name"])
        if not isinstance(name, str | float) or name == "":
            raise self.error(row, "name", "the variable has no name.")
        return name if isinstance(name, str) else f"{name:g}"

    def warn_of_unread_numbers(self, rows: list[Row], read_elsewhere: set[int]) -> None:
        """A column of numbers may be a parameter under a name that we do not know."""
        for at, heading in enumerate(self.header.cells):
            is_known = role_of(heading) or at in {*self.columns.values(), *read_elsewhere}
            if key_of(heading) and not is_known and any(is_number(row.at(at)) for row in rows):
                warnings.warn(
                    f"{self.sheet.source}: the column {heading!r} holds numbers, and was not read. "
                    'If it is a parameter, use a usual name; if not, call it "note".',
                    stacklevel=users_stack_level(),
                )

    def numeric_columns(self) -> dict[str, int]:
        """Those of parameters."""
        return {role: at for role, at in self.columns.items() if role not in _TEXT_ROLES}

    def heading(self, role: str) -> str:
        """As the user wrote it."""
        return str(self.header.at(self.columns[role]))

    def error(self, row: Row, role: str, cause: str) -> ValueError:
        """For the cell with this role."""
        return self.sheet.error(row, self.heading(role) or self.columns[role], cause)


def _columns_of(sheet: Sheet, header: Row, rows: list[Row]) -> dict[str, int]:
    candidates: dict[str, list[tuple[int, int]]] = {}
    for at, heading in enumerate(header.cells):
        if found := role_of(heading):
            candidates.setdefault(found[0], []).append((found[1], at))
    columns = {role: min(places)[1] for role, places in candidates.items() if role != "remark"}
    for role, places in candidates.items():
        if len(places) > 1 and role not in _TEXT_ROLES:
            first, second = (header.cells[at] for _, at in places[:2])
            raise sheet.error(header, str(second), f"it means the same as {first!r}. Keep one.")

    variables = [row for row in rows if family_of(row.at(columns["family"]))]
    names = [at for _, at in sorted(candidates.get("name", []))]
    if not names and columns["family"] > 0 and 0 not in columns.values():
        names = [0]
    if not names:
        raise sheet.error(header, None, 'no column holds the names. Call one "name".')
    symbols = [at for at in names if all(str(row.at(at)).isidentifier() for row in variables)]
    return columns | {"name": (symbols or names)[0]}


def _with_units(header: Row, rows: list[Row], columns: dict[str, int]) -> Row:
    """A row of units below the header may say that a column is in percent."""
    if not rows or not is_blank(rows[0].at(columns["name"])) or any(map(is_number, rows[0].cells)):
        return header
    headings = (f"{x} %" if "%" in str(rows[0].at(at)) else x for at, x in enumerate(header.cells))
    return header._replace(cells=tuple(headings))
