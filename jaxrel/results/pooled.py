"""Many independent runs as one estimate."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.results import intervals
from jaxrel.results.monte_carlo import MonteCarloResult
from jaxrel.results.result import Result, fields_of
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

    def summary(self, reference: float | None = None, level: float = 0.95) -> dict[str, Any]:
        """How single runs do, as one row for `pandas.DataFrame([...])`. Every run counts.

        `cov` is the runs' scatter over their mean, and `pooled_cov` that of the mean. `bias`,
        `relative_rmse` and the `coverage` of `interval(level)` need the true pf, `reference`.
        """
        if checks.is_traced(self.log_pf) or self.log_pf.ndim:
            raise TypeError("summary takes one study, outside jax.jit and jax.vmap.")
        runs = self.runs
        logs = np.asarray(self._run_logs(), np.float64)
        truth = math.nan
        if reference is not None:
            truth = checks.fraction("reference", reference, one_allowed=True)
        low, high = (np.asarray(end, np.float64) for end in runs.interval(level))
        errors = np.expm1(logs - math.log(truth))
        own_covs = np.asarray(runs.cov)[logs > -np.inf]
        with np.errstate(invalid="ignore"):
            scatter = np.exp(logs - float(self.log_pf)).std(ddof=1)
        return {
            "pf": math.exp(self.log_pf),
            "pooled_cov": float(self.cov),
            "reference": truth,
            "bias": float(errors.mean()),
            "bias_error": float(errors.std(ddof=1)) / math.sqrt(self.n_runs),
            "cov": float(scatter),
            "reported_cov": float(own_covs.mean()) if len(own_covs) else math.nan,
            "relative_rmse": math.sqrt(np.mean(errors**2)),
            "coverage": float(np.mean((low <= truth) & (truth <= high))) if reference else math.nan,
            "mean_calls": int(self.n_calls) / self.n_runs,
            "n_runs": self.n_runs,
            "n_not_ok": int(np.sum(~np.asarray(runs.ok))),
            "status": Status(int(self.status)).name,
        }

    def _interval(self, level: float) -> tuple[Array, Array]:
        runs = self.runs
        if isinstance(runs, MonteCarloResult):
            # Counts pool exactly, which matters when few runs see a failure.
            by_run = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (runs._samples, runs._failures))
            samples, failures = (count.total() for count in by_run)
            shared = fields_of(self, Result)
            return MonteCarloResult(**shared, _samples=samples, _failures=failures)._interval(level)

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


@functools.singledispatch
def pool(runs: Result) -> PooledResult:
    """Pool results along their leading axis. No run is ever left out.

    A class whose pool has more to offer registers its own way with `pool.register`.
    """
    return PooledResult(**pooled_fields(runs), runs=runs)


@jax.jit
def pooled_fields(runs: Result) -> dict[str, Any]:
    """The fields that every `Result` has, for the mean of these runs."""

    def ended(*statuses: Status) -> Array:
        return functools.reduce(jnp.logical_or, [runs.status == int(status) for status in statuses])

    logs = counted_logs(runs)
    n_runs = len(logs)
    largest = jnp.max(logs)
    ratios = jnp.exp(logs - largest)
    # The scatter between runs replaces their own error bars, so poor mixing is no fault here.
    # Whether NaNs cluster is judged from all runs together, of which a few will seem to by chance.
    n_faulty, n_with_nan, n_like_first = sums(
        ~ended(Status.OK, Status.POOR_MIXING, Status.NO_FAILURE, Status.NAN_NEAR_FAILURE),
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
    ledger = runs._nan_ledger.pooled()
    nan_status = ledger.status(log_pf, cov)
    status = first_that_applies(
        (nan_status != Status.OK.value, nan_status),
        (n_like_first == n_runs, runs.status[0]),
        (jnp.isnan(log_pf), Status.RUNS_FAILED),
        (n_with_nan > 0, Status.MODEL_NAN),
        (n_faulty > 0, Status.RUNS_FAILED),
    )
    return {
        "log_pf": log_pf,
        "cov": jnp.where(jnp.isnan(log_pf), jnp.inf, cov),
        "status": status,
        "component_shares": jax.tree.map(
            lambda shares: jnp.sum(ratios * jnp.where(ratios == 0, 0, shares)) / ratios.sum(),
            runs.component_shares,
        ),
        "_calls": runs._calls.total(),
        "_nans": runs._nans.total(),
        "_nan_ledger": ledger,
    }
