"""From a finished run to its result."""

import inspect
import itertools
import math
import traceback
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.active.bounds import PfBounds
from jaxrel.active.design import ExperimentalDesign, Stage
from jaxrel.active.final_estimate import Estimate
from jaxrel.active.summary import N_FAILURE_SAMPLES, Sampled, component_shares, fit_quality
from jaxrel.compiling.program import kept
from jaxrel.model.on_demand import physical
from jaxrel.model.problem import inputs_of, limit_state_of
from jaxrel.results import intervals
from jaxrel.results.components import ComponentCalls
from jaxrel.results.exceedance import Exceedance, Levels
from jaxrel.results.governing.coordinates import Coordinates
from jaxrel.results.learned import Surrogate
from jaxrel.results.origin import with_origin
from jaxrel.results.result import warn_unless_ok, with_precision_kept
from jaxrel.results.status import Status
from jaxrel.results.surrogate import History, SurrogateResult
from jaxrel.runtime.conclusion import shared_status
from jaxrel.runtime.rare_outcomes import Drawn, has_discrete_input, misses_an_outcome
from jaxrel.runtime.registry import current_call
from jaxrel.runtime.tuning import without_nan_checks
from jaxrel.settings import float64
from jaxrel.surrogates.model import FittedModel
from jaxrel.surrogates.scaling import features, jumps_at_zero, rests_at_zero
from jaxrel_kernels.counting import Count

ResultT = TypeVar("ResultT", bound=SurrogateResult)

_shared_status = kept()(shared_status)


class Outcome(NamedTuple):
    """What a method has concluded."""

    bounds: PfBounds
    sampling_cov: float
    freedom: float
    status: Status
    model: FittedModel
    sampled: Sampled | None = None
    outputs: Sequence[int] = ()  # see `Emulator.outputs`
    n_samples: int = 0  # that sampling the surrogate began with, if its design was given outcomes

    @classmethod
    def bound(cls, log_high: float, status: Status, model: FittedModel) -> "Outcome":
        """No estimate, and this upper bound."""
        return cls(PfBounds(-math.inf, -math.inf, min(log_high, 0)), math.inf, 1, status, model)


def concluded(
    design: ExperimentalDesign,
    bounds: PfBounds,
    found: Estimate,
    status: Status,
    model: FittedModel,
    sampled: Sampled,
) -> Outcome:
    """For a global model."""
    bounds = bounds.moved_to(found.log_pf)
    # A model of a few points may fit them exactly, and knows nothing.
    if not design.has_looked_around:
        bounds = PfBounds(found.log_pf, -math.inf, 0)
        status = status or Status.MAX_CALLS
    return Outcome(bounds, found.cov, found.freedom, status, model, sampled)


def status_of_smooth(design: ExperimentalDesign, status: Status, model: FittedModel) -> Status:
    """A global model of g is smooth, and so falsely sure of itself beside a jump."""
    is_rough = jumps_at_zero(features(model.points, design.squeezes), model.values)
    return status or (Status.ROUGH_MODEL if is_rough or rests_at_zero(design.values) else status)


def no_failure_found(
    design: ExperimentalDesign, status: Status, model: FittedModel, log_bound: float = -math.inf
) -> Outcome:
    """A model's opinion of where it has no data is no bound by itself.

    So pf is bounded as if the evaluations had been a random sample.
    """
    n_values = len(design.values)
    n_failures = np.sum(design.values <= 0)
    unseen = intervals.binomial(float(n_failures), np.array(float(n_values)), 0.95)[1]
    return Outcome.bound(max(log_bound, math.log(unseen)), status, model)


