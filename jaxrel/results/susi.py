"""Results that hold the failure probability as a function of one variable."""

import abc
import dataclasses
import warnings
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import LogNormal
from jaxrel.inputs.from_scipy import from_scipy, is_scipy
from jaxrel.inputs.parameters import as_float
from jaxrel.record import Fields
from jaxrel.results import conditional, intervals
from jaxrel.results.conditional import INSIDE, INTERPOLATIONS, Curve
from jaxrel.results.fragility import N_FITTED, lognormal_through, over_hazard
from jaxrel.results.importance import MeanResult, as_one_term, mean_of_one
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.pooled import PooledResult, pool, pooled_fields
from jaxrel.results.result import Result, has_estimate
from jaxrel.results.status import ReliabilityWarning, Status, first_that_applies

Interpolation = Literal["cubic", "upper", "lower"]
Functional = Callable[..., Any]
"""(curve, interpolation=) -> logarithms of probabilities. A `Partial`, so that it compiles once."""

MOST_OUTSIDE = 0.05
"""The share of pf that may rest on values of the variable that the run did not cover."""
_EVER_OUTSIDE = 0.25  # however noisy the run
_WIDEST_FIT = 1e4  # the ratio of the largest to the smallest value that a fragility's fit reads
_SCALE_ROUNDING = 1e-6  # A run holds the reciprocals of its scales, perhaps in float32.


class Uncertain(NamedTuple):
    """A functional's value, with what its interval needs."""

    log_pf: Array
    log_inside: Array  # `log_pf`, if what lies beyond the covered range is as safe as can be
    log_variance: Array
    freedom: Array
    estimated: Array  # If not, `log_pf` is only an upper bound.

    def interval(self, level: float) -> tuple[Array, Array]:
        return intervals.log_scale(
            level,
            has_estimate=self.estimated,
            log_variance=self.log_variance,
            freedom=self.freedom,
            log_probability=self.log_pf,
            log_lowest=self.log_inside,
        )


