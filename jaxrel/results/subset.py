"""The result of subset simulation."""

from __future__ import annotations

from collections import OrderedDict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.compiling.program import kept
from jaxrel.inputs.gamma_beta import Beta
from jaxrel.inputs.parameters import as_float, from_leaves
from jaxrel.record import Fields
from jaxrel.results import intervals
from jaxrel.results.curve import log_curve
from jaxrel.results.importance import MeanResult, as_one_term, mean_of_one
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.quantiles import HasQuantiles
from jaxrel.results.result import Result, has_estimate
from jaxrel.results.status import Status

# Fewer effective families than this means that one holds about 4/5 of the samples or more.
FEWEST_FAMILIES = 1.5


class SubsetResult(Result, HasQuantiles):
    """The result of `subset_simulation`, with its levels and the whole curve P(g ≤ b).

    Arrays over levels have `max_levels` entries, and are NaN from `n_levels` on. Entry 0 is the
    first level, which is plain Monte Carlo.

    Attributes:
        n_levels: The number of levels sampled.
        failure_samples: `p0` · `n_samples` failing points in physical space, in the form that g
            receives, with a leading axis. A dict holds the random inputs only. They are correlated
            and may repeat, and are all NaN where there is no estimate.
    """

    n_levels: Array
    failure_samples: Any
    _rows: Array
    _seed_values: Array
    _n_independent: Array

    @property
    def _history(self) -> LevelRecord:
        return LevelRecord.unpacked(self._rows)

    @property
    def thresholds(self) -> Array:
        """The threshold on g that each level's samples set. The last is 0."""
        return self._history.threshold

    @property
    def level_probabilities(self) -> Array:
        """P(g ≤ threshold) for each level. The last is `pf`."""
        return jnp.exp(self._history.log_probability)

    @property
    def acceptance_rates(self) -> Array:
        """The share of chain steps that moved, in each level."""
        return self._history.acceptance_rate

    @property
    def correlation_factors(self) -> Array:
        """Au and Beck's γ for each level, which is worth n_samples / (1 + γ) plain samples."""
        return self._history.correlation_factor

    @property
    def spreads(self) -> Array:
        """The proposal spread with which each level was sampled."""
        return self._history.spread

    def cdf(self, b: ArrayLike) -> Array:
        """P(g ≤ b), elementwise. It is NaN below the smallest g that the run kept.

        Args:
            b: Values of g.
        """
        curve: Any = log_curve
        for _ in range(self.log_pf.ndim):
            curve = jax.vmap(curve, in_axes=(None, 0, 0, 0, 0, 0))
        history = self._history
        levels = history.knots, history.n_samples, history.threshold, history.log_probability
        return jnp.exp(curve(as_float(b), *levels, self._seed_values))

    def cdf_interval(self, b: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """A pointwise confidence band (low, high) for `cdf`.

        At b = 0 it equals `interval`, if the run had more than one level.

        Args:
            b: Values of g.
            level: The confidence level.
        """
        level = checks.fraction("level", level)
        errors: Any = _errors_along_curve
        for _ in range(self.log_pf.ndim):
            errors = jax.vmap(errors)
        log_p = jnp.log(self.cdf(b))
        spread = errors(log_p, self._rows, self.n_levels)
        return intervals.on_host(partial(intervals.lognormal, level=level), log_p, *spread)

    def _values_seen(self) -> Array:
        knots = self._history.knots[0]
        return jnp.concatenate([self._seed_values, knots[: len(knots) // 3]])

    def posterior(self) -> Beta:
        """The Beta distribution of the true pf given this run (Blandfort, Corollary 4.2.20).

        It takes the levels to be independent, so it is narrower than `interval` where chains mix
        slowly. Its parameters are NaN where there is no estimate.
        """
        alpha, beta = _posterior_parameters(self._history, self.log_pf)
        given = {"alpha": alpha, "beta": beta, "low": 0.0, "high": 1.0}
        return from_leaves(Beta, given, alpha.shape)

    def _interval(self, level: float) -> tuple[Array, Array]:
        log_probability, log_variance, freedom, share = last_level(self._rows, self.n_levels)
        return intervals.log_scale(
            level,
            has_estimate=has_estimate(self),
            log_probability=log_probability,
            log_variance=log_variance,
            freedom=freedom,
            status=self.status,
            n_independent=self._n_independent,
            is_plain=self.n_levels == 1,
            plain_share=share,
            # A stalled run's last level is all plateau, and none of its chains left it.
            is_stalled=self.status == int(Status.STALLED),
        )

    @classmethod
    def _encoded(cls, fields: Fields) -> Fields:
        # By name, so that the packing is free to change.
        history = LevelRecord.unpacked(jax.device_get(fields["rows"]))
        return fields | {"rows": OrderedDict(history._asdict())}

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        return super()._decoded(fields) | {"rows": LevelRecord(**fields["rows"]).packed(np)}

    def _details(self) -> list[tuple[str, str]]:
        return [("levels", str(self.n_levels))]


@as_one_term.register
def _as_one_term(run: SubsetResult) -> MeanResult:
    log_probability, log_variance, freedom, _ = last_level(run._rows, run.n_levels)
    is_plain = (run.n_levels == 1) & (run.log_pf <= 0)
    is_counted = is_plain | (run.status == Status.STALLED.value)
    n_independent = jnp.where(is_counted, run._n_independent, 0).astype(float)
    return mean_of_one(run, log_probability, log_variance, freedom, n_independent)


def history_of(result: SubsetResult) -> LevelRecord:
    """All that it remembers of its levels."""
    return result._history


def seed_values_of(result: SubsetResult) -> Array:
    """g at its `failure_samples`, or at the last seeds of a run without an estimate."""
    return result._seed_values


def is_poorly_mixed(history: LevelRecord) -> Array:
    """Whether nearly all of some level's survivors had one recent ancestor."""
    return jnp.any(history.n_families < FEWEST_FAMILIES)


def log_variance_of(history: LevelRecord, n_levels: Array) -> Array:
    """The variance of the last level's log probability."""
    # Independent samples set a floor, which is exact for one level and a guard for tiny runs.
    share = history.nominal_share
    floor = jnp.log1p(jnp.nansum((1 - share) / (share * history.n_samples), axis=-1))
    return jnp.where(
        n_levels == 1, floor, jnp.maximum(_at_last(history.log_variance, n_levels), floor)
    )


def _at_last(per_level: Array, n_levels: Array) -> Array:
    return jnp.take_along_axis(per_level, n_levels[..., None] - 1, axis=-1)[..., 0]


@kept()
def last_level(rows: Array, n_levels: Array) -> tuple[Array, Array, Array, Array]:
    """Its log probability, the variance and degrees of freedom of that, and its share."""
    history = LevelRecord.unpacked(rows)
    return (
        _at_last(history.log_probability, n_levels),
        log_variance_of(history, n_levels),
        _at_last(history.freedom, n_levels),
        _at_last(history.nominal_share, n_levels),
    )


@jax.jit
def _errors_along_curve(log_p: Array, rows: Array, n_levels: Array) -> tuple[Array, Array]:
    """The variance of each log probability on the curve, and its degrees of freedom."""
    history = LevelRecord.unpacked(rows)
    logs = jnp.pad(history.log_probability, (1, 0))
    variances = jnp.pad(
        history.log_variance.at[n_levels - 1].set(log_variance_of(history, n_levels)), (1, 0)
    )
    level = jnp.minimum(
        jnp.sum(
            log_p[..., None] < logs[1:].reshape((1,) * log_p.ndim + (-1,)), axis=-1, dtype=jnp.int32
        ),
        n_levels - 1,
    )
    # Within a level, and on into the failure samples, a share's variance grows as 1/share − 1.
    odds, end_odds = (jnp.expm1(logs[level] - x) for x in (log_p, logs[level + 1]))
    growth = (
        jnp.maximum(variances[level + 1] - variances[level], 0) * odds / jnp.maximum(end_odds, 1e-9)
    )
    end = jnp.minimum(variances[level], variances[level + 1])
    return end + jnp.minimum(growth, variances[level + 1] + 1), history.freedom[level]


@jax.jit
def _posterior_parameters(history: LevelRecord, log_pf: Array) -> tuple[Array, Array]:
    """Match a Beta distribution to the first two moments of the levels' product."""
    size = history.n_samples / (1 + history.correlation_factor)
    alpha = history.nominal_share * size
    # An order statistic's law has one more count than the last level's, whose threshold is fixed.
    total = jnp.where(history.threshold > 0, size + 1, size)
    log_mean = jnp.nansum(jnp.log(alpha / total), axis=-1)
    level_cov_squared = (total - alpha) / (alpha * (total + 1))
    cov_squared = jnp.expm1(jnp.nansum(jnp.log1p(level_cov_squared), axis=-1))
    mean = jnp.exp(log_mean)
    complement = -jnp.expm1(log_mean)
    matched = jnp.where(jnp.isnan(log_pf), jnp.nan, complement / cov_squared - mean)
    return matched, matched * complement / mean
