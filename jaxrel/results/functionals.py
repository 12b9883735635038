"""What can be asked of SuSI's curve q(y): its values and integrals, with their intervals."""

from __future__ import annotations

import abc
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import LogNormal
from jaxrel.inputs.from_scipy import from_scipy, is_scipy
from jaxrel.inputs.parameters import as_float
from jaxrel.results import conditional, intervals
from jaxrel.results.conditional import INSIDE, INTERPOLATIONS, Curve, grid_of
from jaxrel.results.fragility import N_FITTED, checked_hazard, lognormal_through, over_hazard
from jaxrel.results.status import ReliabilityWarning

Interpolation = Literal["cubic", "upper", "lower"]
Functional = Callable[..., Any]
"""(curve, interpolation=) -> logarithms of probabilities. A `Partial`, so that it compiles once."""

MOST_OUTSIDE = 0.05
"""The share of pf that may rest on values of the variable that the run did not cover."""
_EVER_OUTSIDE = 0.25  # however noisy the run
_WIDEST_FIT = 1e4  # the ratio of the largest to the smallest value that a fragility's fit reads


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

    log_pf: Array

    @property
    @abc.abstractmethod
    def _knots(self) -> Curve: ...

    @abc.abstractmethod
    def _logs(self, functional: Functional, interpolation: str) -> Array:
        """The functional's value; NaN without an estimate."""

    @abc.abstractmethod
    def _uncertain(self, functional: Functional) -> Uncertain: ...

    def conditional(self, y: ArrayLike, interpolation: Interpolation = "cubic") -> Array:
        """P(failure | variable = y), elementwise. It is NaN beyond the range that was covered.

        Args:
            y: Values of the variable.
            interpolation: "cubic" is monotone cubic interpolation of the logarithm. "upper" and
                "lower" are staircases that bound the error of interpolating, and are defined
                everywhere.
        """
        functional = for_distribution(as_float(y))
        log_q = self._logs(
            functional, checks.one_of("interpolation", interpolation, INTERPOLATIONS)
        )
        if interpolation == "cubic":
            log_q = jnp.where(is_outside(log_q, self._logs(functional, INSIDE)), jnp.nan, log_q)
        return jnp.exp(log_q)

    def conditional_interval(self, y: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """A pointwise confidence band (low, high) for `conditional`.

        Args:
            y: Values of the variable.
            level: The confidence level.
        """
        return self.interval_for(as_float(y), level)

    def pf_for(self, distribution: Any, interpolation: Interpolation = "cubic") -> Array:
        """pf if the variable had another distribution, with no further call of g.

        Beyond the range that the run covered, P(failure | variable) is taken at its largest, with a
        warning if that matters.

        Args:
            distribution: The variable's distribution. Array parameters give an array of results,
                and `jax.grad` reaches the parameters.
            interpolation: "cubic", or the "upper" or "lower" staircase, as for `conditional`.
        """
        functional = for_distribution(distribution)
        log_pf = self._logs(
            functional, checks.one_of("interpolation", interpolation, INTERPOLATIONS)
        )
        if interpolation == "cubic" and not checks.is_traced(log_pf):
            warn_if_outside(log_pf, self._logs(functional, INSIDE))
        return jnp.exp(log_pf)

    def interval_for(self, distribution: Any, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval (low, high) for `pf_for`, which allows for what was not covered.

        Args:
            distribution: The variable's distribution.
            level: The confidence level.
        """
        return interval_of(self, for_distribution(distribution), level)

    def fragility(self, y: ArrayLike, interpolation: Interpolation = "cubic") -> Array:
        """The fragility curve, if the variable is a hazard's intensity. It equals `conditional`.

        Args:
            y: Values of the variable.
            interpolation: "cubic", or the "upper" or "lower" staircase, as for `conditional`.
        """
        return self.conditional(y, interpolation)

    def fragility_interval(self, y: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """A pointwise confidence band (low, high) for `fragility`.

        Args:
            y: Values of the variable.
            level: The confidence level.
        """
        return self.conditional_interval(y, level)

    def lognormal_fragility(self, between: tuple[float, float] = (0.001, 0.99)) -> LogNormal:
        """Fit the usual lognormal fragility curve.

        Args:
            between: The fit uses the part of the curve that lies between these two probabilities.

        Returns:
            The distribution whose `cdf` is the fitted curve. Its `parameters` are the `median` and
            the dispersion `log_std`.
        """
        low, high = (checks.fraction("between", end) for end in between)
        if self.log_pf.ndim:
            raise TypeError("lognormal_fragility is for one run or study. For many, use jax.vmap.")
        grid = grid_of(self._knots)
        top = grid.max()
        y = jnp.geomspace(jnp.maximum(grid.min(), top / _WIDEST_FIT), top, N_FITTED)
        return lognormal_through(as_float(y), self.conditional(y), (low, high))

    def rate_for_hazard(self, intensities: ArrayLike, rates: ArrayLike) -> Array:
        """The rate of failure under a hazard curve: the fragility integrated over the rates λ.

        Intensities beyond the table count as its last. It warns if the table is too short at either
        end, or reaches beyond the range that the run covered.

        Args:
            intensities: The intensities of the hazard curve, which are values of the variable.
            rates: The rate λ at which each intensity is exceeded, such as times a year.
        """
        functional = over_hazard(*self._hazard_table(intensities, rates))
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
        """A confidence interval (low, high) for `rate_for_hazard`.

        Args:
            intensities: The intensities of the hazard curve, which are values of the variable.
            rates: The rate λ at which each intensity is exceeded, such as times a year.
            level: The confidence level.
        """
        y, hazard = self._hazard_table(intensities, rates)
        # An interval is for a probability, so the rates are taken as shares of the largest.
        largest = jnp.max(hazard)
        low, high = interval_of(self, over_hazard(y, hazard / largest), level)
        return largest * low[..., 0], largest * high[..., 0]

    def _hazard_table(self, intensities: ArrayLike, rates: ArrayLike) -> tuple[Array, Array]:
        sign = self._knots.sign
        if not checks.is_traced(sign) and np.any(np.asarray(sign) > 0):
            raise ValueError("A hazard curve needs a variable with which failure grows.")
        return checked_hazard(intensities, rates)


# These are functions, and not attributes, so that they stay out of a result's public interface.
def curve_of(result: HasCurve) -> Curve:
    """Its knots. Those of pooled runs have a leading axis."""
    return result._knots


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
