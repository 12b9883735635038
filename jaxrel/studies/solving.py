"""The value of one parameter at which β meets its target."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel import checks, tables
from jaxrel.methods.estimate import estimate
from jaxrel.methods.importance.importance_sampling import importance_sampling
from jaxrel.methods.subset_simulation import subset_simulation
from jaxrel.model.problem import Problem
from jaxrel.results.governing.regions import beta_and_depth
from jaxrel.results.importance import EstimateResult, ImportanceResult
from jaxrel.results.result import Result, warn_unless_ok
from jaxrel.results.status import ReliabilityWarning, Status, described

_PILOT_SAMPLES = 400
_PILOT_REACH = 1.5  # in β beyond the target, where a pilot gives up
_NEAR = 0.25  # A pilot this near the target is as good as its noise allows.
_WITHIN_REACH = 2.0  # in β, of importance sampling that starts from another value's failures
_MOST_CALLS_FROM_START = 20_000
_MOST_PILOTS = 16
_MOST_REFINEMENTS = 8
_ERRORS_IN_TOLERANCE = 3.0  # The standard error of β is this part of the tolerance.
_BEND = 0.1  # by which the slope of β may change, as a share of it, for each unit of β
_SIGNIFICANT = 3.0


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution(tables.Tabular):
    """A parameter's value, with its independent check.

    Attributes:
        value: at which β is the target. NaN if no value within the bounds gives that.
        target_beta: as given.
        standard_error: of `value`; infinite for FORM, whose error is unknown.
        slope: dβ/d`value` there.
        check: a new run at `value`, which had no part in finding it; else None.
        history: "value" and "beta" of each run of the search.
        n_calls: of the search and the check.
        status: `NO_SOLUTION`, `TARGET_MISSED` or the check's own.
    """

    value: float
    target_beta: float
    standard_error: float
    slope: float
    check: Any
    history: dict[str, np.ndarray]
    n_calls: int
    status: Status
    _bounds: tuple[float, float]

    @property
    def ok(self) -> bool:
        """Whether the check was sound, and met the target."""
        return self.status == Status.OK

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval (low, high) for the value, within the bounds."""
        from scipy.special import ndtri

        reach = ndtri((1 + checks.fraction("level", level)) / 2) * self.standard_error
        ends = self.value - reach, self.value + reach
        return float(np.clip(ends[0], *self._bounds)), float(np.clip(ends[1], *self._bounds))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | tables.plain({"interval": self.interval(), "ok": self.ok})

    def _summary(self) -> tuple[str, tables.Rows]:
        if self.check is None:
            ends = zip(self.history["value"][:2], self.history["beta"][:2], strict=True)
            found = [(f"beta at {value:.6g}", f"{beta:.2f}") for value, beta in ends]
        else:
            found = [
                ("value", f"{self.value:.6g}"),
                ("95% interval", "{:.6g} to {:.6g}".format(*self.interval())),
                ("beta of the check", f"{self.check.beta:.3f} (pf {self.check.pf:.3e})"),
            ]
        return "Solution", [
            *found,
            ("target beta", f"{self.target_beta:g}"),
            ("calls", f"{self.n_calls:,}"),
            ("status", described(self.status)),
        ]


