"""Inputs from a spreadsheet."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.sheets.cells import Row, Sheet, is_number
from jaxrel.inputs.sheets.correlations import Correlations
from jaxrel.inputs.sheets.files import sheets_of
from jaxrel.inputs.sheets.laws import LawReader
from jaxrel.inputs.sheets.variables import VariableTable
from jaxrel.inputs.sheets.vocabulary import is_known_word, mentions_correlation
from jaxrel.inputs.table import InputTable, correlated


def read_inputs(
    source: Any,
    *,
    correlation: Any = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> InputTable:
    r"""Read the inputs of a `Problem` from a spreadsheet or table, with a row for each variable.

    The table has columns for the name, the distribution and its parameters, such as the mean and
    the std or cov. Correlations, as a matrix with labels or a list of pairs, may stand below it,
    beside it or on another sheet. What is ambiguous raises `ValueError` with its row and column.

    Args:
        source: The path of a CSV or xlsx file, an open file, or a DataFrame.
        correlation: A second source of the same kinds, if the correlations are a table of their
            own.
        sheet: The name of the sheet with the variables, if the workbook has several such sheets.
        decimal: The decimal mark. It is needed only if no number shows which it is.
        encoding: The encoding of a CSV file that is neither Unicode nor Western European, such as
            "cp1251".

    Returns:
        A dict in the table's order, which also carries the correlations to the `Problem`.

    Examples:
        >>> import io, jaxrel as rel
        >>> table = "Name;Distribution;Mean;CoV\nfy;Lognormal;355;7 %\nL;constant;4,5"
        >>> rel.read_inputs(io.StringIO(table))
        {'fy': LogNormal(mean=355.0, cov=0.07), 'L': 4.5}
    """
    if decimal is not None:
        checks.one_of("decimal", decimal, (".", ","))

    def marked(sheets: list[Sheet]) -> list[Sheet]:
        return [dataclasses.replace(each, decimal=decimal) for each in sheets]

    sheets = marked(sheets_of(source, is_known_word, encoding))
    table = _variable_table(sheets, sheet)
    rows = table.rows_with_a_family()
    correlations = Correlations({table.name_in(row) for row in rows})
    beside = correlations.read_beside(table.sheet, table.header, rows, set(table.columns.values()))
    taken = {row.number for row in rows}
    others = correlations.read(table.sheet, [x for x in table.rows if x.number not in taken])
    rows += [row for row in others if not table.is_remark(row)]
    inputs = _inputs_in(table, sorted(rows, key=lambda row: row.number))
    table.warn_of_unread_numbers(rows, beside)

    if correlation is not None:
        own = sheets_of(correlation, lambda cell: bool(correlations.name_of(cell)), encoding)
        _read_whole(correlations, marked(own), is_required=True)
    else:
        spare = [each for each in sheets if each.name != table.sheet.name]
        _read_whole(correlations, [x for x in spare if not _has_variables(x)], is_required=False)
    pairs = {pair: value for pair, value in correlations.pairs.items() if value}
    for name in (name for pair in pairs for name in pair):
        if not isinstance(inputs[name], Distribution):
            raise ValueError(
                f"{table.sheet.source}: {name!r} has a correlation, but is a constant."
            )
    return correlated(inputs, pairs, _measure_of(correlations, table.sheet))


def _has_variables(sheet: Sheet) -> bool:
    try:
        return VariableTable.found_in(sheet) is not None
    except ValueError:
        return True


def _variable_table(sheets: list[Sheet], name: str | None) -> VariableTable:
    if name is not None:
        checks.one_of("sheet", name, [each.name for each in sheets])
        sheets = [each for each in sheets if each.name == name]
    tables = [table for table in map(VariableTable.found_in, sheets) if table]
    if len(tables) > 1:
        listed = ", ".join(repr(table.sheet.name) for table in tables)
        raise ValueError(f"The sheets {listed} all hold variables. Choose one with sheet=.")
    if not tables:
        raise ValueError(
            f"{sheets[0].source if sheets else 'The workbook'} has no header row such as "
            '"name, distribution, mean, std", with a row for each variable below it.'
        )
    return tables[0]


def _inputs_in(table: VariableTable, rows: list[Row]) -> dict[str, Any]:
    inputs = {}
    first_rows: dict[str, int] = {}
    for row in rows:
        name = table.name_in(row)
        if first_rows.setdefault(name, row.number) != row.number:
            cause = f"{name!r} is in row {first_rows[name]} too."
            raise table.sheet.error(row, table.columns["name"], cause)
        inputs[name] = LawReader(table, row).read()
    if not inputs:
        raise table.sheet.error(table.header, None, "no variable follows this header.")
    return inputs


def _read_whole(correlations: Correlations, sheets: list[Sheet], *, is_required: bool) -> None:
    """The sheets that are about correlations. Every number in them must be one."""

    def is_about(sheet: Sheet) -> bool:
        titles = [sheet.name, *(cell for row in sheet.rows[:3] for cell in row.cells)]
        has_names = any(correlations.name_of(cell) for row in sheet.rows for cell in row.cells)
        is_titled = any(map(mentions_correlation, titles if has_names else titles[:1]))
        return is_titled or correlations.has_matrix(sheet)

    for sheet in list(filter(is_about, sheets)) or sheets[:is_required]:
        for row in correlations.read(sheet, sheet.rows):
            if any(map(is_number, row.cells)):
                raise sheet.error(
                    row,
                    None,
                    "its numbers are not tied to two variables. Label a matrix's rows and columns "
                    "with their names, or begin each row with two names.",
                )


def _measure_of(correlations: Correlations, sheet: Sheet) -> str:
    measures = correlations.measures or {"pearson"}
    if len(measures) > 1 or "rank" in measures:
        raise ValueError(
            f"{sheet.source}: it is not clear which kind of correlation is given. Let its title "
            "name one of Pearson, Spearman and Kendall."
        )
    return next(iter(measures))
