"""Results that hold the failure probability as a function of one variable."""

from __future__ import annotations

import dataclasses
from collections import OrderedDict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.parameters import as_float
from jaxrel.record import Fields
from jaxrel.results import conditional
from jaxrel.results.conditional import INSIDE, Curve, grid_of
from jaxrel.results.functionals import Functional, HasCurve, Uncertain, is_outside
from jaxrel.results.importance import MeanResult, as_one_term, mean_of_one
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.pooled import PooledResult, pool, pooled_fields
from jaxrel.results.result import Result, has_estimate
from jaxrel.results.status import Status, first_that_applies

_SCALE_ROUNDING = 1e-6  # A run holds the reciprocals of its scales, perhaps in float32.


class HasChains:
    """How each level's chains went. Entries from `n_levels` on are NaN, as in a `SubsetResult`."""

    _chains: Array  # of `chain_table`

    @property
    def acceptance_rates(self) -> Array:
        """The share of chain steps that moved, in each level. It is NaN from `n_levels` on."""
        return self._chains[..., 0]

    @property
    def correlation_factors(self) -> Array:
        """Au and Beck's γ for each level, which is worth n_samples / (1 + γ) plain samples."""
        return self._chains[..., 1]

    @property
    def spreads(self) -> Array:
        """The proposal spread with which each level was sampled."""
        return self._chains[..., 2]


def chain_table(history: LevelRecord) -> Array:
    """(levels, 3). It is one array, since each that leaves compiled code takes time."""
    return jnp.stack([history.acceptance_rate, history.correlation_factor, history.spread], axis=-1)


class SusiResult(Result, HasCurve, HasChains):
    """The result of `susi` or `parameter_state`: the curve P(failure | variable), and its uses.

    `pf` and the other fields of a `Result` refer to the variable's own distribution, or to its
    value if it is a constant.

    Attributes:
        n_levels: The number of levels sampled.
        conditional_samples: With `keep_samples`, `p0` · `n_samples` points that fail at each value
            of `grid`, and otherwise None. They have the form of `failure_samples`, after a leading
            axis like that of `grid`. They are NaN at a value where none was seen to fail.
        failure_samples: Points that fail under the variable's own distribution, in the form that g
            receives, with a leading axis.
    """

    n_levels: Array
    conditional_samples: Any
    failure_samples: Any = None
    _chains: Array
    _curve: Curve
    _log_inside: Array
    _log_bound: Array
    _log_variance: Array
    _freedom: Array

    @property
    def grid(self) -> Array:
        """The values of the variable at which the curve was evaluated, from the most dangerous on.

        Its length is fixed, so its first and last values repeat.
        """
        return grid_of(self._curve)

    def _interval(self, level: float) -> tuple[Array, Array]:
        own = self._log_bound, self._log_inside, self._log_variance, self._freedom
        return Uncertain(*own, has_estimate(self)).interval(level)

    @property
    def _knots(self) -> Curve:
        return self._curve

    def _logs(self, functional: Functional, interpolation: str) -> Array:
        logs = _of_each_run(functional, _trimmed(self._curve), interpolation)
        return jnp.where(jnp.isnan(_like(self.log_pf, logs)), jnp.nan, logs)

    def _uncertain(self, functional: Functional) -> Uncertain:
        return _uncertain_on(self._curve, functional, self.log_pf, self._freedom)

    @classmethod
    def _encoded(cls, fields: Fields) -> Fields:
        return fields | {"curve": OrderedDict(fields["curve"]._asdict())}

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """Formats 1 and 2 kept no samples and nothing of the chains, and 3 no failure samples."""
        curve = Curve(**fields["curve"])
        chains = _unknown(fields["log_pf"], curve.position.shape[-2] - 1, 3)
        lacking = {"conditional_samples": None, "failure_samples": None, "chains": chains}
        return lacking | super()._decoded(fields) | {"curve": curve}

    def _details(self) -> list[tuple[str, str]]:
        covered = "{:.4g} to {:.4g}".format(*sorted(np.asarray(self.grid)[[0, -1]]))
        return [("levels", str(self.n_levels)), ("covered", covered)]


class PooledSusiResult(PooledResult, HasCurve):
    """The result of `replicate` for `susi` or `parameter_state`.

    Its curve is the mean of the runs' curves, and its errors come from their scatter.
    """

    @property
    def _knots(self) -> Curve:
        return self.runs._curve

    def _logs(self, functional: Functional, interpolation: str) -> Array:
        return self._mean(self.runs._logs(functional, interpolation))

    def _uncertain(self, functional: Functional) -> Uncertain:
        axis = self.log_pf.ndim
        curve = _trimmed(self.runs._curve)
        logs, inside = (_of_each_run(functional, curve, kind) for kind in ("cubic", INSIDE))
        mean = self._mean(logs)
        scatter = jnp.var(jnp.exp(logs - jnp.expand_dims(mean, axis)), axis=axis, ddof=1)
        freedom = jnp.full_like(mean, self.n_runs - 1)
        estimated = ~jnp.isnan(_like(self.log_pf, mean))
        return Uncertain(
            mean, self._mean(inside), jnp.log1p(scatter / self.n_runs), freedom, estimated
        )

    def _judged(self) -> PooledSusiResult:
        """What a run may leave uncovered does not average out, and may be too much for the mean."""
        is_short = is_outside(self.log_pf, self._mean(self.runs._log_inside), self.cov)
        status = first_that_applies((self.ok & is_short, Status.OUT_OF_RANGE), (True, self.status))
        return dataclasses.replace(self, status=status)

    def _mean(self, logs: Array) -> Array:
        return jax.nn.logsumexp(logs, axis=self.log_pf.ndim) - float(np.log(self.n_runs))


