"""From a finished experiment to its result."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.active.experiment import Experiment, Stage
from jaxrel.model.on_demand import physical
from jaxrel.model.problem import inputs_of
from jaxrel.results import intervals
from jaxrel.results.result import warn_unless_ok, with_precision_kept
from jaxrel.results.status import Status
from jaxrel.results.surrogate import BAND, History, Surrogate, SurrogateResult
from jaxrel.runtime.rare_outcomes import Drawn, has_discrete_input, misses_an_outcome
from jaxrel.runtime.tuning import without_nan_checks
from jaxrel.surrogates.model import FittedModel
from jaxrel.surrogates.scaling import features, jumps_at_zero, rests_at_zero
from jaxrel_kernels.counting import Count

SAMPLING_SHARE = 0.35
"""The share of `target_cov` that is left to sampling."""
_LARGEST_LOG_RATIO = 80.0


class Band(NamedTuple):
    """log pf by the surrogate's mean, and at the two edges of its band. Any may be −inf."""

    log_pf: float
    log_low: float
    log_high: float

    @property
    def cov(self) -> float:
        """The coefficient of variation that this amounts to, if all errors go the same way."""
        if self.log_pf == -math.inf:
            return math.inf
        ratios = np.exp(np.minimum(np.subtract(self[1:], self.log_pf), _LARGEST_LOG_RATIO))
        return float(ratios[1] - ratios[0]) / (2 * BAND)

    def meets(self, target_cov: float) -> bool:
        """Whether it leaves sampling its share."""
        return self.cov <= target_cov * math.sqrt(1 - SAMPLING_SHARE**2)

    def moved_to(self, log_pf: float) -> "Band":
        """The same band around a more precise estimate."""
        if math.isinf(log_pf - self.log_pf) or self.log_pf == -math.inf:
            return Band(log_pf, -math.inf, max(self.log_high, log_pf))
        return Band(*(min(x + log_pf - self.log_pf, 0) for x in self))


class Estimate(NamedTuple):
    """A surrogate's own pf, by sampling."""

    log_pf: float
    cov: float
    freedom: float


class Finding(NamedTuple):
    """What a method has concluded."""

    band: Band
    sampling_cov: float
    freedom: float
    status: Status
    model: FittedModel

    @classmethod
    def bound(cls, log_high: float, status: Status, model: FittedModel) -> "Finding":
        """No estimate, and this upper bound."""
        return cls(Band(-math.inf, -math.inf, min(log_high, 0)), math.inf, 1, status, model)


def concluded(
    experiment: Experiment, band: Band, found: Estimate, status: Status, model: FittedModel
) -> Finding:
    """For a global model, which is smooth, and so falsely sure of itself beside a jump."""
    points = features(model.points, experiment.squeezes)
    values = model.values
    if not status and (jumps_at_zero(points, values) or rests_at_zero(experiment.values)):
        status = Status.ROUGH_MODEL
    # A model of a few points may fit them exactly, and knows nothing.
    band = (
        band.moved_to(found.log_pf)
        if experiment.has_looked_around
        else Band(found.log_pf, -math.inf, 0)
    )
    return Finding(band, found.cov, found.freedom, status, model)


def no_failure_found(
    experiment: Experiment, status: Status, model: FittedModel, log_bound: float = -math.inf
) -> Finding:
    """A model's opinion of where it has no data is no bound by itself.

    So pf is bounded as if the evaluations had been a random sample.
    """
    n_values = len(experiment.values)
    n_failures = np.sum(experiment.values <= 0)
    unseen = intervals.binomial(float(n_failures), np.array(float(n_values)), 0.95)[1]
    return Finding.bound(max(log_bound, math.log(unseen)), status, model)


def report(
    experiment: Experiment,
    finding: Finding,
    kind: Callable[..., SurrogateResult] = SurrogateResult,
    **extras: Any,
) -> Any:
    """The result, with a warning for the method's caller if it is not ok."""
    log = experiment.log
    if log.is_all_skipped:
        finding = Finding.bound(0.0, finding.status, finding.model)
    log_pf, log_low, log_high = finding.band
    status = finding.status
    if log_pf == -math.inf:
        log_pf = math.nan
        status = status or Status.NO_FAILURE
    sampling_cov = math.inf if math.isnan(log_pf) else finding.sampling_cov
    cov = math.hypot(sampling_cov, finding.band.cov)
    with jax.enable_x64(True), without_nan_checks():
        ledger = log.ledger(lambda points: finding.model.predict(points)[0])
        if log.is_nan.any():
            status = _with_nans(status, Status(int(ledger.status(log_pf, cov))), experiment)
        if not status and _misses_an_outcome(experiment, log_pf, cov):
            status = Status.UNSEEN_OUTCOME
    stages: Any = Stage(*np.array(experiment.history, float).reshape(-1, len(Stage._fields)).T)
    inputs = inputs_of(experiment.problem)
    with jax.enable_x64(True):
        x = physical(inputs, log.points)
    result = kind(
        log_pf=log_pf,
        cov=cov,
        status=np.int32(status),
        component_shares=OrderedDict(),
        surrogate=Surrogate(_model=finding.model, _inputs=inputs),
        history=History(
            n_calls=stages.n_calls,
            threshold=stages.threshold,
            probability=np.exp(stages.log_probability),
            low=np.exp(stages.log_low),
            high=np.exp(stages.log_high),
        ),
        sampling_cov=sampling_cov,
        surrogate_cov=finding.band.cov,
        _calls=Count.of(np.array(experiment.n_calls)),
        _nans=Count.of(np.array(log.n_nan)),
        _nan_ledger=ledger,
        _x=x,
        _values=log.values,
        _freedom=float(finding.freedom),
        _log_low=log_low,
        _log_high=log_high,
        **extras,
    )
    result = with_precision_kept(jax.tree.map(np.asarray, result))
    warn_unless_ok(result, stacklevel=3)
    return result


def _with_nans(status: Status, of_nans: Status, experiment: Experiment) -> Status:
    """Even a NaN of no probability can keep a model from settling, and is then what to mend."""
    if status and experiment.problem.on_nan == "warn":
        return Status.MODEL_NAN
    return of_nans or status


def _misses_an_outcome(experiment: Experiment, log_pf: float, cov: float) -> bool:
    inputs = inputs_of(experiment.problem)
    if not has_discrete_input(inputs):
        return False
    drawn = Drawn(jnp.asarray(experiment.points), len(experiment.points), is_weighted=True)
    return bool(misses_an_outcome(inputs, drawn, jnp.asarray(log_pf), jnp.asarray(cov)))
