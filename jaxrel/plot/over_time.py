"""The reliability index over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel import checks
from jaxrel.plot.canvas import axes, option_of, plain, require
from jaxrel.results.time_variant import TimeVariantResult
from jaxrel.studies.time_dependence import Lifetime

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def beta_over_time(
    result: TimeVariantResult | Lifetime,
    *,
    target_beta: float | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw β at each time, given survival, and up to each time, with confidence bands.

    Args:
        result: The result of `time_variant` or `lifetime`.
        target_beta: A required reliability index, which is drawn as a line.
        level: The confidence level.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    from scipy.special import ndtri

    band: Any
    if isinstance(result, Lifetime):
        times, label, first, band = result.periods, "period", "pf", result.interval
    else:
        require(result, TimeVariantResult, "time_variant or lifetime")
        times, first, band = np.asarray(result.times), "instantaneous_pf", result.curve_interval
        label = option_of(result, "variable") or "time"
    if target_beta is not None:
        target_beta = checks.positive("target_beta", target_beta)
    ax = axes(ax)
    legends = {first: "at that time", "pf_given_survival": "given survival"}
    for name, legend in (legends | {"cumulative_pf": "up to that time"}).items():
        curves = getattr(result, name), *band(name, level)
        betas = -ndtri(np.array(curves, np.float64))
        middle, high, low = np.where(np.isfinite(betas), betas, np.nan)
        (line,) = ax.plot(times, middle, label=legend)
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if target_beta is not None:
        ax.axhline(target_beta, color="0.2", linestyle="--", linewidth=0.8, label="target")
    ax.set(xlabel=plain(label), ylabel=f"β, with {100 * level:g}% bands")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
