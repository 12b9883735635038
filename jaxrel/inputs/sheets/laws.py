"""The law that one row of a table describes."""

import math
from typing import Any

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import Exponential, LogNormal, Triangular, Uniform
from jaxrel.inputs.extreme_value import Frechet, Weibull
from jaxrel.inputs.gamma_beta import Beta, Gamma
from jaxrel.inputs.sheets.cells import Row, is_blank, is_number, is_percentage, key_of
from jaxrel.inputs.sheets.variables import VariableTable
from jaxrel.inputs.sheets.vocabulary import FAMILY_NAMES, family_of
from jaxrel.inputs.truncated import Truncated

_POSITIVE = (LogNormal, Weibull, Frechet, Gamma, Exponential)
_SETTLED_BY: dict[type, set[str]] = {Uniform: {"low", "high"}, Triangular: {"low", "mode", "high"}}
# Cells that repeat each other agree if they differ by no more than rounding to two digits does.
_ROUNDING = 0.05


class LawReader:
    """Of one row. What could be read in two ways is refused."""

    def __init__(self, table: VariableTable, row: Row) -> None:
        self._table = table
        self._row = row

    def read(self) -> Distribution | float:
        """Its law, or its value if it is a constant."""
        self._require_no_stray_number()
        given = self._numbers_in()
        cell = self._row.at(self._table.columns["family"])
        if is_blank(cell) and not given.keys() <= {"mean", "value"}:
            raise self._error("family", "it is empty. Name the distribution in each row.")
        if (found := (None, False) if is_blank(cell) else family_of(cell)) is None:
            raise self._error(
                "family",
                f"{cell!r} is not a known distribution. Those are {', '.join(FAMILY_NAMES)}."
                + checks.hint(key_of(cell), FAMILY_NAMES),
            )
        family, is_truncated = found
        spreads = [given[role] for role in ("std", "cov") if role in given]
        if family is None or (spreads and not any(spreads)):
            return self._constant(given)
        bounds = self._bounds_taken_from(given, family, is_truncated)
        arguments = self._arguments(family, given)
        try:
            law = family(**arguments)
            return Truncated(law, **bounds) if is_truncated else law
        except (TypeError, ValueError) as error:
            used = ", ".join(
                repr(self._table.heading(role)) for role in given if role in self._table.columns
            )
            cause = f"{error} It was read from {used}."
            if isinstance(error, TypeError):
                cause = f"a number is missing or too many, with {used or 'none'} filled in. {error}"
            raise self._table.sheet.error(self._row, None, cause) from None

    def _require_no_stray_number(self) -> None:
        """Between commas, a decimal comma splits its number and moves all later cells."""
        width = len(self._table.header.cells)
        is_long = self._table.sheet.is_comma_separated and len(self._row.cells) > width
        if is_long and any(map(is_number, self._row.cells[width - 1 :])):
            raise self._table.sheet.error(
                self._row,
                width,
                "the row has more cells than the header. If it has decimal commas, put those "
                "numbers in quotes, or separate the cells by semicolons.",
            )

    def _numbers_in(self) -> dict[str, float]:
        given = {}
        for role, at in self._table.numeric_columns().items():
            if (
                value := self._table.sheet.number(self._row, at, self._table.heading(role))
            ) is None:
                continue
            has_sign = is_percentage(self._row.at(at))
            is_percent = any(word in self._table.heading(role).lower() for word in ("%", "percent"))
            if role in ("std", "variance") and (has_sign or is_percent):
                cause = (
                    "a percentage may be of the mean, or of 1. Give it as the cov, or as a number."
                )
                raise self._error(role, cause)
            if role in ("cov", "probability") and not has_sign:
                if is_percent:
                    value /= 100
                elif value > 1:
                    cause = (
                        f"{value:g} may be a percentage. Write {value:g} % or {100 * value:g} %."
                    )
                    raise self._error(role, cause)
            if role == "variance" and value < 0:
                raise self._error(role, "a variance cannot be negative.")
            given[role] = value
        if "variance" in given:
            self._keep_std(given, "variance", math.sqrt(given["variance"]))
        return given

    def _keep_std(self, given: dict[str, float], role: str, implied: float) -> None:
        """In the place of another measure of spread, which must agree with it."""
        del given[role]
        if not math.isclose(given.setdefault("std", implied), implied, rel_tol=_ROUNDING):
            cause = (
                f"it gives a standard deviation of {implied:g}, not {given['std']:g}. Empty one."
            )
            raise self._error(role, cause)

    def _constant(self, given: dict[str, float]) -> float:
        for role in ("std", "cov"):
            if given.get(role) and role in self._table.columns:
                raise self._error(role, "a constant cannot have a spread.")
        values = {given[role] for role in ("value", "mean") if role in given}
        if len(values) != 1:
            raise self._error("family", "a constant needs one number, as its value or its mean.")
        return values.pop()

    def _bounds_taken_from(
        self, given: dict[str, float], family: type, is_truncated: bool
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
                raise self._error(role, cause)
        return bounds

    def _arguments(self, family: type, given: dict[str, float]) -> dict[str, Any]:
        for role in given.keys() & {"mean", "std"} & self._table.columns.keys():
            if family is LogNormal and key_of(self._table.heading(role)) in (
                "mu",
                "μ",
                "sigma",
                "σ",
            ):
                cause = (
                    "for a lognormal law it may be of the variable or of its logarithm. Call the "
                    'columns "mean" and "std", or "log mean" and "log std".'
                )
                raise self._error(role, cause)
        if "value" in given and "mean" not in given:
            raise self._error("value", "it may be a mean, or a nominal value. Call it the mean.")
        given = {role: value for role, value in given.items() if role != "value"}
        if {"mean", "std", "cov"} <= given.keys():
            self._keep_std(given, "cov", given["cov"] * abs(given["mean"]))
        if "mean" in given and given.keys() & {"std", "cov"}:  # The others follow from these.
            given = {x: given[x] for x in given if x not in ("median", "quantile", "probability")}
        arguments = self._without_repeated_moments(family, given)
        if arguments.keys() & {"quantile", "probability"}:
            if not {"quantile", "probability"} <= arguments.keys():
                role = "quantile" if "quantile" in given else "probability"
                raise self._error(role, "a quantile needs both its value and its probability.")
            arguments["quantiles"] = {arguments.pop("probability"): arguments.pop("quantile")}
        return arguments

    def _without_repeated_moments(self, family: type, given: dict[str, float]) -> dict[str, Any]:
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
                raise self._error(role if role in self._table.columns else "variance", cause)
        return own

    def _error(self, role: str, cause: str) -> ValueError:
        return self._table.error(self._row, role, cause)
