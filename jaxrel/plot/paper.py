"""Fitted laws against their data, on normal probability paper."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxrel import checks
from jaxrel.inputs.fit import Fit, plotting_positions, quantiles_of
from jaxrel.plot.canvas import axes, require
from jaxrel.settings import float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAILS = (1e-5, 1e-3, 0.05)


def probability_paper(fitted: Fit, *, n_families: int = 4, ax: Axes | None = None) -> Axes:
    """Draw test data and the laws fitted to them on normal probability paper, to compare tails.

    The likeliest laws and the predictive one are drawn out to a probability of 1e-5 in each tail.

    Args:
        fitted: The result of `rel.fit`.
        n_families: The number of families to draw, from the likeliest down.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    from scipy.special import ndtr, ndtri

    require(fitted, Fit, "fit")
    n_families = checks.whole_number("n_families", n_families, 1)
    ax = axes(ax)
    values, positions = plotting_positions(fitted)
    ax.plot(values, ndtri(positions), "o", color="0.15", markersize=3.5, label="data", zorder=3)
    scores = np.linspace(-1, 1, 201) * -ndtri(_TAILS[0])
    curves = quantiles_of(fitted, ndtr(scores))[:n_families]
    for name, weight, curve in zip(fitted.names, fitted.weights, curves, strict=False):
        ax.plot(curve, scores, label=f"{name}, weight {weight:.2f}")
    with float64():
        predictive = np.asarray(fitted.predictive().from_normal(scores))
    ax.plot(predictive, scores, "--", color="C0", label=f"{fitted.names[0]}, predictive")
    # With few data, the predictive law reaches so far that it would hide the others.
    low, high = min(curves.min(), values[0]), max(curves.max(), values[-1])
    ax.set_xlim(low - 0.15 * (high - low), high + 0.15 * (high - low))
    labels = [f"{tail:g}" for tail in _TAILS]
    ticks = ndtri([*_TAILS, 0.5, *(1 - tail for tail in reversed(_TAILS))])
    ax.set_yticks(ticks, [*labels, "0.5", *(f"1 − {label}" for label in reversed(labels))])
    ax.set(xlabel="value", ylabel="probability of a lower value")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
