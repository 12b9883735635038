"""The result of reliability over time."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.results import intervals
from jaxrel.results.governing.analysis import Planes, Sampled
from jaxrel.results.method_result import MethodResult

Quantity = Literal["instantaneous_pf", "cumulative_pf", "pf_given_survival", "failure_rate"]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)

_N_TIMES_SHOWN = 6


class TimeVariantResult(MethodResult):
    """The result of `time_variant`. Its `pf` is the probability of failure at any of the times.

    Each curve has an entry for each time, which is NaN where no failure was found.

    Attributes:
        times: The times, as they were given.
        critical_time: The time with the largest `instantaneous_pf`. `failure_samples`, `alphas` and
            `design_point` refer to that time.
    """

    times: Array
    critical_time: Array
    _logs: Array  # (3, times): the first three of `QUANTITIES`
    _variances: Array  # the squares of their coefficients of variation
    _failure_correlation: ClassVar[float] = 1.0

    @property
    def instantaneous_pf(self) -> Any:
        """P(g ≤ 0 at that time), whatever happened before."""
        return self._xp.exp(self._logs[..., 0, :])

    @property
    def cumulative_pf(self) -> Any:
        """P(g ≤ 0 at that time or an earlier one)."""
        return self._xp.exp(self._logs[..., 1, :])

    @property
    def pf_given_survival(self) -> Any:
        """P(g ≤ 0 at that time | at no earlier one). For yearly times, it is the yearly rate."""
        return self._xp.exp(self._logs[..., 2, :])

    @property
    def failure_rate(self) -> Any:
        """`pf_given_survival` as a rate for each unit of time.

        The first period is taken to be as long as the second.
        """
        return self._as_rate(self.pf_given_survival)

    def curve_interval(
        self, quantity: Quantity = "cumulative_pf", level: float = 0.95
    ) -> tuple[Any, Any]:
        """A confidence interval (low, high) at each time, for one of the curves.

        Args:
            quantity: "instantaneous_pf", "cumulative_pf", "pf_given_survival" or "failure_rate".
            level: The confidence level.
        """
        row = min(QUANTITIES.index(checks.one_of("quantity", quantity, QUANTITIES)), 2)
        bounds = partial(_band, checks.fraction("level", level))
        own = self._logs[..., row, :], self._variances[..., row, :], self._logs[..., 0, :]
        freedom = self._xp.expand_dims(self.degrees_of_freedom, -1)
        freedom = self._xp.broadcast_to(freedom, own[0].shape)
        ends = intervals.on_host(bounds, *own, freedom)
        return (
            (self._as_rate(ends[0]), self._as_rate(ends[1])) if quantity == "failure_rate" else ends
        )

    @property
    def _xp(self) -> Any:
        return np if isinstance(self._logs, np.ndarray) else jnp

    def _as_rate(self, probabilities: Any) -> Any:
        lengths = self._xp.diff(self.times)
        lengths = self._xp.concatenate([lengths[..., :1], lengths], axis=-1)
        return -self._xp.log1p(-self._xp.asarray(probabilities, lengths.dtype)) / lengths

    def _failures_kept(self) -> Sampled | Planes | None:
        kept = super()._failures_kept()
        logs = self._xp.nan_to_num(self._logs[..., 0, :], nan=-np.inf)
        worst = self._xp.argmax(logs, axis=-1)[..., None]
        variance = self._xp.take_along_axis(self._variances[..., 0, :], worst, -1)[..., 0]
        assert isinstance(kept, Sampled)
        return kept._replace(log_pf=logs.max(axis=-1), cov=self._xp.sqrt(variance))

    def _own_entries(self) -> dict[str, Any]:
        curves = {name: getattr(self, name) for name in ("times", *QUANTITIES)}
        return curves | {"curve_intervals": {x: self.curve_interval(x) for x in QUANTITIES}}

    def _details(self) -> list[tuple[str, str]]:
        shown = np.unique(np.linspace(0, len(self.times) - 1, _N_TIMES_SHOWN).round().astype(int))

        def row(numbers: Any, form: str) -> str:
            return "".join(f"{x:<10{form}}" for x in numbers[shown])

        return [
            ("time", row(self.times, ".6g")),
            ("  pf then", row(self.instantaneous_pf, ".2e")),
            ("  cumulative", row(self.cumulative_pf, ".2e")),
            ("  given survival", row(self.pf_given_survival, ".2e")),
            ("critical time", f"{self.critical_time:.6g}"),
        ]


def _band(
    level: float, logs: np.ndarray, variances: np.ndarray, log_pf: np.ndarray, freedom: np.ndarray
) -> intervals.Bounds:
    """Where no failure was the first of its history, the rate is only known to be below pf."""
    low, high = intervals.lognormal(logs, np.log1p(variances), freedom, level)
    is_zero = logs == -np.inf
    high = np.where(is_zero, np.exp(log_pf), high)
    return np.where(np.isfinite(low), low, 0), np.where(np.isnan(high), 1, high)
