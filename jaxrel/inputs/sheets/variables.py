"""A table with a row for each variable: its header, and the law that a row describes."""

import dataclasses
import math
import warnings
from typing import Any, Self

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import Exponential, LogNormal, Triangular, Uniform
from jaxrel.inputs.extreme_value import Frechet, Weibull
from jaxrel.inputs.gamma_beta import Beta, Gamma
from jaxrel.inputs.sheets.cells import Cell, Row, Sheet, is_blank, is_number, is_percentage, key_of
from jaxrel.inputs.sheets.vocabulary import FAMILY_NAMES, family_of, mentions_correlation, role_of
from jaxrel.inputs.signatures import users_stack_level
from jaxrel.inputs.truncated import Truncated

_TEXT_ROLES = ("name", "family", "remark")
_POSITIVE = (LogNormal, Weibull, Frechet, Gamma, Exponential)
_SETTLED_BY: dict[type, set[str]] = {Uniform: {"low", "high"}, Triangular: {"low", "mode", "high"}}
# Cells that repeat each other agree if they differ by no more than rounding to two digits does.
_ROUNDING = 0.05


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
        has_number = any(is_number(row.at(at)) for at in self._numeric_columns().values())
        return not (has_number or self._has_family(row) or (is_named and has_word))

    def name_in(self, row: Row) -> str:
        """The variable's."""
        name = row.at(self.columns["name"])
        if not isinstance(name, str | float) or name == "":
            raise self._error(row, "name", "the variable has no name.")
        return name if isinstance(name, str) else f"{name:g}"

    def input_in(self, row: Row) -> Distribution | float:
        """Its law, or its value if it is a constant."""
        self._require_no_stray_number(row)
        given = self._numbers_in(row)
        cell = row.at(self.columns["family"])
        if is_blank(cell) and not given.keys() <= {"mean", "value"}:
            raise self._error(row, "family", "it is empty. Name the distribution in each row.")
        if (found := (None, False) if is_blank(cell) else family_of(cell)) is None:
            raise self._error(
                row,
                "family",
                f"{cell!r} is not a known distribution. Those are {', '.join(FAMILY_NAMES)}."
                + checks.hint(key_of(cell), FAMILY_NAMES),
            )
        family, is_truncated = found
        spreads = [given[role] for role in ("std", "cov") if role in given]
        if family is None or (spreads and not any(spreads)):
            return self._constant(row, given)
        bounds = self._bounds_taken_from(given, row, family, is_truncated)
        arguments = self._arguments(row, family, given)
        try:
            law = family(**arguments)
            return Truncated(law, **bounds) if is_truncated else law
        except (TypeError, ValueError) as error:
            used = ", ".join(repr(self._heading(role)) for role in given if role in self.columns)
            cause = f"{error} It was read from {used}."
            if isinstance(error, TypeError):
                cause = f"a number is missing or too many, with {used or 'none'} filled in. {error}"
            raise self.sheet.error(row, None, cause) from None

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

    def _numeric_columns(self) -> dict[str, int]:
        return {role: at for role, at in self.columns.items() if role not in _TEXT_ROLES}

    def _heading(self, role: str) -> str:
        return str(self.header.at(self.columns[role]))

    def _error(self, row: Row, role: str, cause: str) -> ValueError:
        return self.sheet.error(row, self._heading(role) or self.columns[role], cause)

    def _require_no_stray_number(self, row: Row) -> None:
        """Between commas, a decimal comma splits its number and moves all later cells."""
        width = len(self.header.cells)
        is_long = self.sheet.is_comma_separated and len(row.cells) > width
        if is_long and any(map(is_number, row.cells[width - 1 :])):
            raise self.sheet.error(
                row,
                width,
                "the row has more cells than the header. If it has decimal commas, put those "
                "numbers in quotes, or separate the cells by semicolons.",
            )

    def _numbers_in(self, row: Row) -> dict[str, float]:
        given = {}
        for role, at in self._numeric_columns().items():
            if (value := self.sheet.number(row, at, self._heading(role))) is None:
                continue
            has_sign = is_percentage(row.at(at))
            is_percent = any(word in self._heading(role).lower() for word in ("%", "percent"))
            if role in ("std", "variance") and (has_sign or is_percent):
                cause = (
                    "a percentage may be of the mean, or of 1. Give it as the cov, or as a number."
                )
                raise self._error(row, role, cause)
            if role in ("cov", "probability") and not has_sign:
                if is_percent:
                    value /= 100
                elif value > 1:
                    cause = (
                        f"{value:g} may be a percentage. Write {value:g} % or {100 * value:g} %."
                    )
                    raise self._error(row, role, cause)
            if role == "variance" and value < 0:
                raise self._error(row, role, "a variance cannot be negative.")
            given[role] = value
        if "variance" in given:
            self._keep_std(row, given, "variance", math.sqrt(given["variance"]))
        return given

    def _keep_std(self, row: Row, given: dict[str, float], role: str, implied: float) -> None:
        """In the place of another measure of spread, which must agree with it."""
        del given[role]
        if not math.isclose(given.setdefault("std", implied), implied, rel_tol=_ROUNDING):
            cause = (
                f"it gives a standard deviation of {implied:g}, not {given['std']:g}. Empty one."
            )
            raise self._error(row, role, cause)

    def _constant(self, row: Row, given: dict[str, float]) -> float:
        for role in ("std", "cov"):
            if given.get(role) and role in self.columns:
                raise self._error(row, role, "a constant cannot have a spread.")
        values = {given[role] for role in ("value", "mean") if role in given}
        if len(values) != 1:
            raise self._error(
                row, "family", "a constant needs one number, as its value or its mean."
            )
        return values.pop()

    def _bounds_taken_from(
        self, given: dict[str, float], row: Row, family: type, is_truncated: bool
    ) -> dict[str, Any]:
        if family in (Uniform, Beta, Triangular) and not is_truncated:
            return {}
        bounds: dict[str, float] = {
            role: given.pop(role) for role in ("low", "high") if role in given
        }
        for role, bound in bounds.items():
            is_natural = math.isinf(bound) or (role == "low" and bound == 0 and family in _POSITIVE)
            if not (is_truncated or is_natural):
                cause = (
                    f"this bound may cut the law, shift it or be a remark. Call the family "
                    f'"truncated {family.__name__}", or use a column "shift" or "note".'
                )
                raise self._error(row, role, cause)
        return bounds

    def _arguments(self, row: Row, family: type, given: dict[str, float]) -> dict[str, Any]:
        for role in given.keys() & {"mean", "std"} & self.columns.keys():
            if family is LogNormal and key_of(self._heading(role)) in ("mu", "μ", "sigma", "σ"):
                cause = (
                    "for a lognormal law it may be of the variable or of its logarithm. Call the "
                    'columns "mean" and "std", or "log mean" and "log std".'
                )
                raise self._error(row, role, cause)
        if "value" in given and "mean" not in given:
            raise self._error(
                row, "value", "it may be a mean, or a nominal value. Call it the mean."
            )
        given = {role: value for role, value in given.items() if role != "value"}
        if {"mean", "std", "cov"} <= given.keys():
            self._keep_std(row, given, "cov", given["cov"] * abs(given["mean"]))
        if "mean" in given and given.keys() & {"std", "cov"}:  # The others follow from these.
            given = {x: given[x] for x in given if x not in ("median", "quantile", "probability")}
        if (arguments := self._without_repeated_moments(row, family, given)).keys() & {
            "quantile",
            "probability",
        }:
            if not {"quantile", "probability"} <= arguments.keys():
                role = "quantile" if "quantile" in given else "probability"
                raise self._error(row, role, "a quantile needs both its value and its probability.")
            arguments["quantiles"] = {arguments.pop("probability"): arguments.pop("quantile")}
        return arguments

    def _without_repeated_moments(
        self, row: Row, family: type, given: dict[str, float]
    ) -> dict[str, Any]:
        """Tables often fill in the moments of a law that its other cells already settle."""
        settling = _SETTLED_BY.get(family)
        if family is Exponential and given.keys() & {"std", "cov"} and "mean" in given:
            settling = {"mean", *given.keys() & {"loc"}}
        if settling is None or not settling < given.keys() <= settling | {"mean", "std", "cov"}:
            return dict(given)
        own = {role: given[role] for role in given if role in settling}
        try:
            law = family(**own)
        except ValueError:
            return own  # The caller reports it.
        mean, std = float(law.mean), float(law.std)
        implied = {"mean": mean, "std": std, "cov": std / abs(mean) if mean else math.inf}
        for role in given.keys() - settling:
            allowed = _ROUNDING * (std if role == "mean" else implied[role])
            if not abs(given[role] - implied[role]) <= allowed:
                cause = (
                    f"the row's other cells give {implied[role]:g}. Empty what should not count."
                )
                raise self._error(row, role if role in self.columns else "variance", cause)
        return own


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
