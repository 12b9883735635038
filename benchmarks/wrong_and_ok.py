"""How often `estimate` on a small budget says ok while off by a factor of 2, over the catalogue."""

import numpy as np

from common import print_header, print_row
from jaxrel.problems import names
from jaxrel.problems.catalogue import outline
from surrogate_runs import Case, measure


def case_for(name: str) -> Case:
    """The budget is too small for the hardest problems, where a run must then say so."""
    dimension = outline(name)[0]
    n_runs = 6 if dimension < 500 else 2  # A run on the plate takes minutes.
    return Case("estimate", name, {}, n_runs, "", (("max_calls", 200 + 2 * dimension),))


def main() -> None:
    outcomes = []
    for case, runs in measure([case_for(name) for name in names()], __doc__):
        if not outcomes:
            print_header(
                *("Problem", "Median calls", "Median error", "Covers", "ok", "Wrong and ok"),
                "Seconds (most)",
            )
        own = np.stack([runs.covers, runs.ok, runs.is_wrong_and_ok], axis=1)
        outcomes.extend(own)
        typical = f"{np.median(runs.calls):.0f}", f"{np.median(np.abs(runs.errors)):.1%}"
        print_row([case.label, *typical, *own.sum(axis=0).astype(int), runs.timing()])
    covers, ok, wrong = np.mean(outcomes, axis=0)
    print(f"\nOf {len(outcomes)} runs, {covers:.1%} cover, {ok:.1%} are ok, {wrong:.1%} wrongly.")


if __name__ == "__main__":
    main()
