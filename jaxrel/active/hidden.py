"""What becomes of a probe that fails, for the methods that cannot be relied on to learn from it.

A polynomial may smooth the failure away, and chains may never reach it. So it is traced toward the
origin, and in the end the estimate must account for it, and for every other call that failed.
"""

import math

import numpy as np

from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.probes import Mean, Probing
from jaxrel.active.report import Outcome
from jaxrel.results.status import Status
from jaxrel.results.surrogate import BAND
from jaxrel.settings import float64

# They find a distance to under 1% of β, and so its normal tail to about a fifth.
_HALVINGS = 7
# Each is a share of the probability beyond a traced failure, were the limit state flat there. pf
# must be at least the first, which leaves room for curvature, and the failure samples must put at
# least the second there.
_LEAST_PF = 1 / 3
_LEAST_BEYOND = 1 / 20
# With less than this share of pf beyond it, a traced failure need not have samples.
_NEGLIGIBLE = 0.05
# The surrogate is sampled around this many of the failed calls nearest the origin.
_N_CENTRES = 8
_N_AROUND = 1000
# The estimate is too low if that finds this many times as much failure, beyond its own error.
_SHORTFALL = 1.5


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

        log_pf = outcome.bounds.log_pf
        if log_pf == -math.inf:
            return outcome
        missed = [point for point in self._traced if not _accounts_for(outcome, point)]
        tails = [log_ndtr(-np.linalg.norm(point)) for point in missed]
        log_around = self._log_pf_around_failures(outcome)
        cov = math.hypot(outcome.sampling_cov, outcome.bounds.cov)
        if log_around > log_pf + math.log(_SHORTFALL) + BAND * math.sqrt(math.log1p(cov**2)):
            nearest = np.linalg.norm(self._design.points[self._design.values <= 0], axis=1).min()
            tails.append(max(log_around, log_ndtr(-nearest)))
        if not tails:
            return outcome
        log_high = min(float(np.logaddexp.reduce([outcome.bounds.log_high, *tails])), 0)
        return outcome._replace(
            bounds=outcome.bounds._replace(log_high=log_high),
            status=outcome.status or Status.HIDDEN_REGION,
        )

    def _log_pf_around_failures(self, outcome: Outcome) -> float:
        """A lower bound on the surrogate's pf, by importance sampling, which no chain can miss."""
        from scipy.special import logsumexp

        design = self._design
        failed = design.points[design.values <= 0]
        centres = failed[np.argsort(np.linalg.norm(failed, axis=1))[:_N_CENTRES]]
        if not len(centres):
            return -math.inf
        points = centres[np.arange(_N_AROUND) % len(centres)]
        points = points + design.random.standard_normal(points.shape)
        exponents = points @ centres.T - np.sum(centres**2, axis=1) / 2
        log_weights = math.log(len(centres)) - logsumexp(exponents, axis=1)
        with float64():
            mean, std = outcome.model.predict(points)
        log_weights[~(mean <= -BAND * std)] = -np.inf
        if (log_unit := log_weights.max()) == -np.inf:
            return -math.inf
        weights = np.exp(log_weights - log_unit)
        least = weights.mean() - BAND * weights.std() / math.sqrt(_N_AROUND)
        return log_unit + math.log(least) if least > 0 else -math.inf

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
