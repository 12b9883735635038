"""Local subset simulation, GPSS and active Kriging with their defaults, beside their papers."""

import numpy as np

from common import print_header, print_row
from surrogate_runs import Case, measure

LOCAL = "local_subset_simulation"
# The local paper's errors are those of its mean over 20 runs, against our references.
CASES = [
    Case(LOCAL, "linear", {"d": 2}, 60, "392, +11%"),
    Case(LOCAL, "linear", {"d": 5}, 40, "503, +4%"),
    Case(LOCAL, "linear", {"d": 10}, 40, "805, +4%"),
    Case(LOCAL, "quadratic_concave", {"d": 2}, 60, "470, +8%"),
    Case(LOCAL, "four_branch", {"k": 7}, 60, "349, +3%"),
    Case(LOCAL, "four_branch", {"k": 7}, 40, "349, +3%", (("local_model", "quadratic"),)),
    Case(LOCAL, "hypersphere", {}, 80, "1103, −10%"),
    Case(LOCAL, "linear", {"d": 100}, 30, "3023, −94%"),
    Case(LOCAL, "quadratic_concave", {"d": 100}, 30, "2818, −91%"),
    Case(LOCAL, "bouc_wen", {}, 30, "2420, −90%"),
    Case("gpss", "four_branch_uniform", {}, 40, "60, +3%"),
    Case("gpss", "gaussian_mixture", {}, 40, "64, −1%"),
    Case("gpss", "wing_weight", {}, 20, "168, 11%"),
    Case("active_kriging", "four_branch", {"k": 6}, 40, "126, −1%"),
]


def main() -> None:
    for number, (case, runs) in enumerate(measure(CASES, __doc__)):
        if number == 0:
            print_header(
                *("Method", "Problem", "Runs", "Paper: calls, error", "Calls (most)", "Bias"),
                *("Median error", "Worst ok", "Median cov", "Covers", "ok", "Seconds (most)"),
            )
        errors = np.abs(runs.errors)
        print_row(
            [
                *(case.method.split("_subset")[0], case.label, len(errors), case.paper),
                f"{runs.calls.mean():.0f} ({runs.calls.max():.0f})",
                runs.bias(),
                f"{np.median(errors):.1%}",
                f"{errors[runs.ok > 0].max(initial=0):.0%}",
                f"{np.median(runs.cov):.3f}",
                *(f"{share.mean():.0%}" for share in (runs.covers, runs.ok)),
                runs.timing(),
            ]
        )


if __name__ == "__main__":
    main()
