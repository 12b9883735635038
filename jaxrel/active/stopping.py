"""Stopping rules: whether the surrogate is good enough."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxrel import checks
from jaxrel.active.candidates import Candidates
from jaxrel.active.criteria import expected_feasibility
from jaxrel.active.state import LearningState, Round

StoppingRule = Callable[[LearningState], bool]
Stop = str | Callable[[Round], object]

VARIANCE_FLOOR = 1e-3
"""GPSS's default. The calls' latent values have a variance of 1."""
# The limits that each rule was published with.
_LEAST_U = 2.0
_LARGEST_EFF = 1e-3
_BETA_WIDTH = 0.01


def has_converged(rules: Sequence[StoppingRule], state: LearningState) -> bool:
    """Whether all rules hold. Each is asked only if those before it do."""
    return all(rule(state) for rule in rules)


def rules_for(stop: Stop | Sequence[Stop], target_cov: float) -> list[StoppingRule]:
    """The checked option."""
    named: dict[str, StoppingRule] = {
        "cov": NarrowBounds(target_cov),
        "u": _has_sure_signs,
        "eff": _has_little_feasibility,
        "beta_bounds": _has_narrow_beta,
        "variance_floor": SettledFailureDomain(),
    }
    given = stop if isinstance(stop, list | tuple) and stop else [stop]
    return [
        _UsersRule(each) if callable(each) else named[checks.one_of("stop", each, named)]
        for each in given
    ]


@dataclasses.dataclass(frozen=True)
class NarrowBounds:
    """The bounds on pf are close enough for a result with this coefficient of variation."""

    target_cov: float

    def __call__(self, state: LearningState) -> bool:
        return state.bounds.meets(self.target_cov)


@dataclasses.dataclass(frozen=True)
class SettledFailureDomain:
    """A `share` of the predicted failure domain `is_settled` (Hristov et al., section 4.3)."""

    variance_floor: float = VARIANCE_FLOOR
    share: float = 0.1

    def __call__(self, state: LearningState) -> bool:
        failed = state.candidates.rows(state.candidates.mean <= 0)
        if not len(failed.points):
            return False
        weights = np.exp(failed.log_weights - failed.log_weights.max())
        settled = is_settled(failed, self.variance_floor)
        return bool(np.average(settled, weights=weights) >= self.share)


def is_settled(candidates: Candidates, variance_floor: float) -> np.ndarray:
    """For each, whether σ² is at most this share of the training values' variance."""
    return candidates.std**2 <= variance_floor


def _has_sure_signs(state: LearningState) -> bool:
    return bool(state.candidates.u.min() >= _LEAST_U)


def _has_little_feasibility(state: LearningState) -> bool:
    candidates = state.candidates
    return bool(expected_feasibility(candidates.mean, candidates.std).max() <= _LARGEST_EFF)


def _has_narrow_beta(state: LearningState) -> bool:
    return state.candidates.pf_bounds().has_beta_within(_BETA_WIDTH)


@dataclasses.dataclass(frozen=True)
class _UsersRule:
    function: Callable[[Round], object]

    def __call__(self, state: LearningState) -> bool:
        answer = np.asarray(self.function(state.shown()))
        if answer.shape or answer.dtype != bool:
            raise TypeError(f"stop must return True or False; got {answer!r}.")
        return bool(answer)
