"""The search for the value at which β meets its target, from noisy estimates of β."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.methods.importance.importance_sampling import importance_sampling
from jaxrel.methods.subset_simulation import subset_simulation
from jaxrel.model.problem import Problem
from jaxrel.results.governing.regions import beta_and_depth
from jaxrel.results.importance import EstimateResult, ImportanceResult
from jaxrel.results.result import Result

_PILOT_SAMPLES = 400
_PILOT_REACH = 1.5  # in β beyond the target, where a pilot gives up
_NEAR = 0.25  # A pilot this near the target is as good as its noise allows.
_WITHIN_REACH = 1.0  # in β, of importance sampling that starts from another value's failures
_MOST_CALLS_FROM_START = 20_000
_BATCH_SIZE = 1000
_LOG_CERTAIN = math.log(0.999)  # β is infinite at a pf of 1.
_MOST_PILOTS = 16
_MOST_REFINEMENTS = 8
ERRORS_IN_TOLERANCE = 3.0  # The standard error of β is this part of the tolerance.
_BEND = 0.1  # by which the slope of β may change, as a share of it, for each unit of β


class Scale(NamedTuple):
    """The bounds as places 0 and 1. Over a wide positive range, β is straighter in the log."""

    low: float
    high: float

    @classmethod
    def of(cls, bounds: Any) -> "Scale":
        rule = (
            f"bounds must be two finite numbers (low, high), with low below high; got {bounds!r}."
        )
        try:
            low, high = map(float, bounds)
        except (TypeError, ValueError):
            raise TypeError(rule) from None
        if not -math.inf < low < high < math.inf:
            raise ValueError(rule)
        return cls(low, high)

    @property
    def is_logarithmic(self) -> bool:
        return 0 < 2 * self.low < self.high

    def value_at(self, place: float) -> float:
        if self.is_logarithmic:
            return float(self.low ** (1 - place) * self.high**place)
        return float(self.low + (self.high - self.low) * place)

    def stretch_at(self, place: float) -> float:
        if self.is_logarithmic:
            return self.value_at(place) * math.log(self.high / self.low)
        return self.high - self.low


class Trial(NamedTuple):
    """One run."""

    place: float
    excess: float  # β less the target. If it `is_bound`, β is at least so far from that.
    error: float  # its standard error
    is_bound: bool
    result: Result


class Root(NamedTuple):
    """The place at which β is the target, and its slope there."""

    place: float
    slope: float
    error: float  # of β there


@dataclasses.dataclass
class RootSearch:
    """Cheap pilots bracket the root if it `has_pilots`, and `precise` runs then refine it."""

    key: Array
    problem_for: Callable[[float], Problem]
    scale: Scale
    target: float
    tolerance: float
    precise: Callable[[Array, Problem], Result]
    has_pilots: bool
    trials: list[Trial] = dataclasses.field(default_factory=list)

    def run(self, method: Callable[[Array, Problem], Result], place: float) -> Trial:
        problem = self.problem_for(self.scale.value_at(place))
        if not isinstance(problem, Problem):
            raise TypeError(f"problem_for must return a rel.Problem; got {type(problem).__name__}.")
        result = method(jax.random.fold_in(self.key, len(self.trials)), problem)
        log_pf = float(result.log_pf)
        is_bound = not -math.inf < log_pf < _LOG_CERTAIN
        if math.isnan(log_pf):
            log_pf = math.log(max(float(result.interval()[1]), 1e-300))
        beta, hazard = beta_and_depth(min(log_pf, _LOG_CERTAIN))
        if math.isnan(result.log_pf):  # A run that finds no failure is on the safe side.
            beta = max(beta, self.target + _PILOT_REACH)
        error = float(result.cov) / hazard
        self.trials.append(Trial(place, beta - self.target, error, is_bound, result))
        return self.trials[-1]

    def root(self) -> Root | None:
        """None if β is on one side of the target at both bounds."""
        pilot = self._pilot if self.has_pilots else self.precise
        ends = [self.run(pilot, 0.0), self.run(pilot, 1.0)]
        if ends[0].excess * ends[1].excess > 0 and self.has_pilots:
            # A pilot is noisy, and may miss a region of failure.
            self.has_pilots = False
            pilot = self.precise
            ends = [self.run(pilot, 0.0), self.run(pilot, 1.0)]
            self.trials.reverse()  # The first two are shown as the bounds.
        if ends[0].excess * ends[1].excess > 0:
            return None
        sign = math.copysign(1, ends[1].excess - ends[0].excess)
        return self._refined(self._bracketed(pilot, ends), sign)

    def _pilot(self, key: Array, problem: Problem) -> Result:
        n_levels = math.ceil(-log_tail(self.target + _PILOT_REACH) / math.log(10))
        return subset_simulation(key, problem, n_samples=_PILOT_SAMPLES, max_levels=n_levels)

    def _bracketed(self, pilot: Callable[[Array, Problem], Result], ends: list[Trial]) -> Trial:
        """A trial near the target, by secants that keep away from the bracket's ends."""
        for _ in range(_MOST_PILOTS):
            first, last = ends
            share = first.excess / (first.excess - last.excess) if first.excess else 0
            share = np.clip(share, *((0.3, 0.6) if first.is_bound or last.is_bound else (0.1, 0.9)))
            trial = self.run(pilot, first.place + share * (last.place - first.place))
            if abs(trial.excess) < _NEAR:
                break
            ends[trial.excess * first.excess < 0] = trial
        return trial

    def _refined(self, latest: Trial, sign: float) -> Root | None:
        """Newton's steps from precise runs, until a step is so short that its slope will do."""
        precise = [] if self.has_pilots else [latest]
        while True:
            slope, slope_error = self._slope(latest, precise, sign)
            place = float(np.clip(latest.place - latest.excess / slope, 0, 1))
            of_step = abs(latest.excess) * slope_error
            is_known = of_step <= self.tolerance / ERRORS_IN_TOLERANCE / 2
            if precise and place == latest.place and abs(latest.excess) > self.tolerance:
                return None  # The pilots put a bound on the wrong side.
            if precise and (is_known or len(precise) >= _MOST_REFINEMENTS):
                return Root(place, slope, math.hypot(latest.error, of_step))
            latest = self.run(self._after(latest) if precise else self.precise, place)
            is_unsound = isinstance(latest.result, ImportanceResult) and not latest.result.ok
            if is_unsound and self.has_pilots:
                latest = self.run(self.precise, place)
            precise.append(latest)

    def _after(self, last: Trial) -> Callable[[Array, Problem], Result]:
        """Failures that `estimate` found close by spare its searches."""
        is_sound = last.result.ok and isinstance(last.result, EstimateResult | ImportanceResult)
        if not (self.has_pilots and is_sound and abs(last.excess) < _WITHIN_REACH):
            return self.precise
        target_cov = getattr(self.precise, "keywords", {})["target_cov"]
        return partial(
            importance_sampling,
            start=last.result,
            target_cov=target_cov,
            n_refinements=2 if abs(last.excess) > _NEAR else 1,
            batch_size=_BATCH_SIZE,
            max_calls=_MOST_CALLS_FROM_START,
        )

    def _slope(self, latest: Trial, precise: list[Trial], sign: float) -> tuple[float, float]:
        """Of the secant from `latest` that is surest, and its relative error."""

        def secant(other: Trial) -> tuple[float, float]:
            rise = other.excess - latest.excess
            errors = [each.error if each.error < math.inf else 0 for each in (other, latest)]
            error = math.hypot(math.hypot(*errors) / abs(rise), _BEND * abs(rise), other.is_bound)
            return rise / (other.place - latest.place), error

        usable = self.trials
        if self.has_pilots and precise and abs(precise[0].excess) > 2 * _NEAR:
            # The pilots have missed a region of failure, so only those at the bounds are any guide.
            usable = [*self.trials[:2], *precise]
        others = (
            x for x in usable if sign * (x.excess - latest.excess) * (x.place - latest.place) > 0
        )
        return min(map(secant, others), key=lambda pair: pair[1], default=(sign, 1.0))


def log_tail(beta: float) -> float:
    from scipy.special import log_ndtr

    return float(log_ndtr(-beta))
