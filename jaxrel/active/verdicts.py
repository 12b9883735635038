"""When a surrogate method may not say ok, whatever its own rule for stopping says."""

import math

from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.report import Outcome
from jaxrel.results.status import Status

# With a larger one, the band reaches about a factor of 2 to each side.
_LARGEST_SURROGATE_COV = 0.4


def lacks_calls(design: ExperimentalDesign) -> bool:
    """Whether the budget refused a call, or earlier evaluations alone are too few to go by."""
    if design.is_offline:
        return not (design.has_looked_around and design.has_failure)
    return design.was_cut_short


def vouched_for(design: ExperimentalDesign, outcome: Outcome, bias: float = 0.0) -> Outcome:
    """A rule that does not look at the band can end a run on a surrogate known to be poor.

    `bias` is the share by which pf is known to be off.
    """
    error = math.hypot(outcome.bounds.cov, bias)
    is_sound = design.has_failure and error <= _LARGEST_SURROGATE_COV
    return outcome if is_sound or outcome.status else outcome._replace(status=Status.POOR_SURROGATE)
