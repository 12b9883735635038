"""How good a surrogate is, and how it was reached."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxrel import checks
from jaxrel.plot.canvas import axes, plain, require
from jaxrel.results.learned import Surrogate, inputs_in, model_of
from jaxrel.results.surrogate import BAND, SurrogateResult
from jaxrel.settings import float64
from jaxrel.surrogates.model import without_padding

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOURCE = "a surrogate method"
# A slice reaches this many standard deviations to each side.
_REACH = 3.0
_N_POINTS = 61


def parity(result: SurrogateResult, *, ax: Axes | None = None) -> Axes:
    """Draw each call of g against its prediction from the other calls, to check a surrogate.

    The bars are two standard deviations long on each side.

    For pf, what counts is that no dot lies in a shaded quarter, where the sign is wrong.

    Args:
        result: The result of a surrogate method.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require(result, SurrogateResult, _SOURCE)
    model = model_of(result.surrogate)
    values = without_padding(model.points, model.values)[1]
    errors, std = result.surrogate.leave_one_out()
    ax = axes(ax)
    predicted = values - errors
    ax.errorbar(values, predicted, BAND * std, fmt="o", markersize=3, linewidth=0.6, label="calls")
    shown = np.concatenate([values, predicted[np.isfinite(predicted)], [0]])
    low, high = shown.min(), shown.max()
    low, high = np.array([low, high]) + np.array([-0.05, 0.05]) * ((high - low) or 1)
    ax.plot([low, high], [low, high], color="0.3", linewidth=0.8, label="exact")
    for x, y, label in (([low, 0], high, "wrong sign"), ([0, high], low, None)):
        ax.fill_between(x, y, color="firebrick", alpha=0.08, linewidth=0, label=label)
    ax.set(xlabel="g", ylabel="leave-one-out prediction", xlim=(low, high), ylim=(low, high))
    ax.legend()
    return ax


def history(
    result: SurrogateResult, *, reference: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw pf and the surrogate's bounds on it as calls were added, and then the result.

    Each round's pf also has a sampling error of 10 to 20%, which the bounds leave out.

    Args:
        result: The result of a surrogate method.
        reference: A known pf, which is drawn as a line.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require(result, SurrogateResult, _SOURCE)
    ax = axes(ax)
    stages = result.history
    columns = stages.n_calls, stages.probability, stages.low, stages.high
    calls, pf, low, high = (np.asarray(x)[np.asarray(stages.threshold) == 0] for x in columns)
    (line,) = ax.plot(calls, np.where(pf > 0, pf, np.nan), ".-", label="on the surrogate")
    estimate = float(result.pf)
    reach = np.abs(np.array(result.interval(), float) - estimate)[:, None]
    ax.errorbar([int(result.n_calls)], [estimate], reach, fmt="s", color="0.1", label="result")
    if reference is not None:
        ax.axhline(reference, color="0.2", linestyle="--", linewidth=0.8, label="reference")
    if np.any(pf > 0) or estimate > 0:
        ax.set_yscale("log")
    bottom, top = ax.get_ylim()  # The first bounds are very wide.
    ax.fill_between(calls, low, high, color=line.get_color(), alpha=0.25, lw=0, label="its bounds")
    ax.set(xlabel="calls of g", ylabel="pf", ylim=(bottom / 1.5, top * 1.5))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def slices(result: SurrogateResult, *, n_inputs: int = 6, ax: Axes | None = None) -> Axes:
    """Draw the surrogate along single inputs, with a band of two standard deviations.

    The slices pass through the failed call that is nearest the origin of standard normal space, or
    through the lowest call if none failed.

    Args:
        result: The result of a surrogate method.
        n_inputs: The most inputs to show. Those that move the surrogate most are taken.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require(result, SurrogateResult, _SOURCE)
    n_inputs = checks.whole_number("n_inputs", n_inputs, 1)
    model = model_of(result.surrogate)
    points, values = without_padding(model.points, model.values)
    centre = points[np.lexsort([np.linalg.norm(points, axis=1), values.clip(0)])[0]]
    offsets = np.linspace(-_REACH, _REACH, _N_POINTS)
    with float64():
        lines = [model.predict(centre + np.outer(offsets, axis)) for axis in np.eye(len(centre))]
    ax = axes(ax)
    names = _coordinate_names(result.surrogate)
    shown = np.argsort([-np.ptp(mean) for mean, _ in lines], kind="stable")[:n_inputs]
    drawn = []
    for coordinate in shown:
        mean, std = lines[coordinate]
        (line,) = ax.plot(offsets, mean)
        edges = mean - BAND * std, mean + BAND * std
        ax.fill_between(offsets, *edges, color=line.get_color(), alpha=0.2, linewidth=0)
        drawn.append(line)
    ax.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    ax.set(xlabel="standard deviations from the nearest failure", ylabel="predicted g")
    ax.legend(drawn, [plain(names.get(each, f"u[{each}]")) for each in shown])
    return ax


def _coordinate_names(surrogate: Surrogate) -> dict[int, str]:
    """A loaded result has none, nor have a random field's coordinates."""
    inputs = inputs_in(surrogate)
    scalars = [] if inputs is None else inputs.scalars()
    return {each.coordinate: _name_of(each.label) for each in scalars}


def _name_of(label: object) -> str:
    if isinstance(label, tuple):
        return "{}[{}]".format(*label)
    return label if isinstance(label, str) else f"x[{label}]"
