"""The result of plain Monte Carlo."""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.record import Fields
from jaxrel.results import intervals
from jaxrel.results.result import Result, fields_of
from jaxrel_kernels.counting import Count


class MonteCarloResult(Result):
    """The result of `monte_carlo`. Its interval is the exact binomial one of Clopper and Pearson.

    Attributes:
        failure_samples: The first points that failed, in the form that g receives, with a leading
            axis. There are up to 1000, and at most a tenth of the samples. If fewer failed, they
            repeat.
    """

    failure_samples: Any = None
    _failure_correlation: ClassVar[float] = 1.0
    _samples: Count
    _failures: Count

    @property
    def n_failures(self) -> Array | np.ndarray:
        """The number of samples with g ≤ 0."""
        return self._failures.as_integer()

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """Formats 1 to 3 kept no samples."""
        return {"failure_samples": None} | super()._decoded(fields)

    def _own_entries(self) -> dict[str, Any]:
        return {"n_failures": self.n_failures}

    def _interval(self, level: float) -> tuple[Array, Array]:
        def bounds(failures: np.ndarray, calls: np.ndarray, status: np.ndarray) -> intervals.Bounds:
            return intervals.unless_invalid(status, intervals.binomial(failures, calls, level))

        return intervals.on_host(
            bounds, self._failures.as_float(), self._samples.as_float(), self.status
        )

    def _details(self) -> list[tuple[str, str]]:
        return [("failures", f"{self.n_failures:,}")]


def with_counts_pooled(pooled: Result, runs: MonteCarloResult) -> MonteCarloResult:
    """The `pooled` estimate as one run of all the samples of `runs`, along their last axis."""
    by_run = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (runs._samples, runs._failures))
    samples, failures = (count.total() for count in by_run)
    return MonteCarloResult(**fields_of(pooled, Result), _samples=samples, _failures=failures)
