"""The result of sequential importance sampling."""

from typing import Any

import numpy as np
from jax import Array

from jaxrel.results import intervals
from jaxrel.results.result import Result
from jaxrel.results.status import Status


class SisResult(Result):
    """A `Result` with the history of the levels.

    Per-level arrays have `max_levels` entries, of which those from `n_levels` on are NaN.

    Attributes:
        n_levels: the number of levels sampled.
        failure_samples: one point of the failure region for each chain, as in `SubsetResult`.
        smoothing, thresholds: the σ and b that each level's samples set for the next density,
            Φ((b − g)/σ)·φ(u). The last of each is 0.
        acceptance_rates: the share of chain steps that moved.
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
        def bounds(*fields: np.ndarray) -> intervals.Bounds:
            log_pf, status, n_levels, n_independent, *last = fields
            low, high = intervals.lognormal(*last, level)  # type: ignore[call-arg, arg-type]
            exact = intervals.binomial(
                np.round(np.exp(log_pf) * n_independent), n_independent, level
            )
            low, high = np.where((n_levels == 1) & ~np.isnan(log_pf), exact, (low, high))
            # The smooth indicator is at least ½ on the failure region, which bounds pf.
            unseen = intervals.binomial(0, n_independent, level)[1]
            bound = np.minimum(2 * high * np.where(status == Status.STALLED, unseen, 1), 1)
            bound = np.where(status == Status.INVALID_PARAMETER, 1, np.maximum(bound, 1e-37))
            return np.where(np.isnan(log_pf), (0 * bound, bound), (low, high))  # type: ignore[return-value]

        run = self.log_pf, self.status, self.n_levels, self._n_independent
        last = self._log_probability, self._log_variance, self._freedom
        return intervals.on_host(bounds, *run, *last)

    def _details(self) -> list[tuple[str, str]]:
        return [("levels", str(self.n_levels))]
