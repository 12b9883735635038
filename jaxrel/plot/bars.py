"""Sensitivities as bars."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxrel import checks
from jaxrel.plot.canvas import axes, plain, require
from jaxrel.studies.sensitivities import Sensitivities

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sensitivities(found: Sensitivities, *, n_largest: int = 20, ax: Axes | None = None) -> Axes:
    """Draw the largest elasticities of pf as bars, with two standard errors.

    Args:
        found: The result of `rel.sensitivities`.
        n_largest: The most parameters to show.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require(found, Sensitivities, "sensitivities")
    n_largest = checks.whole_number("n_largest", n_largest, 1)
    ax = axes(ax)
    order = np.argsort(-np.abs(found.elasticities), kind="stable")[:n_largest]
    elasticities = found.elasticities[order]
    errors = found.elasticity_errors[order]
    colours = np.where(elasticities > 0, "C3", "C0")
    ax.barh(range(len(order)), np.nan_to_num(elasticities), xerr=2 * errors, color=colours)
    labels = [
        plain(found.names[i]) + " (not available)" * bool(np.isnan(found.elasticities[i]))
        for i in order
    ]
    ax.set_yticks(range(len(order)), labels)
    ax.invert_yaxis()
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel("elasticity: % change of pf for 1% of the parameter")
    ax.grid(alpha=0.3, axis="x")
    return ax
