"""The mean of independent runs and its error, as runs arrive singly or all at once."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.result import Result, nan_ledger_of
from jaxrel.results.status import Status
from jaxrel_kernels.moments import Moments

# These are no fault of a run in a pool. The scatter between runs replaces their own error bars, so
# poor mixing does no harm. A run without a failure estimates 0. NaNs are judged from all the runs
# together, since a few of many will seem to have a cluster by chance.
_EXCUSED = (
    Status.OK,
    Status.POOR_MIXING,
    Status.NO_FAILURE,
    Status.MODEL_NAN,
    Status.NAN_NEAR_FAILURE,
)


class RunMean(NamedTuple):
    """p̂ = Σ p̂ᵢ / n, from the logarithms of the runs' estimates p̂ᵢ.

    It works in compiled code, and in a Python loop on plain numbers:

        >>> mean = RunMean.empty()
        >>> for pf in (1e-9, 3e-9):
        ...     mean = mean.plus(np.log(pf), 0.04)
        >>> print(f"{np.exp(mean.log_pf):.0e} {mean.cov:.1f}")
        2e-09 0.5

    Attributes:
        moments: of the p̂ᵢ.
        deviations: Σ (p̂ᵢ − p̂)², in the square of the moments' unit.
        own_variance: the sum of the cov² that the runs claim.
    """

    moments: Moments
    deviations: Array
    own_variance: Array

    @classmethod
    def empty(cls) -> Self:
        """Of no runs."""
        return cls(Moments.zero(), jnp.zeros(()), jnp.zeros(()))

    @jax.jit
    def plus(self, log_pf: ArrayLike, own_variance: ArrayLike) -> "RunMean":
        """With one more run, or with (n,) more. A `log_pf` of −inf is an estimate of 0."""
        logs = jnp.atleast_1d(log_pf).astype(self.deviations.dtype)
        before = self.moments
        after = before.plus(logs)
        rescaling = jnp.exp(before.log_unit - after.log_unit)
        estimates = jnp.exp(logs - after.log_unit)
        # Each group's deviations from its own mean, and a term for the gap between the two means.
        gap = estimates.mean() - rescaling * before.first / jnp.maximum(before.n_terms, 1)
        between = gap**2 * before.n_terms * len(logs) / after.n_terms
        within = self.deviations * rescaling**2 + jnp.sum((estimates - estimates.mean()) ** 2)
        claimed = jnp.sum(jnp.asarray(own_variance, logs.dtype))
        return RunMean(after, within + between, self.own_variance + claimed)

    @property
    def n_runs(self) -> Array:
        """As a float."""
        return self.moments.n_terms

    @property
    def has_estimate(self) -> Array:
        """Whether some run found failure, and none was cut short."""
        return self.moments.first > 0

    @property
    def log_pf(self) -> Array:
        """log p̂; NaN without an estimate."""
        return jnp.where(self.has_estimate, self.moments.log_mean, jnp.nan)

    @property
    def cov(self) -> Array:
        """√(Σ (p̂ᵢ − p̂)² / (n (n − 1))) / p̂, for a number of runs that was fixed beforehand."""
        n_runs = self.n_runs
        return jnp.sqrt(self.deviations * n_runs / (n_runs - 1)) / self.moments.first

    @property
    def stopping_cov(self) -> Array:
        """For runs that go on until it is small: the larger of their scatter and their own claims.

        By the scatter alone, they would end just when they happened to agree. The claims also hide
        the digits that `Moments.cov` loses when they do.
        """
        return jnp.fmax(self.moments.cov, jnp.sqrt(self.own_variance) / self.n_runs)


class RunPool(NamedTuple):
    """A `RunMean` of results, with what else they report.

    Attributes:
        mean: of their estimates.
        by_component: (components,) Σ p̂ᵢ · share, in the unit of the mean's moments.
        n_unsound: how many had a fault that pooling does not cure.
        nan_total: their ledgers, with the sum of their probabilities.
    """

    mean: RunMean
    by_component: Array
    n_unsound: Array
    nan_total: NanLedger

    @classmethod
    def empty(cls, n_components: int) -> Self:
        """Of no runs."""
        return cls(RunMean.empty(), jnp.zeros(n_components), jnp.int32(0), NanLedger.empty())

    def plus(self, runs: Result) -> "RunPool":
        """With the results along the leading axis of `runs`. No run is ever left out."""
        logs = counted_logs(runs)
        mean = self.mean.plus(logs, jnp.where(jnp.isnan(runs.log_pf), 0, runs.cov**2))
        log_unit = mean.moments.log_unit
        kept = self.by_component * jnp.exp(self.mean.moments.log_unit - log_unit)
        shares = jnp.array(list(runs.component_shares.values()), float).reshape(-1, len(logs))
        is_sound = jnp.isin(runs.status, np.array(_EXCUSED, np.int32))
        return RunPool(
            mean=mean,
            by_component=kept + weighted_sum(jnp.exp(logs - log_unit)[None], shares),
            n_unsound=self.n_unsound + jnp.sum(~is_sound, dtype=jnp.int32),
            nan_total=self.nan_total.joined(nan_ledger_of(runs)),
        )

    @property
    def component_shares(self) -> Array:
        """(components,): the runs' shares, weighted by their estimates."""
        return self.by_component / self.mean.moments.first

    @property
    def nan_ledger(self) -> NanLedger:
        """With the mean of the runs' probabilities."""
        return self.nan_total.averaged(jnp.maximum(self.mean.n_runs, 1))


def counted_logs(runs: Result) -> Array:
    """A run that looked and found nothing estimates 0. One that was cut short leaves a NaN."""
    is_empty = (runs.status == Status.NO_FAILURE.value) | (runs.status == Status.STALLED.value)
    return jnp.where(is_empty, -jnp.inf, runs.log_pf)


def weighted_sum(estimates: Array, values: Array) -> Array:
    """Over the last axis. A run that estimates 0 adds nothing, though its value is NaN."""
    return jnp.sum(jnp.where(estimates == 0, 0, values * estimates), axis=-1)
