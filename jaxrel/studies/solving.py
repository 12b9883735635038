"""The value of one parameter at which β meets its target."""

from __future__ import annotations

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxrel import checks, tables
from jaxrel.methods.estimate import estimate
from jaxrel.model.problem import Problem
from jaxrel.results.governing.regions import beta_and_depth
from jaxrel.results.result import Result, warn_unless_ok
from jaxrel.results.status import ReliabilityWarning, Status, described
from jaxrel.returned import Returned, assembled
from jaxrel.studies.root_search import ERRORS_IN_TOLERANCE, Root, RootSearch, Scale, Trial, log_tail

_SIGNIFICANT = 3.0


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Solution(Returned, tables.Tabular):
    """The result of `solve_for`: the value that meets the target, with its independent check.

    Attributes:
        value: The value at which β is the target. It is NaN if none within the bounds gives that.
        target_beta: The target, as it was given.
        standard_error: The standard error of `value`. It is infinite for FORM, whose error is
            unknown.
        slope: The derivative of β with respect to the value, at `value`.
        check: The result of a new run at `value`, which had no part in finding it. It is None if
            there is no solution.
        history: A dict of the "value" and "beta" of each run of the search.
        n_calls: The calls of g in the search and the check.
        status: `NO_SOLUTION`, `TARGET_MISSED`, or else the status of the check.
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
    _made_by = "rel.solve_for"

    @property
    def ok(self) -> bool:
        """Whether the check was sound, and met the target."""
        return self.status == Status.OK

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval (low, high) for the value, within the bounds.

        Args:
            level: The confidence level.
        """
        from scipy.special import ndtri

        reach = ndtri((1 + checks.fraction("level", level)) / 2) * self.standard_error
        ends = self.value - reach, self.value + reach
        return float(np.clip(ends[0], *self._bounds)), float(np.clip(ends[1], *self._bounds))

    def to_dict(self) -> dict[str, Any]:
        """The attributes, `interval` and `ok` as plain values, ready for JSON. NaN becomes None."""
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
    """Find the value of one parameter, such as a thickness, at which β meets a target.

    Small subset simulations bracket it, `estimate` refines it, and a new `estimate` checks it. No
    derivative is taken, so black boxes work too.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem_for: A function that builds the `Problem` from one number.
        target_beta: The reliability index that is wanted.
        bounds: The range (low, high) to search. β must lie on either side of the target at the two.
        tolerance: How near the target β should be.
        method: A method with which to make every run instead, such as `rel.form`.
        check: A function `check(key, problem)` that checks the value. By default it is one more run
            of the same kind.
        **options: Options for `method`, or for `estimate`. With `max_calls`, which is for each run,
            `estimate` makes every run.

    Examples:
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
    scale = Scale.of(bounds)
    parameters = inspect.signature(method or estimate).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        checks.known_options(getattr(method or estimate, "__name__", "method"), options, parameters)
    if method is None:
        _, hazard = beta_and_depth(log_tail(target_beta))
        options = {"target_cov": min(tolerance * hazard / ERRORS_IN_TOLERANCE, 0.1)} | options
    precise = partial(method or estimate, **options)
    if "key" not in parameters and method is not None:
        precise = partial(_without_key, precise)
    has_pilots = method is None and not {"max_calls", "evaluations"} & options.keys()
    search = RootSearch(key, problem_for, scale, target_beta, tolerance, precise, has_pilots)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The solution speaks for its runs.
        root = search.root()
        checked = None if root is None else search.run(check or precise, root.place)
    if root is None:
        root = Root(math.nan, math.nan, math.nan)
    stretch = scale.stretch_at(root.place)
    trials = search.trials[: -1 if checked else None]
    found = assembled(
        Solution,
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


def _verdict(trials: list[Trial], check: Trial | None, tolerance: float) -> Status:
    if check is None:
        causes = (Status(int(each.result.status)) for each in trials[:2] if each.is_bound)
        usual = Status.OK, Status.STALLED, Status.MAX_LEVELS, Status.NO_FAILURE
        return next((cause for cause in causes if cause not in usual), Status.NO_SOLUTION)
    noise = _SIGNIFICANT * check.error if check.error < math.inf else 0
    is_missed = check.is_bound or abs(check.excess) > tolerance + noise
    return Status.TARGET_MISSED if is_missed else Status(int(check.result.status))


def _without_key(method: Callable[[Problem], Result], key: Array, problem: Problem) -> Result:
    return method(problem)
