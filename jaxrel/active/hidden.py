"""What becomes of a probe that fails, for the methods that cannot be relied on to learn from it.

A polynomial may smooth the failure away, and chains may never reach it. So it is traced toward the
origin, and in the end the estimate must account for it.
"""

import math

import numpy as np

from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.probes import Mean, Probing
from jaxrel.active.report import Outcome
from jaxrel.results.status import Status

# They find a distance to under 1% of β, and so its normal tail to about a fifth.
_HALVINGS = 7
# Each is a share of the probability beyond a traced failure, were the limit state flat there. pf
# must be at least the first, which leaves room for curvature, and the failure samples must put at
# least the second there.
_LEAST_PF = 1 / 3
_LEAST_BEYOND = 1 / 20
# With less than this share of pf beyond it, a traced failure need not have samples.
_NEGLIGIBLE = 0.05


class HiddenRegions:
    """The probes of one run, and the failures that they found."""

    def __init__(self, design: ExperimentalDesign, n_probes: int) -> None:
        self._design = design
        self._probing = Probing(design, n_probes)
        self._traced = list[np.ndarray]()

    def surprise(self, mean: Mean, beta: float) -> bool:
        """Probe, if that is due. Whether g failed where `mean` is safe."""
        probes = self._probing.due(mean, beta)
        if not len(probes):
            return False
        has_failed = self._probing.make(probes)
        for probe in probes[self._design.known(probes) <= 0]:
            # A probe along several axes is beyond β, where failure is no news. Its parts are not.
            is_beyond = np.linalg.norm(probe) > 1.01 * beta
            parts = np.diag(probe)[probe != 0] if is_beyond else probe[None]
            self._traced += map(self._nearest_on_ray, parts[self._design.evaluate(parts) <= 0])
        history = self._design.history
        history.append(history[-1]._replace(n_calls=self._design.n_calls))
        return has_failed

    def checked(self, outcome: Outcome) -> Outcome:
        """With another status and a higher bound, if it leaves out a failure that was found."""
        from scipy.special import log_ndtr

        missed = [point for point in self._traced if not _accounts_for(outcome, point)]
        if not missed:
            return outcome
        tails = log_ndtr(-np.linalg.norm(missed, axis=1))
        log_high = min(float(np.logaddexp.reduce([outcome.bounds.log_high, *tails])), 0)
        return outcome._replace(
            bounds=outcome.bounds._replace(log_high=log_high),
            status=outcome.status or Status.HIDDEN_REGION,
        )

    def _nearest_on_ray(self, failure: np.ndarray) -> np.ndarray:
        safe = 0 * failure
        for _ in range(_HALVINGS):
            middle = (safe + failure) / 2
            if self._design.evaluate(middle[None])[0] <= 0:
                failure = middle
            else:
                safe = middle
        return failure


def _accounts_for(outcome: Outcome, failure: np.ndarray) -> bool:
    from scipy.special import log_ndtr

    distance = float(np.linalg.norm(failure))
    log_share = log_ndtr(-distance) - outcome.bounds.log_pf
    if log_share < math.log(_NEGLIGIBLE):
        return True
    if log_share > -math.log(_LEAST_PF) or outcome.sampled is None:
        return False
    points, log_weights = outcome.sampled.failed()[:2]
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    beyond = weights @ (points @ failure >= distance**2)
    return bool(beyond > _LEAST_BEYOND * math.exp(log_share) * weights.sum())