def report(
    design: ExperimentalDesign, outcome: Outcome, kind: Callable[..., ResultT], **extras: object
) -> ResultT:
    """A result of this `kind`, with a warning for the method's caller if it is not ok."""
    log = design.log
    if log.is_all_skipped:
        outcome = Outcome.bound(0.0, outcome.status, outcome.model)
    log_pf, log_low, log_high = outcome.bounds
    sampling_cov = outcome.sampling_cov
    if log_pf == -math.inf:
        log_pf = math.nan
        sampling_cov = math.inf
    cov = math.hypot(sampling_cov, outcome.bounds.cov)
    with float64(), without_nan_checks():
        ledger = log.ledger(lambda points: outcome.model.predict(points)[0])
        own = np.int32(_own_status(design, outcome))
        status = Status(int(_shared_status(own, np.float64(log_pf), np.float64(cov), ledger)))
        if not status and _misses_an_outcome(design, outcome.n_samples, log_pf, cov):
            status = Status.UNSEEN_OUTCOME
    inputs = inputs_of(design.problem)
    with float64(), without_nan_checks():
        x = physical(design.problem, log.points)
        shown = _shown_by_samples(design, outcome)
        fit_error, fit_coverage = fit_quality(outcome.model)
    components = _component_calls(design, x)
    names = limit_state_of(design.problem).column_names
    outputs = OrderedDict(zip(names, map(np.int32, outcome.outputs), strict=False))
    result = kind(
        log_pf=log_pf,
        cov=cov,
        status=np.int32(status),
        surrogate=Surrogate(_model=outcome.model, _inputs=inputs, _outputs=outputs),
        fit_error=fit_error,
        fit_coverage=fit_coverage,
        history=_history_of(design.history),
        sampling_cov=sampling_cov,
        surrogate_cov=outcome.bounds.cov,
        _calls=Count.of(np.array(design.n_calls)),
        _nans=Count.of(np.array(log.n_nan)),
        _nan_ledger=ledger,
        _x=jax.tree.map(lambda leaf: leaf[log.is_whole], x),
        _values=log.values[log.is_whole],
        _components=components,
        _freedom=float(outcome.freedom),
        _log_low=log_low,
        _log_high=log_high,
        **shown,
        **extras,
    )
    result = with_precision_kept(jax.tree.map(np.asarray, result))
    warn_unless_ok(result, stacklevel=_depth_of_caller())
    return with_origin(result, current_call())


def _depth_of_caller() -> int:
    """One method may be a setting of another, and a preset wraps it."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    own = ("jaxrel.active.", "jaxrel.methods.")
    return len(list(itertools.takewhile(lambda name: name.startswith(own), modules)))


def _shown_by_samples(design: ExperimentalDesign, outcome: Outcome) -> dict[str, object]:
    sampled = outcome.sampled
    log_pf = outcome.bounds.log_pf
    failures = None if sampled is None or log_pf == -math.inf else sampled.failed()
    points = np.full((N_FAILURE_SAMPLES, design.dimension), np.nan)
    if failures is not None and len(failures.points):
        points = design.random.permutation(failures.resampled(design.random, len(points)).points)
    x = physical(design.problem, np.nan_to_num(points))
    limit_state = limit_state_of(design.problem)
    return {
        "failure_samples": jax.tree.map(lambda leaf: leaf + 0 * points[0, 0], x),
        "_normal_failures": points,
        "_coordinates": Coordinates.of(inputs_of(design.problem).with_coupling()),
        "component_shares": component_shares(limit_state, outcome.model, failures),
        "_curve": Exceedance.unknown() if sampled is None else sampled.exceedance(log_pf),
        "_levels": Levels.none() if sampled is None else sampled.levels,
    }


def _component_calls(design: ExperimentalDesign, x: object) -> ComponentCalls | None:
    limit_state = limit_state_of(design.problem)
    if limit_state.rule is None:
        return None
    log = design.log
    columns = OrderedDict((name, np.int32(i)) for i, name in enumerate(limit_state.column_names))
    return ComponentCalls(x=x, table=log.table, was_asked=log.was_asked, columns=columns)


def _own_status(design: ExperimentalDesign, outcome: Outcome) -> Status:
    """Even a NaN of no probability can keep a surrogate from settling, and is then what to mend."""
    is_unsettled = bool(outcome.status) or outcome.bounds.log_pf == -math.inf
    if is_unsettled and design.problem.on_nan == "warn" and design.log.is_nan.any():
        return Status.MODEL_NAN
    return outcome.status


def _history_of(stages: list[Stage]) -> History:
    n_calls, threshold, *logs = np.array(stages, float).reshape(-1, len(Stage._fields)).T
    probability, low, high = np.exp(logs)
    return History(
        n_calls=n_calls, threshold=threshold, probability=probability, low=low, high=high
    )


def _misses_an_outcome(
    design: ExperimentalDesign, n_samples: int, log_pf: float, cov: float
) -> bool:
    """An outcome must be in the first design, and likely enough to be drawn on the surrogate."""
    inputs = inputs_of(design.problem)
    if not has_discrete_input(inputs):
        return False
    # A probe may hit a steep step, but one call does not show what g does beyond it.
    first = jnp.asarray(design.points[: design.n_first])
    seen = [Drawn(first, len(design.points), is_weighted=True)]
    seen += [Drawn(first, n_samples)] if n_samples else []
    return any(misses_an_outcome(inputs, x, jnp.asarray(log_pf), jnp.asarray(cov)) for x in seen)
