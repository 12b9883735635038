"""The result of plain Monte Carlo."""

import numpy as np
from jax import Array

from jaxrel.results import intervals
from jaxrel.results.result import Result
from jaxrel.results.status import Status
from jaxrel_kernels.counting import Count


class MonteCarloResult(Result):
    """A `Result` with the exact binomial (Clopper–Pearson) interval."""

    _samples: Count
    _failures: Count

    @property
    def n_failures(self) -> Array | np.ndarray:
        """The number of samples with g ≤ 0."""
        return self._failures.as_integer()

    def _interval(self, level: float) -> tuple[Array, Array]:
        def bounds(failures: np.ndarray, calls: np.ndarray, status: np.ndarray) -> intervals.Bounds:
            low, high = intervals.binomial(failures, calls, level)
            invalid = status == Status.INVALID_PARAMETER
            return np.where(invalid, 0, low), np.where(invalid, 1, high)

        return intervals.on_host(
            bounds, self._failures.as_float(), self._samples.as_float(), self.status
        )

    def _details(self) -> list[tuple[str, str]]:
        return [("failures", f"{self.n_failures:,}")]
