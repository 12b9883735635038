"""SIS, SSIS, ASSIS and SSER with their defaults, beside their papers."""

import numpy as np

from common import print_header, print_row
from surrogate_runs import Case, measure

TABLE_1 = [
    ("hat", {}),
    ("cantilever", {}),
    ("four_branch_rare", {}),
    ("borehole", {}),
    ("truss", {"max_deflection": 0.12}),
    ("truss", {"max_deflection": 0.18}),
    ("quadratic", {"d": 10}),
    ("quadratic", {"d": 100}),
]
PAPERS_SIS = (("n_samples", 2000), ("burn_in", 5))
# The paper gives its figures for Table 1 as a plot only.
CASES = [
    *(Case("sis", *problem, 400, "", PAPERS_SIS) for problem in TABLE_1),
    *(Case(method, *problem, 20, "") for method in ("ssis", "assis") for problem in TABLE_1),
    Case("assis", "plate", {}, 6, "1318, RMSE 0.036"),
    Case("sser", "four_branch", {}, 40, "270, β 0.0%"),
    Case("sser", "piecewise_linear", {}, 30, "480, β 0.0%"),
    Case("sser", "frame", {}, 30, "480, β 0.0%"),
    Case("sser", "plate", {}, 6, ""),  # Its paper has another load and limit.
]
# The paper's densities without the shift, and the proposal for few dimensions.
EXTRAS = [
    Case("sis", *problem, 400, "", (*PAPERS_SIS, option))
    for option in (("shift", False), ("proposal", "mixture"))
    for problem in TABLE_1[:3]
]


def main() -> None:
    for number, (case, runs) in enumerate(measure(CASES + EXTRAS, __doc__)):
        if number == 0:
            print_header(
                *("Method", "Problem", "Runs", "Paper: calls, error", "Median calls (most)"),
                *("Bias", "RMSE", "Median β error", "Within 15%", "Covers", "ok"),
                *("Seconds (most)", "Peak GB"),
            )
        shares = np.abs(runs.errors) <= 0.15, runs.covers, runs.ok
        print_row(
            [
                *(case.method, case.label, len(runs.ok), case.paper),
                f"{np.median(runs.calls):.0f} ({runs.calls.max():.0f})",
                runs.bias(),
                f"{np.sqrt(np.mean(runs.errors**2)):.3f}",
                f"{np.median(np.nan_to_num(np.abs(runs.beta_error), nan=1)):.2%}",
                *(f"{share.mean():.0%}" for share in shares),
                runs.timing(),
                f"{runs.gigabytes.max():.1f}",
            ]
        )


if __name__ == "__main__":
    main()
