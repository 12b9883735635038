"""Many independent runs as one estimate."""

from __future__ import annotations

import functools
import math
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.results import intervals
from jaxrel.results.governing.analysis import Sampled
from jaxrel.results.governing.answers import why_not_kept
from jaxrel.results.monte_carlo import MonteCarloResult, with_counts_pooled
from jaxrel.results.pooling import RunPool, counted_logs, weighted_sum
from jaxrel.results.result import Result, counts_of, failures_kept_by, shared_cov_of
from jaxrel.results.status import Status, first_that_applies


class PooledResult(Result):
    """The result of `replicate`: the mean of independent runs, with an error from their scatter.

    Attributes:
        runs: The method's own result, with a leading axis of runs on each field.
    """

    runs: Any

    @property
    def n_runs(self) -> int:
        """The number of runs."""
        return self.runs.log_pf.shape[-1]

    def summary(self, reference: float | None = None, level: float = 0.95) -> dict[str, Any]:
        """Say how well single runs do, as one row for `pandas.DataFrame([...])`. Every run counts.

        Args:
            reference: The true pf. `bias`, `relative_rmse` and `coverage` are NaN without it.
            level: The confidence level of the intervals whose coverage is counted.

        Returns:
            A dict. `pf`, `pooled_cov` and `status` are those of the mean. `cov` is the runs'
            scatter over their mean, and `reported_cov` is the mean of their own `cov`. `bias`, its
            standard error `bias_error`, and `relative_rmse` are relative to `reference`. `coverage`
            is the share of the runs' intervals that hold it. The rest are `mean_calls`, `n_runs`
            and `n_not_ok`.
        """
        if checks.is_traced(self.log_pf) or self.log_pf.ndim:
            raise TypeError("summary takes one study, outside jax.jit and jax.vmap.")
        runs = self.runs
        logs = np.asarray(counted_logs(runs), np.float64)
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
            return with_counts_pooled(self, runs)._interval(level)

        scattered = jnp.isfinite(self.cov) & (self.cov > 0)
        low, high = intervals.log_scale(
            level,
            has_estimate=scattered,
            log_probability=self.log_pf,
            cov=self.cov,
            freedom=self.n_runs - 1,
        )
        # Without a pooled estimate, or without scatter, the runs' own bounds are all there is.
        run_low, run_high = runs.interval(level)
        return (
            jnp.where(scattered, low, run_low.mean(axis=-1)),
            jnp.where(scattered, high, run_high.mean(axis=-1)),
        )

    def _failures_kept(self) -> Sampled | None:
        kept = failures_kept_by(self.runs)
        if not isinstance(kept, Sampled):
            return None
        return kept._replace(log_pf=self.log_pf, cov=self.cov, log_weights=kept.log_pf)

    @property
    def _why_not_kept(self) -> str:  # type: ignore[override]
        return why_not_kept(self.runs)

    def _own_entries(self) -> dict[str, Any]:
        return {"n_runs": self.n_runs}

    def _details(self) -> list[tuple[str, str]]:
        statuses, counts = np.unique(self.runs.status, return_counts=True)
        tally = ", ".join(f"{n:,} {Status(s).name}" for s, n in zip(statuses, counts, strict=True))
        if shared_cov_of(self.runs) is not None:
            return [("runs", tally)]
        return [("runs", tally), ("cov of a run", f"{self.cov * math.sqrt(self.n_runs):.3g}")]


@functools.singledispatch
def pool(runs: Result) -> PooledResult:
    """Pool results along their leading axis. No run is ever left out.

    A class whose pool has more to offer registers its own way with `pool.register`.
    """
    return PooledResult(**pooled_fields(runs), runs=runs)


@jax.jit
def pooled_fields(runs: Result) -> dict[str, Any]:
    """The fields that every `Result` has, for the mean of these runs."""
    pooled = RunPool.empty(len(runs.component_shares)).plus(runs)
    log_pf = pooled.mean.log_pf
    cov = pooled.mean.cov
    if (shared_cov := shared_cov_of(runs)) is not None:
        weights = jnp.exp(counted_logs(runs) - log_pf) / pooled.mean.n_runs
        cov = jnp.hypot(cov, weighted_sum(weights, shared_cov))
    nan_status = pooled.nan_ledger.status(log_pf, cov)
    status = first_that_applies(
        (nan_status != Status.OK.value, nan_status),
        (jnp.all(runs.status == runs.status[0]), runs.status[0]),
        (jnp.isnan(log_pf), Status.RUNS_FAILED),
        (jnp.any(runs.status == Status.MODEL_NAN.value), Status.MODEL_NAN),
        (pooled.n_unsound > 0, Status.RUNS_FAILED),
    )
    shares = zip(runs.component_shares, pooled.component_shares, strict=True)
    calls, nans = counts_of(runs)
    return {
        "log_pf": log_pf,
        "cov": jnp.where(jnp.isnan(log_pf), jnp.inf, cov),
        "status": status,
        "component_shares": OrderedDict(shares),
        "_calls": calls.total(),
        "_nans": nans.total(),
        "_nan_ledger": pooled.nan_ledger,
    }
