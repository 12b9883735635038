"""The calls that each surrogate method takes on g, and on expm1(g), which has the same pf."""

import numpy as np

from common import print_header, print_row
from surrogate_runs import Case, measure

METHODS = (
    "active_learning",
    "active_kriging",
    "gpss",
    "local_subset_simulation",
    "ssis",
    "assis",
    "sser",
)
PROBLEMS = ("linear", {"d": 5}), ("four_branch", {})
N_RUNS = 4
CASES = [
    Case(method, name, parameters, N_RUNS, "", is_bent=is_bent)
    for name, parameters in PROBLEMS
    for method in METHODS
    for is_bent in (False, True)
]


def main() -> None:
    measured = measure(CASES, __doc__)
    for number, ((case, plain), (_, bent)) in enumerate(zip(measured, measured, strict=True)):
        if number == 0:
            print_header("Problem", "Method", "Calls on g", "On expm1(g)", "Ratio", "Median errors")
        calls = [np.median(runs.calls) for runs in (plain, bent)]
        errors = ", ".join(f"{np.median(np.abs(runs.errors)):.0%}" for runs in (plain, bent))
        shown = [f"{each:.0f}" for each in calls]
        print_row([case.label, case.method, *shown, f"{calls[1] / calls[0]:.2f}", errors])


if __name__ == "__main__":
    main()
