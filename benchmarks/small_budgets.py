"""`estimate` on real structures, with a budget of twice the calls that it should need."""

import numpy as np

from common import print_header, print_row
from surrogate_runs import Case, measure

# The problem, its parameters, and the most calls that a median run should take.
ROWS = [
    ("short_column", {}, 35),
    ("steel_column", {}, 50),
    ("pulse_oscillator", {}, 45),
    ("truss", {"max_deflection": 0.12}, 50),
    ("retaining_wall", {}, 60),
    ("cut_sets", {}, 80),
    ("outcrossing", {"by_year": True}, 100),
    ("frame", {"max_drift": 0.05}, 180),
    ("frame", {"max_drift": 0.09}, 300),
    ("oscillator", {}, 500),
    ("quadratic", {"d": 100, "curvature": 5.0}, 660),  # ASSIS's calls
]


def case_for(name: str, parameters: dict, most: int) -> Case:
    n_runs = 50 if most <= 100 else 20
    return Case("estimate", name, parameters, n_runs, str(most), (("max_calls", 2 * most),))


def main() -> None:
    covers = []
    for case, runs in measure([case_for(*row) for row in ROWS], __doc__):
        if not covers:
            print_header(
                *("Problem", "Aim", "Median calls (most)", "Bias", "Median error", "Worst ok"),
                *("Covers", "ok", "Seconds (most)"),
            )
        covers.extend(runs.covers)
        errors = np.abs(runs.errors)
        print_row(
            [
                *(case._replace(options=()).label, case.paper),
                f"{np.median(runs.calls):g} ({runs.calls.max():.0f})",
                runs.bias(),
                f"{np.median(errors):.1%}",
                f"{errors[runs.ok > 0].max(initial=0):.0%}",
                *(f"{share.mean():.0%}" for share in (runs.covers, runs.ok)),
                runs.timing(),
            ]
        )
    print(f"\nOf all {len(covers)} intervals, {np.mean(covers):.1%} cover.")


if __name__ == "__main__":
    main()
