"""Local subset simulation: the tables of Šehić and Karamehmedović, our preset and our defaults."""

import math

import numpy as np

from paper_tables import Row, as_published, compare

LOCAL = "local_subset_simulation"
_PHASES = np.outer(np.linspace(0, 8, 110), math.pi / 10 * np.arange(1, 151))
_WAVES = np.hstack([np.cos(_PHASES), np.sin(_PHASES)])


def load_history(x: dict[str, np.ndarray]) -> np.ndarray:
    """The oscillator's load at the paper's 110 times, up to a factor."""
    return _WAVES @ x["theta"]


def row(
    problem: str, parameters: dict, n_runs: int, paper: str, remark: str = "", **options
) -> Row:
    """Both columns take the `options`."""
    return Row(LOCAL, problem, parameters, n_runs, paper, as_published(**options), options, remark)


# The paper's errors are those of its mean over 20 runs, against our references.
ROWS = [
    row("linear", {"d": 2}, 40, "392 calls; +11%"),
    row("linear", {"d": 5}, 20, "503 calls; +4%"),
    row("linear", {"d": 10}, 20, "805 calls; +4%"),
    row("quadratic_concave", {"d": 2}, 40, "470 calls; +8%"),
    row("four_branch", {"k": 7}, 40, "349 calls; +3%"),
    row("four_branch", {"k": 7}, 40, "349 calls; +3%", "quadratic", local_model="quadratic"),
    row("hypersphere", {}, 40, "1103 calls; −10%"),
    row("linear", {"d": 100}, 20, "3023 calls; −94%"),
    row("quadratic_concave", {"d": 100}, 20, "2818 calls; −91%"),
    row("bouc_wen", {}, 20, "2420 calls; −90%"),
    row("bouc_wen", {}, 20, "1675 calls; −65%", "PCA", pca=load_history),
    # Most of the paper's problems are nearly linear, which flatters our linear trend. Not these.
    row("hat", {}, 20, ""),
    row("cantilever", {}, 20, ""),
    row("oscillator", {}, 20, ""),
    row("quadratic", {"d": 100, "curvature": 5}, 20, ""),
]

if __name__ == "__main__":
    compare(ROWS, __doc__)