def solve_for(
    key: Array,
    problem_for: Callable[[float], Problem],
    *,
    target_beta: float,
    bounds: tuple[float, float],
    tolerance: float = 0.02,
    method: Callable[..., Result] | None = None,
    check: Callable[[Array, Problem], Result] | None = None,
    **options: Any,
) -> Solution:
    """Find the value within `bounds` at which `problem_for(value)` has β = `target_beta`.

    Small subset simulations bracket it, `estimate` refines it, and a new `estimate` checks it. No
    derivative is taken, so black boxes work too.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem_for: builds the `Problem` from one number.
        target_beta: the reliability index that is wanted.
        bounds: (low, high). β must lie on either side of the target at the two.
        tolerance: how near the target β should be.
        method: make every run with this one instead, such as `rel.form`.
        check: `check(key, problem)`; by default, one more run of the same kind.
        **options: passed to `method`, or to `estimate`. With `max_calls`, which is for each run,
            `estimate` makes every run.

    Example:
        >>> import jax, jaxrel as rel
        >>> def problem_for(R):
        ...     return rel.Problem(lambda R, S: R - S, {"R": R, "S": rel.Normal(10.0, 2.0)})
        >>> found = rel.solve_for(jax.random.key(0), problem_for, target_beta=4, bounds=(10, 30))
        >>> print(f"{found.value:.1f}", found.ok)
        18.0 True
    """
    key = checks.random_key(key)
    if checks.in_trace((key, target_beta, bounds)):
        raise TypeError("solve_for loops in Python, so it cannot run under jax.jit or jax.vmap.")
    for name, function in {"problem_for": problem_for, "method": method, "check": check}.items():
        if not (callable(function) or (function is None and name != "problem_for")):
            raise TypeError(f"{name} must be a function; got {function!r}.")
    target_beta = checks.positive("target_beta", target_beta)
    tolerance = checks.fraction("tolerance", tolerance)
    scale = _Scale.of(bounds)
    parameters = inspect.signature(method or estimate).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        checks.known_options(getattr(method or estimate, "__name__", "method"), options, parameters)
    if method is None:
        _, hazard = beta_and_depth(_log_tail(target_beta))
        options = {"target_cov": min(tolerance * hazard / _ERRORS_IN_TOLERANCE, 0.1)} | options
    precise = partial(method or estimate, **options)
    if "key" not in parameters and method is not None:
        precise = partial(_without_key, precise)
    has_pilots = method is None and not {"max_calls", "evaluations"} & options.keys()
    search = _Search(key, problem_for, scale, target_beta, tolerance, precise, has_pilots)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The solution speaks for its runs.
        root = search.root()
        checked = None if root is None else search.run(check or precise, root.place)
    if root is None:
        root = _Root(math.nan, math.nan, math.nan)
    stretch = scale.stretch_at(root.place)
    trials = search.trials[: -1 if checked else None]
    found = Solution(
        value=scale.value_at(root.place),
        target_beta=target_beta,
        standard_error=root.error / abs(root.slope) * stretch,
        slope=root.slope / stretch,
        check=checked and checked.result,
        history={
            "value": np.array([scale.value_at(each.place) for each in trials]),
            "beta": np.array([target_beta + each.excess for each in trials]),
        },
        n_calls=sum(int(each.result.n_calls) for each in search.trials),
        status=_verdict(search.trials, checked, tolerance),
        _bounds=(scale.low, scale.high),
    )
    warn_unless_ok(found, stacklevel=2)
    return found


class _Scale(NamedTuple):
    """The bounds as places 0 and 1. Over a wide positive range, β is straighter in the log."""

    low: float
    high: float

    @classmethod
    def of(cls, bounds: Any) -> "_Scale":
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


class _Trial(NamedTuple):
    place: float
    excess: float  # β less the target. If it `is_bound`, β is at least so far from that.
    error: float  # its standard error
    is_bound: bool
    result: Result


class _Root(NamedTuple):
    place: float
    slope: float
    error: float  # of β there


