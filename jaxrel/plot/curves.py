"""Probabilities as curves with bands."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrel.plot.canvas import axes, option_of, plain, require
from jaxrel.results import intervals
from jaxrel.results.functionals import HasCurve
from jaxrel.results.pooled import PooledResult
from jaxrel.results.pooling import counted_logs
from jaxrel.results.subset import SubsetResult, history_of, seed_values_of
from jaxrel.results.surrogate import SurrogateResult, curve_of
from jaxrel.results.susi import RobustSusiResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_POINTS = 400


def conditional(
    result: Any, *, level: float = 0.95, label: str = "variable", ax: Axes | None = None
) -> Axes:
    """Draw P(failure | variable), with its confidence band and the staircases that bound it.

    From `robust_susi` the variable is the scale, and there are no staircases.

    Args:
        result: The result of `susi` or `parameter_state`, single or pooled, or of `robust_susi`.
        level: The confidence level.
        label: The variable's name on the axes. By default it is taken from the result, if that has
            one.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    is_over_scale = isinstance(result, RobustSusiResult)
    kind = RobustSusiResult if is_over_scale else HasCurve
    require(result, kind, "susi, robust_susi or parameter_state")
    if label == "variable":
        label = "scale" if is_over_scale else option_of(result, "variable") or label
    ax = axes(ax)
    grid = np.asarray(getattr(result, "runs", result).grid)
    y = np.linspace(grid.min(), grid.max(), _N_POINTS)
    q = np.asarray(result.conditional(y))
    low, high = (
        np.where(np.isnan(q), np.nan, end) for end in result.conditional_interval(y, level)
    )
    colour = _curve_with_band(ax, y, q, low, high, level)
    if not is_over_scale:
        for name, legend in (("upper", "staircase bounds"), ("lower", None)):
            stairs = np.where(np.isnan(q), np.nan, result.conditional(y, name))
            ax.plot(y, stairs, color="0.5", linewidth=0.7, label=legend)
    if grid.ndim == 1:
        ax.plot(grid, result.conditional(grid), "o", color=colour, markersize=4, label="levels")
    ax.set(xlabel=plain(label), ylabel=f"P(failure | {plain(label)})")
    ax.legend()
    return ax


def exceedance(
    result: SubsetResult | SurrogateResult, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw P(g ≤ b) against b, with its confidence band and pf.

    Args:
        result: The result of one subset simulation, or of one run of a surrogate method.
        level: The confidence level.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    if isinstance(result, SurrogateResult):
        require(result, SurrogateResult, "a surrogate method")
        thresholds = np.asarray(result.thresholds)
        lowest = knots = np.asarray(curve_of(result).bounds)[:-1]
    else:
        require(result, SubsetResult, "subset_simulation or a surrogate method")
        thresholds = np.asarray(result.thresholds[: int(result.n_levels)])
        lowest = np.asarray(seed_values_of(result))
        knots = np.asarray(history_of(result).knots[0]).reshape(3, -1)[0]
    ax = axes(ax)
    b = np.linspace(
        lowest[np.isfinite(lowest)].min(initial=thresholds[-1] if len(thresholds) else 0),
        knots[np.isfinite(knots)].max(initial=0),
        _N_POINTS,
    )
    colour = _curve_with_band(ax, b, result.cdf(b), *result.cdf_interval(b, level), level)
    ax.plot(thresholds, result.cdf(thresholds), "o", color=colour, markersize=4, label="levels")
    ax.axvline(0, color="0.3", linestyle="--", linewidth=0.8, label="failure")
    if not np.isnan(result.log_pf):
        ax.plot(0, result.pf, "D", color="firebrick", label=f"pf = {result.pf:.2e}")
    ax.set(xlabel="b, a value of g", ylabel="P(g ≤ b)")
    ax.legend()
    return ax


def convergence(
    study: PooledResult,
    *,
    reference: float | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the pooled estimate of pf as runs are added, with its interval.

    Args:
        study: The result of `rel.replicate`.
        reference: A known pf, which is drawn as a line.
        level: The confidence level.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require(study, PooledResult, "replicate")
    ax = axes(ax)
    logs = np.asarray(jax.device_get(counted_logs(study.runs)), np.float64)
    calls = np.cumsum(study.runs.n_calls)
    counts = np.arange(1, len(logs) + 1)
    with np.errstate(all="ignore"):
        ratios = np.exp(logs - np.nanmax(logs))
        mean = np.cumsum(ratios) / counts
        cov_squared = np.maximum(np.cumsum(ratios**2) / counts / mean**2 - 1, 0) / (counts - 1)
        log_pf = np.log(mean) + np.nanmax(logs)
        low, high = intervals.lognormal(log_pf, np.log1p(cov_squared), counts - 1, level)
    ax.plot(calls, np.exp(logs), ".", color="0.7", markersize=3, label="single runs")
    ax.set_yscale("log")
    limits = ax.get_ylim()  # The first few intervals are very wide.
    _curve_with_band(ax, calls, np.exp(log_pf), low, high, level)
    if reference is not None:
        ax.axhline(reference, color="0.2", linestyle="--", linewidth=0.8, label="reference")
        limits = min(limits[0], reference / 1.2), max(limits[1], reference * 1.2)
    ax.set(xlabel="calls of g", ylabel="pf", ylim=limits)
    ax.legend()
    return ax


def _curve_with_band(ax: Axes, x: Any, middle: Any, low: Any, high: Any, level: float) -> Any:
    (line,) = ax.plot(x, middle, label="estimate")
    label = f"{100 * level:g}% interval"
    ax.fill_between(x, low, high, label=label, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_yscale("log")
    ax.grid(alpha=0.3)
    return line.get_color()
