"""The result of sequential importance sampling."""

from __future__ import annotations

from typing import Any

from jax import Array

from jaxrel.results import intervals
from jaxrel.results.result import Result, has_estimate
from jaxrel.results.status import Status

# The smooth indicator is at least ½ on the failure region, so pf is at most twice its mean.
_BOUND_FACTOR = 2.0
_LEAST_BOUND = 1e-37  # A smaller one would round to 0 in float32.


class SisResult(Result):
    """The result of `sis`, with the history of its levels.

    Arrays over levels have `max_levels` entries, and are NaN from `n_levels` on.

    Attributes:
        n_levels: The number of levels sampled.
        failure_samples: One failing point for each chain, in the form that g receives, with a
            leading axis.
        smoothing: The σ that each level's samples set for the next density, Φ((b − g)/σ)·φ(u). The
            last is 0.
        thresholds: The b of that density. The last is 0.
        acceptance_rates: The share of chain steps that moved, in each level.
    """

    n_levels: Array
    failure_samples: Any
    smoothing: Array
    thresholds: Array
    acceptance_rates: Array
    _log_probability: Array  # of the last density
    _log_variance: Array
    _freedom: Array
    _n_independent: Array

    def _interval(self, level: float) -> tuple[Array, Array]:
        return intervals.log_scale(
            level,
            has_estimate=has_estimate(self),
            log_probability=self._log_probability,
            log_variance=self._log_variance,
            freedom=self._freedom,
            status=self.status,
            bound_factor=_BOUND_FACTOR,
            least_bound=_LEAST_BOUND,
            n_independent=self._n_independent,
            is_plain=(self.n_levels == 1) & has_estimate(self),
            is_stalled=self.status == int(Status.STALLED),
        )

    def _details(self) -> list[tuple[str, str]]:
        return [("levels", str(self.n_levels))]
