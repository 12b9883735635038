"""A paper's figures beside those of its algorithm here, and those of our defaults."""

from typing import Any, NamedTuple

import numpy as np

from common import print_header, print_row
from surrogate_runs import Case, Runs, measure


class Row(NamedTuple):
    """`published` and `ours` are the options of the two columns. The first may be empty."""

    method: str
    problem: str
    parameters: dict[str, Any]
    n_runs: int
    paper: str
    published: dict[str, Any] | None
    ours: dict[str, Any]
    remark: str = ""

    @property
    def label(self) -> str:
        settings = (f"{name}={value}" for name, value in self.parameters.items())
        return ", ".join(filter(None, [self.problem, *settings, self.remark]))


class _Column(Case):
    @property
    def label(self) -> str:
        """Without the options, so that `--only` chooses whole rows."""
        return Case(*self[:5]).label


def as_published(**options: Any) -> dict[str, Any]:
    """The preset, with the settings that the paper gives for one problem."""
    return {"preset": "paper", **options}


def compare(rows: list[Row], description: str) -> None:
    """Parse the command line, and print the table."""
    entries = [
        (row, column, _Column(*row[:5], tuple(options.items())))
        for row in rows
        for column, options in enumerate((row.published, row.ours))
        if options is not None
    ]
    places = {id(case): (row, column) for row, column, case in entries}
    by_column: dict[int, Runs] = {}
    for number, (case, runs) in enumerate(measure([case for *_, case in entries], description)):
        if number == 0:
            print("\nCalls and seconds are medians. The error is the bias, and then the RMSE.")
            print_header("Method", "Problem", "Runs", "Paper", "Preset", "Default", "Seconds")
        row, column = places[id(case)]
        by_column[column] = runs
        if column == 1:
            cells = [_cell(by_column[i]) if i in by_column else "" for i in range(2)]
            seconds = ", ".join(f"{np.median(each.seconds):.1f}" for each in by_column.values())
            method = row.method.split("_subset")[0]
            print_row([method, row.label, len(runs.ok), row.paper, *cells, seconds])
            by_column = {}


def _cell(runs: Runs) -> str:
    error = f"{runs.bias()}, {np.sqrt(np.mean(runs.errors**2)):.2f}"
    if runs.errors.mean() > 10:
        error = f"median {np.median(runs.errors) + 1:.3g} times pf"
    honesty = f"covers {runs.covers.mean():.0%}, ok {runs.ok.mean():.0%}"
    n_wrong = runs.is_wrong_and_ok.sum()
    wrong = f", {n_wrong} ok and off twofold" if n_wrong else ""
    return f"{np.median(runs.calls):.0f} calls; {error}; {honesty}{wrong}"
