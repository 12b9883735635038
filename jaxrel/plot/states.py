"""Reliability over the states of one variable, and what moves the state in time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxrel.inputs.distribution import Distribution
from jaxrel.plot.canvas import axes, option_of, plain, require
from jaxrel.results.conditional import INSIDE
from jaxrel.results.functionals import HasCurve, for_distribution, is_outside, logs_of
from jaxrel.studies.time_dependence import Lifetime

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_CELLS = 100
_N_MARKED = 5


def heat_map(
    result: Any,
    family: Callable[..., Distribution],
    *,
    mean: tuple[float, float],
    cov: tuple[float, float],
    target_betas: Sequence[float] = (3.8, 4.7),
    path: Lifetime | tuple[ArrayLike, ArrayLike] | None = None,
    other_family: Callable[..., Distribution] | None = None,
    label: str = "the variable",
    ax: Axes | None = None,
) -> Axes:
    """Draw pf over one variable's mean and coefficient of variation, on a 100 × 100 grid.

    States for which the run gives only an upper estimate are hatched.

    Args:
        result: The result of `susi` or `parameter_state`, single or pooled.
        family: A class of distributions that takes `mean=` and `cov=`, such as `rel.Gumbel`.
        mean: The range (low, high) of the mean.
        cov: The range (low, high) of the coefficient of variation.
        target_betas: Reliability indices to draw as contours.
        path: How the two change in time, as a `Lifetime` or as (means, covs) for the periods 1, 2,
            ….
        other_family: A second family, whose contours are drawn dashed where the run covers them.
        label: The variable's name on the axis. By default it is taken from the result, if that has
            one.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require(result, HasCurve, "susi or parameter_state")
    if label == "the variable":
        label = option_of(result, "variable") or label
    means = np.linspace(*mean, _N_CELLS)
    covs = np.linspace(*cov, _N_CELLS)
    decades, is_unknown = _decades_of(result, family(mean=means[None], cov=covs[:, None]))
    ax = axes(ax)
    mesh = ax.pcolormesh(means, covs, decades, cmap="RdYlBu_r", rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, label="pf", format=lambda x, _: f"$10^{{{x:g}}}$")
    # It is a MaxNLocator. Without matplotlib installed, mypy knows neither.
    bar.locator.set_params(integer=True)  # type: ignore[call-arg, unused-ignore]
    if is_unknown.any():
        hatching = ax.contourf(
            means, covs, is_unknown.astype(float), levels=[0.5, 1.5], colors="none", hatches=["//"]
        )
        hatching.set(edgecolor="0.85", linewidth=0)
        ax.fill_between(
            [], [], facecolor="none", edgecolor="0.5", hatch="////", label="upper estimate only"
        )

    _draw_targets(ax, (means, covs, decades), target_betas, "solid")
    if other_family is not None:
        other = other_family(mean=means[None], cov=covs[:, None])
        known = np.ma.masked_array(*_decades_of(result, other))
        _draw_targets(ax, (means, covs, known), target_betas, "dashed")
        ax.plot([], [], "--", color="black", linewidth=1, label=f"if {type(other).__name__}")
    if path is not None:
        _draw_path(ax, *((path.state_mean, path.state_cov) if isinstance(path, Lifetime) else path))
    ax.set(xlabel=f"mean of {plain(label)}", ylabel="coefficient of variation", xlim=mean, ylim=cov)
    ax.locator_params(axis="x", nbins=6)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper right", fontsize=9)
    return ax


def time_effects(
    history: Lifetime, *, periods: Sequence[int] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw how much each time effect raises the ratio of demand to capacity, as bars.

    Args:
        history: The result of `lifetime`.
        periods: The periods to show, counting from 1. By default, a few are spread over the life.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require(history, Lifetime, "lifetime")
    n_periods = len(history.periods)
    shown = _some_of(n_periods) if periods is None else np.asarray(periods)
    if shown.dtype.kind not in "iu" or not shown.size or shown.min() < 1 or shown.max() > n_periods:
        raise ValueError(f"periods must be whole numbers from 1 to {n_periods}; got {periods!r}.")
    factors = {
        "load growth": np.asarray(history.load_growth),
        "deterioration": 1 / np.asarray(history.deterioration),
        "curing": 1 / np.asarray(history.curing),
    }
    ax = axes(ax)
    places = np.arange(len(shown))
    for offset, (name, factor) in enumerate(factors.items(), start=-1):
        ax.bar(places + 0.25 * offset, 100 * (factor[shown - 1] - 1), width=0.25, label=name)
    together = np.prod(list(factors.values()), axis=0)[shown - 1]
    ax.plot(places, 100 * (together - 1), "D-", color="black", linewidth=0.8, label="together")
    ax.axhline(0, color="black", linewidth=0.6)
    pf = np.asarray(history.pf)
    ax.set_xticks(places, [f"{period}\n{pf[period - 1]:.1e}" for period in shown])
    ax.set(xlabel="period, and its pf", ylabel="change in demand / capacity, %")
    ax.legend()
    return ax


def _decades_of(result: HasCurve, states: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """log₁₀ pf in each state, and whether that is only an upper estimate."""
    functional = for_distribution(states)
    logs, inside = (logs_of(result, functional, kind) for kind in ("cubic", INSIDE))
    return np.asarray(logs) / np.log(10), np.array(is_outside(logs, inside))


def _draw_targets(
    ax: Axes, surface: tuple[np.ndarray, ...], target_betas: Sequence[float], style: str
) -> None:
    """Contours on a `surface` of (means, covs, log₁₀ pf)."""
    from scipy.special import log_ndtr

    decades = surface[-1]
    targets = {log_ndtr(-beta) / np.log(10): f"β = {beta:g}" for beta in target_betas}
    if crossed := sorted(at for at in targets if decades.min() < at < decades.max()):
        lines = ax.contour(*surface, levels=crossed, colors="black", linestyles=style, linewidths=1)
        ax.clabel(lines, fmt=targets, fontsize=9)


def _draw_path(ax: Axes, means: Any, covs: Any) -> None:
    means, covs = np.broadcast_arrays(means, covs)
    marked = _some_of(len(means))
    ax.plot(means, covs, color="black", linewidth=1)
    ax.plot(
        means[marked - 1],
        covs[marked - 1],
        "o",
        color="black",
        markerfacecolor="white",
        label="state by period",
    )
    # Neighbours' labels go on alternate sides, since states can crowd.
    for turn, period in enumerate(marked[np.argsort(means[marked - 1])]):
        ax.annotate(
            str(period),
            (means[period - 1], covs[period - 1]),
            xytext=(0, (7, -13, 17, -23)[turn % 4]),
            textcoords="offset points",
            ha="center",
            fontsize=8,
        )


def _some_of(n_periods: int) -> np.ndarray:
    return np.unique(np.maximum(np.linspace(0, n_periods, _N_MARKED + 1).round().astype(int), 1))