@dataclasses.dataclass
class _Search:
    key: Array
    problem_for: Callable[[float], Problem]
    scale: _Scale
    target: float
    tolerance: float
    precise: Callable[[Array, Problem], Result]
    has_pilots: bool
    trials: list[_Trial] = dataclasses.field(default_factory=list)

    def run(self, method: Callable[[Array, Problem], Result], place: float) -> _Trial:
        problem = self.problem_for(self.scale.value_at(place))
        if not isinstance(problem, Problem):
            raise TypeError(f"problem_for must return a rel.Problem; got {type(problem).__name__}.")
        result = method(jax.random.fold_in(self.key, len(self.trials)), problem)
        log_pf = float(result.log_pf)
        is_bound = not -math.inf < log_pf < math.log(0.999)
        if math.isnan(log_pf):
            log_pf = math.log(max(float(result.interval()[1]), 1e-300))
        beta, hazard = beta_and_depth(min(log_pf, math.log(0.999)))
        if math.isnan(
            result.log_pf
        ):  # A run that finds no failure is taken to be on the safe side.
            beta = max(beta, self.target + _PILOT_REACH)
        error = float(result.cov) / hazard
        self.trials.append(_Trial(place, beta - self.target, error, is_bound, result))
        return self.trials[-1]

    def root(self) -> _Root | None:
        """None if β is on one side of the target at both bounds."""
        pilot = self._pilot if self.has_pilots else self.precise
        ends = [self.run(pilot, 0.0), self.run(pilot, 1.0)]
        if ends[0].excess * ends[1].excess > 0 and self.has_pilots:
            # A pilot is noisy, and may miss a region of failure.
            self.trials, spent = [], self.trials
            pilot, self.has_pilots = self.precise, False
            self.key = jax.random.fold_in(self.key, -1 % 2**32)
            ends = [self.run(pilot, 0.0), self.run(pilot, 1.0)]
            self.trials += spent
        if ends[0].excess * ends[1].excess > 0:
            return None
        sign = math.copysign(1, ends[1].excess - ends[0].excess)
        return self._refined(self._bracketed(pilot, ends), sign)

    def _pilot(self, key: Array, problem: Problem) -> Result:
        n_levels = math.ceil(-_log_tail(self.target + _PILOT_REACH) / math.log(10))
        return subset_simulation(key, problem, n_samples=_PILOT_SAMPLES, max_levels=n_levels)

    def _bracketed(self, pilot: Callable[[Array, Problem], Result], ends: list[_Trial]) -> _Trial:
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

    def _refined(self, latest: _Trial, sign: float) -> _Root | None:
        """Newton's steps from precise runs, until a step is so short that its slope will do."""
        precise = [] if self.has_pilots else [latest]
        while True:
            slope, slope_error = self._slope(latest, precise, sign)
            place = float(np.clip(latest.place - latest.excess / slope, 0, 1))
            of_step = abs(latest.excess) * slope_error
            is_known = of_step <= self.tolerance / _ERRORS_IN_TOLERANCE / 2
            if precise and place == latest.place and abs(latest.excess) > self.tolerance:
                return None  # The pilots put a bound on the wrong side.
            if precise and (is_known or len(precise) >= _MOST_REFINEMENTS):
                return _Root(place, slope, math.hypot(latest.error, of_step))
            latest = self.run(self._after(latest) if precise else self.precise, place)
            if (
                not latest.result.ok
                and isinstance(latest.result, ImportanceResult)
                and self.has_pilots
            ):
                latest = self.run(self.precise, place)
            precise.append(latest)

    def _after(self, last: _Trial) -> Callable[[Array, Problem], Result]:
        """Failures that `estimate` found close by spare its searches."""
        is_sound = last.result.ok and isinstance(last.result, EstimateResult | ImportanceResult)
        if not (self.has_pilots and is_sound and abs(last.excess) < _WITHIN_REACH):
            return self.precise
        target_cov = getattr(self.precise, "keywords", {})["target_cov"]
        options = {"n_refinements": 1 + (abs(last.excess) > _NEAR), "batch_size": 1000}
        options["max_calls"] = _MOST_CALLS_FROM_START
        return partial(importance_sampling, start=last.result, target_cov=target_cov, **options)

    def _slope(self, latest: _Trial, precise: list[_Trial], sign: float) -> tuple[float, float]:
        """Of the secant from `latest` that is surest, and its relative error."""

        def secant(other: _Trial) -> tuple[float, float]:
            rise = other.excess - latest.excess
            errors = [each.error if each.error < math.inf else 0 for each in (other, latest)]
            # A pilot may have missed a region that the precise runs see.
            is_mixed = bool(precise) and all(other is not each for each in precise)
            errors.append(_NEAR * is_mixed * (abs(precise[0].excess) > 2 * _NEAR) if precise else 0)
            error = math.hypot(math.hypot(*errors) / abs(rise), _BEND * abs(rise), other.is_bound)
            return rise / (other.place - latest.place), error

        others = (
            x
            for x in self.trials
            if sign * (x.excess - latest.excess) * (x.place - latest.place) > 0
        )
        return min(map(secant, others), key=lambda pair: pair[1], default=(sign, 1.0))


def _verdict(trials: list[_Trial], check: _Trial | None, tolerance: float) -> Status:
    if check is None:
        causes = (Status(int(each.result.status)) for each in trials[:2] if each.is_bound)
        usual = Status.OK, Status.STALLED, Status.MAX_LEVELS, Status.NO_FAILURE
        return next((cause for cause in causes if cause not in usual), Status.NO_SOLUTION)
    noise = _SIGNIFICANT * check.error if check.error < math.inf else 0
    is_missed = check.is_bound or abs(check.excess) > tolerance + noise
    return Status.TARGET_MISSED if is_missed else Status(int(check.result.status))


def _without_key(method: Callable[[Problem], Result], key: Array, problem: Problem) -> Result:
    return method(problem)


def _log_tail(beta: float) -> float:
    from scipy.special import log_ndtr

    return float(log_ndtr(-beta))
