"""The boxes that SSER cut the input space into."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxrel.plot.canvas import axes, normal_labels, require
from jaxrel.results.learned import model_of
from jaxrel.results.sser import SserResult
from jaxrel.settings import float64
from jaxrel.surrogates.model import without_padding

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_CELLS = 150
_SMALLEST_LABELLED = 0.02


def partition(result: SserResult, *, ax: Axes | None = None) -> Axes:
    """Draw the boxes of `rel.sser` on a problem of two inputs, shaded by their share of pf.

    The axes are standard normal space. Dots are the calls of g, and the line is the surrogate's
    limit state.

    Args:
        result: The result of `sser`.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require(result, SserResult, "rel.sser")
    boxes = result.partition
    model = model_of(result.surrogate)
    if boxes.low.shape[1] != 2:
        raise ValueError(f"This picture needs a problem of 2 dimensions; got {boxes.low.shape[1]}.")
    ax = axes(ax)
    from matplotlib import colormaps, patches

    points, values = without_padding(model.points, model.values)
    sides = np.array([boxes.low, boxes.high])
    is_real = ~np.isnan(boxes.probability)
    reach = max(np.abs(points).max(), np.abs(sides[np.isfinite(sides)]).max(initial=0)) + 0.5
    lows, highs = sides[:, is_real].clip(-reach, reach)
    shares = np.nan_to_num(np.asarray(boxes.share)[is_real])
    for low, high, share in zip(lows, highs, shares, strict=True):
        colour = colormaps["Oranges"](0.6 * np.sqrt(share / (shares.max() or 1)))
        ax.add_patch(
            patches.Rectangle(low, *(high - low), facecolor=colour, edgecolor="0.3", lw=0.8)
        )
        if share >= _SMALLEST_LABELLED:
            x, y = (low + high) / 2
            ax.text(x, y, f"{share:.0%}", ha="center", va="center", weight="bold")
    for label, colour, shown in (
        ("safe", "steelblue", values > 0),
        ("failed", "firebrick", values <= 0),
    ):
        x, y = points[shown].T
        ax.scatter(x, y, s=9, color=colour, linewidths=0, label=label, zorder=2)
    line = np.linspace(-reach, reach, _N_CELLS)
    with float64():
        learned, _ = model.predict(np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2))
    if learned.min() <= 0 < learned.max():
        ax.contour(line, line, learned.reshape(_N_CELLS, -1), [0], colors="firebrick", linewidths=1)
        ax.plot([], [], color="firebrick", linewidth=1, label="learned limit state")
    labels = normal_labels(jax.tree.map(lambda x: x[0], result.design.x))
    ax.set(
        xlabel=labels[0],
        ylabel=labels[1],
        aspect="equal",
        xlim=(-reach, reach),
        ylim=(-reach, reach),
    )
    ax.legend(markerscale=2, loc="upper left", bbox_to_anchor=(1.02, 1))
    return ax
