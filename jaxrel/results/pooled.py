"""Many independent runs as one estimate."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.results import intervals
from jaxrel.results.monte_carlo import MonteCarloResult
from jaxrel.results.result import Result
from jaxrel.results.status import Status, first_that_applies
from jaxrel_kernels.fusion import sums


class PooledResult(Result):
    """A `Result` for the mean of independent runs, with its error taken from their scatter.

    Attributes:
        runs: the runs' results, each field with a leading axis of runs.
    """

    runs: Any

    @property
    def n_runs(self) -> int:
        """The number of runs."""
        return self.runs.log_pf.shape[-1]

    def _interval(self, level: float) -> tuple[Array, Array]:
        runs = self.runs
        if isinstance(runs, MonteCarloResult):
            # Counts pool exactly, which matters when few runs see a failure.
            by_run = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (runs._samples, runs._failures))
            samples, failures = (count.total() for count in by_run)
            shared = self._fields_of(Result)
            return MonteCarloResult(**shared, _samples=samples, _failures=failures).interval(level)

        def bounds(log_pf: np.ndarray, cov: np.ndarray) -> intervals.Bounds:
            freedom = np.array(self.n_runs - 1)
            return intervals.lognormal(log_pf, np.log1p(cov**2), freedom, level)

        low, high = intervals.on_host(bounds, self.log_pf, self.cov)
        # Without a pooled estimate, or without scatter, the runs' own bounds are all there is.
        run_low, run_high = runs.interval(level)
        scattered = jnp.isfinite(self.cov) & (self.cov > 0)
        return (
            jnp.where(scattered, low, run_low.mean(axis=-1)),
            jnp.where(scattered, high, run_high.mean(axis=-1)),
        )

    def _run_logs(self) -> Array:
        """What each run adds to the mean."""
        return counted_logs(self.runs)

    def _details(self) -> list[tuple[str, str]]:
        statuses, counts = np.unique(self.runs.status, return_counts=True)
        tally = ", ".join(f"{n:,} {Status(s).name}" for s, n in zip(statuses, counts, strict=True))
        if self.runs._shared_cov is not None:
            return [("runs", tally)]
        return [("runs", tally), ("cov of a run", f"{self.cov * math.sqrt(self.n_runs):.3g}")]


def counted_logs(runs: Result) -> Array:
    """A run that looked and found nothing estimates 0. One that was cut short leaves a NaN."""
    is_empty = (runs.status == Status.NO_FAILURE.value) | (runs.status == Status.STALLED.value)
    return jnp.where(is_empty, -jnp.inf, runs.log_pf)


@jax.jit
def pool(runs: Result) -> PooledResult:
    """Pool results along their leading axis. No run is ever left out."""

    def ended(*statuses: Status) -> Array:
        return functools.reduce(jnp.logical_or, [runs.status == int(status) for status in statuses])

    logs = counted_logs(runs)
    n_runs, largest = len(logs), jnp.max(logs)
    ratios = jnp.exp(logs - largest)
    # The scatter between runs replaces their own error bars, so poor mixing is no fault here.
    n_faulty, n_with_nan, n_like_first = sums(
        ~ended(Status.OK, Status.POOR_MIXING, Status.NO_FAILURE),
        ended(Status.MODEL_NAN),
        runs.status == runs.status[0],
    )
    mean = ratios.mean()
    log_pf = largest + jnp.log(mean)
    cov = jnp.sqrt(jnp.sum((ratios - mean) ** 2) / (n_runs * (n_runs - 1.0))) / mean
    if runs._shared_cov is not None:
        cov = jnp.hypot(
            cov, jnp.sum(jnp.where(ratios == 0, 0, ratios * runs._shared_cov)) / ratios.sum()
        )
    status = first_that_applies(
        (n_like_first == n_runs, runs.status[0]),
        (jnp.isnan(log_pf), Status.RUNS_FAILED),
        (n_with_nan > 0, Status.MODEL_NAN),
        (n_faulty > 0, Status.RUNS_FAILED),
    )
    from jaxrel.results.susi import PooledSusiResult, SusiResult  # They build on this module.

    return (PooledSusiResult if isinstance(runs, SusiResult) else PooledResult)(
        log_pf=log_pf,
        cov=jnp.where(jnp.isnan(log_pf), jnp.inf, cov),
        status=status,
        component_shares=jax.tree.map(
            lambda shares: jnp.sum(ratios * jnp.where(ratios == 0, 0, shares)) / ratios.sum(),
            runs.component_shares,
        ),
        _calls=runs._calls.total(),
        _nans=runs._nans.total(),
        runs=runs,
    )