@pool.register
def _pool_with_curves(runs: SusiResult) -> PooledSusiResult:
    return PooledSusiResult(**pooled_fields(runs), runs=runs)._judged()


class RobustSusiResult(Result, HasChains):
    """The result of `robust_susi`, with pf as a function of the scale on the inputs' scatter.

    Attributes:
        n_levels: The number of levels sampled.
        start_scale: The scale at which the search began.
        failure_samples: Points that fail at scale 1, in the form that g receives, with a leading
            axis.
    """

    n_levels: Array
    start_scale: Array
    failure_samples: Any
    _chains: Array
    _curve: Curve
    _log_bound: Array
    _log_variance: Array
    _freedom: Array

    @property
    def grid(self) -> Array:
        """The scales at which P(g(s·U) ≤ 0) was evaluated, from `start_scale` down to 1.

        Its length is fixed, so its last value repeats.
        """
        return grid_of(self._curve)

    def conditional(self, scale: ArrayLike) -> Array:
        """P(g(scale · U) ≤ 0), elementwise. It is NaN outside the range from 1 to `start_scale`.

        Args:
            scale: Factors on the inputs' scatter in standard normal space.
        """
        functional = Partial(_log_q_at_scale, as_float(scale))
        logs = _of_each_run(functional, _trimmed(self._curve), "cubic")
        return jnp.where(jnp.isnan(_like(self.log_pf, logs)), jnp.nan, jnp.exp(logs))

    def conditional_interval(self, scale: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """A pointwise confidence band (low, high) for `conditional`. It is NaN where that is.

        Args:
            scale: Factors on the inputs' scatter in standard normal space.
            level: The confidence level.
        """
        functional = Partial(_log_q_at_scale, as_float(scale))
        found = _uncertain_on(self._curve, functional, self.log_pf, self._freedom)
        low, high = found.interval(checks.fraction("level", level))
        is_known = found.estimated & ~jnp.isnan(found.log_pf)
        return jnp.where(is_known, low, jnp.nan), jnp.where(is_known, high, jnp.nan)

    @classmethod
    def _encoded(cls, fields: Fields) -> Fields:
        return fields | {"curve": OrderedDict(fields["curve"]._asdict())}

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """Formats 1 and 2 kept no curve, and nothing of the chains."""
        unknown = partial(_unknown, fields["log_pf"])
        curve = Curve(unknown(2, 1), unknown(2, 1), unknown(2, 1), unknown())
        if "curve" in fields:
            curve = Curve(**fields["curve"])
        return {"chains": unknown(1, 3)} | super()._decoded(fields) | {"curve": curve}

    def _interval(self, level: float) -> tuple[Array, Array]:
        own = self._log_bound, self._log_bound, self._log_variance, self._freedom
        return Uncertain(*own, has_estimate(self)).interval(level)

    def _details(self) -> list[tuple[str, str]]:
        return [("levels", str(self.n_levels)), ("start scale", f"{self.start_scale:.3g}")]


@as_one_term.register
def _as_one_term(run: RobustSusiResult) -> MeanResult:
    return mean_of_one(run, run._log_bound, run._log_variance, run._freedom, jnp.zeros(()))


def _log_q_at_scale(scale: Array, curve: Curve, interpolation: str) -> Array:
    """NaN beyond the knots. They bound nothing there, since q need not be monotone in the scale."""
    grid = grid_of(curve)
    covered = jnp.clip(scale, grid[-1], grid[0])
    is_covered = jnp.abs(scale - covered) <= _SCALE_ROUNDING * covered
    return jnp.where(is_covered, conditional.log_q_at(curve, covered, "cubic"), jnp.nan)


def _uncertain_on(curve: Curve, functional: Functional, log_pf: Array, freedom: Array) -> Uncertain:
    """For single runs, which have this curve, estimate and degrees of freedom."""
    curve = _trimmed(curve)
    logs, inside, variance = (_of_each_run(functional, curve, x) for x in ("cubic", INSIDE, None))
    estimated = ~jnp.isnan(_like(log_pf, logs))
    return Uncertain(logs, inside, variance, _like(freedom, logs), estimated)


def _unknown(log_pf: np.ndarray, *shape: int) -> Any:
    """What stands for an array of this shape in each run, where an older file lacks it."""
    return np.full((*log_pf.shape, *shape), np.nan, log_pf.dtype)


@partial(jax.jit, static_argnames="interpolation")
def _of_each_run(functional: Functional, curve: Curve, interpolation: str | None) -> Array:
    """The functional, or for None its variance, with the runs' axes leading."""
    if curve.sign.ndim:
        return lax.map(lambda run: _of_each_run(functional, run, interpolation), curve)
    if interpolation is None:
        return conditional.log_variance_of(partial(functional, interpolation="cubic"), curve)
    return functional(curve, interpolation=interpolation)


def _trimmed(curve: Curve) -> Curve:
    """Without most of the unused rows, in few enough sizes to compile seldom."""
    if checks.is_traced(curve):
        return curve
    logs, positions = (np.asarray(table) for table in (curve.log_q, curve.position))
    differs = (logs != logs[..., -1:, -1:]) | (positions != positions[..., -1:, -1:])
    n_rows = 2 + np.max(np.nonzero(differs)[-2], initial=0)
    tables = (np.asarray(table)[..., : -(-n_rows // 8) * 8, :] for table in curve[:3])
    return Curve._make([*tables, curve.sign])


def _like(per_run: Array, values: Array) -> Array:
    per_run = as_float(per_run).reshape(per_run.shape + (1,) * (values.ndim - per_run.ndim))
    return jnp.broadcast_to(per_run, values.shape)
