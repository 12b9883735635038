"""The result of a method that learns a model of g."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.parameters import as_float
from jaxrel.model.journal import Evaluations
from jaxrel.record import Fields, Record
from jaxrel.results import intervals
from jaxrel.results.components import ComponentCalls, SystemEvaluations
from jaxrel.results.exceedance import Exceedance, Levels
from jaxrel.results.learned import Surrogate, model_of
from jaxrel.results.quantiles import HasQuantiles
from jaxrel.results.result import Result

BAND = 2.0
"""How many of the surrogate's standard deviations its band reaches to each side."""


class History(Record):
    """A surrogate method's progress, with an entry for each round of learning or for each level.

    Attributes:
        n_calls: The calls made by then.
        threshold: The threshold on g at that stage. It is 0 once failure itself is the aim.
        probability: The estimate of P(g ≤ threshold) then.
        low: That probability's lower bound, from one edge of the surrogate's band of two standard
            deviations. It is NaN where it was not needed.
        high: Its upper bound, from the other edge.
    """

    n_calls: np.ndarray
    threshold: np.ndarray
    probability: np.ndarray
    low: np.ndarray
    high: np.ndarray


class SurrogateResult(Result, HasQuantiles):
    """The result of a surrogate method. Its `cov` and `interval` include the surrogate's error.

    Attributes:
        surrogate: The learned approximation of g, which can be called like g.
        history: The estimate as the run went on.
        sampling_cov: The part of `cov` that comes from sampling the surrogate.
        surrogate_cov: The part of `cov` that comes from the surrogate's error.
        fit_error: The root mean square of the leave-one-out errors at the half of the calls nearest
            g = 0, over the standard deviation of all values. For a system, it is the largest of the
            components'.
        fit_coverage: The share of all leave-one-out errors that are within two of the surrogate's
            standard deviations. About 0.95 is right.
        failure_samples: 1000 points at which the surrogate fails, in the form that g receives, with
            a leading axis.
    """

    surrogate: Surrogate
    history: History
    sampling_cov: Array
    surrogate_cov: Array
    fit_error: Array
    fit_coverage: Array
    failure_samples: Any
    _curve: Exceedance
    _levels: Levels
    _components: ComponentCalls | None
    _x: Any
    _values: np.ndarray
    _freedom: Array  # of `sampling_cov`
    _log_low: Array  # log pf at the edges of the surrogate's band
    _log_high: Array

    @property
    def design(self) -> Evaluations:
        """The experimental design: all true evaluations `(x, values)`, earlier ones first.

        Pass it to another run as `evaluations=`. For a system it holds the points at which all
        components were called, and takes all of `component_designs` along when it is passed on.
        """
        if self._components is None:
            return Evaluations(self._x, self._values)
        evaluations = SystemEvaluations(self._x, self._values)
        evaluations.components = self._components
        return evaluations

    @property
    def component_designs(self) -> dict[str, Evaluations]:
        """For a system, each component's own `(x, values)` by its name. Otherwise it is empty."""
        self._require_one_run("component_designs")
        return {} if self._components is None else self._components.by_name()

    @property
    def thresholds(self) -> np.ndarray:
        """The threshold on g in each level of a run on the finished surrogate. The last is 0."""
        return self._levels.threshold

    @property
    def level_probabilities(self) -> np.ndarray:
        """P(g ≤ threshold) for each of `thresholds`, on the finished surrogate."""
        return self._levels.probability

    @property
    def acceptance_rates(self) -> np.ndarray:
        """The share of chain steps that moved, in each level of a run on the finished surrogate."""
        return self._levels.acceptance_rate

    def cdf(self, b: ArrayLike) -> Array:
        """P(g ≤ b) on the surrogate, elementwise. It is NaN below the smallest g that was sampled.

        Args:
            b: Values of g.
        """
        return jnp.exp(self._curve.logs_at(b)[0])

    def cdf_interval(self, b: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """A pointwise band (low, high) for `cdf`. It widens where the surrogate has few calls.

        Args:
            b: Values of g.
            level: The confidence level.
        """
        from scipy.special import ndtri

        reach = float(ndtri((1 + checks.fraction("level", level)) / 2)) / BAND
        centre, *edges = self._curve.logs_at(b)
        low, high = (jnp.exp(jnp.minimum(centre + reach * (x - centre), 0)) for x in edges)
        return low, high

    def _values_seen(self) -> Array:
        return as_float(self._curve.bounds)

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """Formats 1 and 2 kept no samples of the surrogate."""
        shape = fields["log_pf"].shape
        unknown = np.full(shape, math.nan)
        lacking: Fields = {"fit_error": unknown, "fit_coverage": unknown, "failure_samples": None}
        lacking |= {"curve": Exceedance.unknown(shape), "levels": Levels.none(shape)}
        return lacking | {"components": None} | super()._decoded(fields)

    def _require_one_run(self, name: str) -> None:
        if self.log_pf.ndim:
            raise TypeError(
                f"{name} is for one run. Pick one with jax.tree.map(lambda leaf: leaf[i], runs)."
            )

    def _interval(self, level: float) -> tuple[Array, Array]:
        def bounds(*fields: np.ndarray) -> intervals.Bounds:
            from scipy.special import ndtri

            log_pf, cov, freedom, log_low, log_high = fields
            sampled = np.log(intervals.lognormal(log_pf, np.log1p(cov**2), freedom, level))
            reach = ndtri((1 + level) / 2) / BAND
            below = np.hypot(log_pf - sampled[0], reach * (log_pf - log_low))
            above = np.hypot(sampled[1] - log_pf, reach * (log_high - log_pf))
            high = np.where(np.isnan(log_pf), log_high, log_pf + above)
            return np.where(np.isnan(log_pf), 0, np.exp(log_pf - below)), np.exp(high.clip(max=0))

        fields = self.log_pf, self.sampling_cov, self._freedom, self._log_low, self._log_high
        return intervals.on_host(bounds, *fields)

    @property
    def _shared_cov(self) -> Array:
        return self.surrogate_cov

    def _details(self) -> list[tuple[str, str]]:
        parts = f"surrogate {self.surrogate_cov:.3g}, sampling {self.sampling_cov:.3g}"
        rows = [("cov from", parts), ("surrogate", model_of(self.surrogate).label)]
        if np.isfinite(self.fit_error):
            error = f"error {self.fit_error:.2g} of g's spread near 0"
            rows.append(("leave-one-out", f"{error}, {self.fit_coverage:.0%} within 2 std"))
        return rows


def curve_of(result: SurrogateResult) -> Exceedance:
    """Its knots."""
    return result._curve