class HasCurve(abc.ABC):
    """What can be asked of one SuSI run, or of several pooled."""

    @abc.abstractmethod
    def _logs(self, functional: Functional, interpolation: str) -> Array:
        """The functional's value; NaN without an estimate."""

    @abc.abstractmethod
    def _uncertain(self, functional: Functional) -> Uncertain: ...

    def conditional(self, y: ArrayLike, interpolation: Interpolation = "cubic") -> Array:
        """P(failure | variable = y), elementwise. NaN beyond the range that was covered.

        "cubic" is monotone cubic interpolation of the logarithm. The "upper" and "lower"
        staircases bound the error of interpolating, and are defined everywhere.
        """
        functional = for_distribution(as_float(y))
        log_q = self._logs(
            functional, checks.one_of("interpolation", interpolation, INTERPOLATIONS)
        )
        if interpolation == "cubic":
            log_q = jnp.where(is_outside(log_q, self._logs(functional, INSIDE)), jnp.nan, log_q)
        return jnp.exp(log_q)

    def conditional_interval(self, y: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """A pointwise band (low, high) for `conditional`."""
        return self.interval_for(as_float(y), level)

    def pf_for(self, distribution: Any, interpolation: Interpolation = "cubic") -> Array:
        """pf if the variable had this distribution, with no further call of g.

        Array parameters give an array of results, and `jax.grad` reaches the parameters. Beyond
        the range that was covered q is taken at its largest, with a warning if that matters.
        """
        functional = for_distribution(distribution)
        log_pf = self._logs(
            functional, checks.one_of("interpolation", interpolation, INTERPOLATIONS)
        )
        if interpolation == "cubic" and not checks.is_traced(log_pf):
            warn_if_outside(log_pf, self._logs(functional, INSIDE))
        return jnp.exp(log_pf)

    def interval_for(self, distribution: Any, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval for `pf_for`, which allows for what was not covered."""
        return interval_of(self, for_distribution(distribution), level)

    fragility = conditional
    fragility_interval = conditional_interval

    def lognormal_fragility(self, between: tuple[float, float] = (0.001, 0.99)) -> LogNormal:
        """The lognormal law whose `cdf` fits the fragility where that lies `between` these.

        Its `parameters` are the usual two: `median`, and the dispersion `log_std`.
        """
        low, high = (checks.fraction("between", end) for end in between)
        grid = _grid_of(curve_of(self))
        if grid.ndim > 1 + isinstance(self, PooledSusiResult):
            raise TypeError("lognormal_fragility is for one run or study. For many, use jax.vmap.")
        top = grid.max()
        y = jnp.geomspace(jnp.maximum(grid.min(), top / _WIDEST_FIT), top, N_FITTED)
        return lognormal_through(as_float(y), self.conditional(y), (low, high))

    def rate_for_hazard(self, intensities: ArrayLike, rates: ArrayLike) -> Array:
        """The rate of failure ∫ q |dλ|, from a table of the rate λ of exceeding each intensity.

        Intensities beyond the table count as its last. It warns if the table is too short at
        either end, or reaches beyond the range that the run covered.
        """
        functional = self._over_hazard(intensities, rates)
        logs = self._logs(functional, "cubic")
        log_rate = logs[..., 0]
        if not checks.is_traced(logs):
            warn_if_outside(log_rate, self._logs(functional, INSIDE)[..., 0])
            for end, words in ((1, "higher"), (2, "lower")):
                if np.any(logs[..., end] - log_rate > np.log(MOST_OUTSIDE)):
                    warnings.warn(
                        f"Intensities {words} than the table's may add to the rate of failure, "
                        "which is then too low. Extend the hazard table.",
                        ReliabilityWarning,
                        stacklevel=2,
                    )
        return jnp.exp(log_rate)

    def interval_for_hazard(
        self, intensities: ArrayLike, rates: ArrayLike, level: float = 0.95
    ) -> tuple[Array, Array]:
        """A confidence interval for `rate_for_hazard`."""
        # An interval is for a probability, so the rates are taken as shares of the largest.
        largest = jnp.max(as_float(rates))
        self._over_hazard(intensities, rates)
        functional = over_hazard(intensities, as_float(rates) / largest)
        low, high = interval_of(self, functional, level)
        return largest * low[..., 0], largest * high[..., 0]

    def _over_hazard(self, intensities: ArrayLike, rates: ArrayLike) -> Functional:
        sign = curve_of(self).sign
        if not checks.is_traced(sign) and np.any(np.asarray(sign) > 0):
            raise ValueError("A hazard curve needs a variable with which failure grows.")
        return over_hazard(intensities, rates)


class HasChains:
    """How each level's chains went. Entries from `n_levels` on are NaN, as in a `SubsetResult`."""

    _chains: Array  # of `chain_table`

    @property
    def acceptance_rates(self) -> Array:
        """The share of chain steps that moved."""
        return self._chains[..., 0]

    @property
    def correlation_factors(self) -> Array:
        """Au and Beck's γ: a level is worth n_samples / (1 + γ) independent samples."""
        return self._chains[..., 1]

    @property
    def spreads(self) -> Array:
        """The proposal spread with which each level was sampled."""
        return self._chains[..., 2]


def chain_table(history: LevelRecord) -> Array:
    """(levels, 3). It is one array, since each that leaves compiled code takes time."""
    return jnp.stack([history.acceptance_rate, history.correlation_factor, history.spread], axis=-1)


class SusiResult(Result, HasCurve, HasChains):
    """A `Result` for the variable's own distribution or value, and the curve for any other.

    Attributes:
        n_levels: the number of levels sampled.
        conditional_samples: with `keep_samples`, p0·n_samples points that fail at each value of
            `grid`; else None. They have the form of a `SubsetResult`'s `failure_samples`, after a
            leading axis like `grid`'s, and are NaN at a value where none was seen to fail.
        failure_samples: points of the failure region under the variable's own distribution, as in
            a `SubsetResult`.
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
        """The values of the variable at which q was evaluated, from the most dangerous on.

        Its length is fixed, so its first and last values repeat.
        """
        return _grid_of(self._curve)

    def _interval(self, level: float) -> tuple[Array, Array]:
        own = self._log_bound, self._log_inside, self._log_variance, self._freedom
        return Uncertain(*own, has_estimate(self)).interval(level)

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
    """A `PooledResult` whose curve is the mean of the runs', with errors from their scatter."""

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

    def _judged(self) -> "PooledSusiResult":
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
    """A `Result` from a search that began at a larger scale.

    Attributes:
        n_levels: the number of levels sampled.
        start_scale: the factor on standard normal space at which it began.
        failure_samples: failing points at scale 1, as in a `SubsetResult`.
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
        return _grid_of(self._curve)

    def conditional(self, scale: ArrayLike) -> Array:
        """P(g(scale · U) ≤ 0), elementwise. NaN outside the range from 1 to `start_scale`."""
        functional = Partial(_log_q_at_scale, as_float(scale))
        logs = _of_each_run(functional, _trimmed(self._curve), "cubic")
        return jnp.where(jnp.isnan(_like(self.log_pf, logs)), jnp.nan, jnp.exp(logs))

    def conditional_interval(self, scale: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """A pointwise band (low, high) for `conditional`, and NaN where that is."""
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


# These are functions, and not attributes, so that they stay out of a result's public interface.
def curve_of(result: HasCurve) -> Curve:
    """Its knots. Those of pooled runs have a leading axis."""
    run = result.runs if isinstance(result, PooledSusiResult) else result
    assert isinstance(run, SusiResult)
    return run._curve


def logs_of(result: HasCurve, functional: Functional, interpolation: str) -> Array:
    """The functional's value on its curve; NaN without an estimate."""
    return result._logs(functional, interpolation)


def interval_of(result: HasCurve, functional: Functional, level: float) -> tuple[Array, Array]:
    """A confidence interval for the exponential of that."""
    return result._uncertain(functional).interval(checks.fraction("level", level))


def is_outside(log_pf: Array, log_inside: Array, cov: Array | float = 0.0) -> Array:
    """Whether too much of pf rests on values of the variable that were not covered.

    That part errs on the safe side, so less than half a standard error of it is no fault.
    """
    return log_inside - log_pf < jnp.log1p(-jnp.clip(cov / 2, MOST_OUTSIDE, _EVER_OUTSIDE))


def warn_if_outside(log_pf: Array, log_inside: Array) -> None:
    """Blames the caller's caller."""
    if n_outside := int(jnp.sum(is_outside(log_pf, log_inside))):
        warnings.warn(
            f"For {n_outside} of {log_pf.size} cases, the variable has weight outside the range "
            "that the run covered, so pf is only an upper estimate. Run again with wider bounds "
            "or a smaller min_pf.",
            ReliabilityWarning,
            stacklevel=3,
        )


def for_distribution(distribution: Any) -> Functional:
    """pf under a distribution of the variable, or at fixed values of it."""
    if is_scipy(distribution):
        distribution = from_scipy(distribution)
    if not isinstance(distribution, Distribution):
        try:
            distribution = as_float(distribution)
        except (TypeError, ValueError):
            raise TypeError(f"Expected a distribution or numbers; got {distribution!r}.") from None
    return Partial(_log_pf_for, distribution)


def _log_pf_for(distribution: Distribution | Array, curve: Curve, interpolation: str) -> Array:
    return conditional.log_pf_for(curve, distribution, interpolation)


def _log_q_at_scale(scale: Array, curve: Curve, interpolation: str) -> Array:
    """NaN beyond the knots. They bound nothing there, since q need not be monotone in the scale."""
    grid = _grid_of(curve)
    covered = jnp.clip(scale, grid[-1], grid[0])
    is_covered = jnp.abs(scale - covered) <= _SCALE_ROUNDING * covered
    return jnp.where(is_covered, conditional.log_q_at(curve, covered, "cubic"), jnp.nan)


def _grid_of(curve: Curve) -> Array:
    return curve.sign[..., None] * curve.position[..., -1]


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
