"""What governs failure: the α factors, and where each input lies when it happens."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution, element_of, has_atoms
from jaxrel.model.problem import Problem, checked_problem, inputs_of
from jaxrel.plot.canvas import axes, grid_of_axes, plain, require
from jaxrel.results.governing.answers import analysis_of, by_label
from jaxrel.results.result import Result
from jaxrel.settings import float64
from jaxrel.studies.partial_factors import require_same_inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_REGIONS = 4
_LEAST_SHARE = 0.02
_LEAST_LABELLED = 0.05
_N_POINTS = 300
_MOST_RUNS = 50  # of a study, whose failures are drawn
_N_BINS = 30
_REACH = 3.5  # The law is drawn out to this normal score, and to the samples.


def alphas(result: Result, *, n_largest: int = 15, ax: Axes | None = None) -> Axes:
    """Draw the largest α factors as bars, side by side if there are several failure regions.

    Args:
        result: The result of one run or study.
        n_largest: The most inputs to show.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require(result, Result, "any method")
    n_largest = checks.whole_number("n_largest", n_largest, 1)
    regions = [each for each in result.regions[:_MOST_REGIONS] if each.share >= _LEAST_SHARE]
    columns = [by_label(each.alphas) for each in regions if not np.isnan(each.beta)]
    if not columns:
        raise ValueError("This result has no alphas: it has no estimate, or no design point.")
    names = sorted(columns[0], key=lambda name: -max(abs(own[name]) for own in columns))[:n_largest]
    ax = axes(ax)
    height = 0.8 / len(columns)
    shares = [each.share for each in regions if not np.isnan(each.beta)]
    for number, (column, share) in enumerate(zip(columns, shares, strict=True)):
        values = np.array([column[name] for name in names])
        places = np.arange(len(names)) - 0.4 + height * (number + 0.5)
        colours: Any = np.where(values > 0, "C0", "C3") if len(columns) == 1 else f"C{number}"
        label = f"region {number + 1}: {share:.0%} of pf"
        bars = ax.barh(places, values, height, color=colours, label=label)
        labels = [f"{x:+.2f}" if abs(x) >= _LEAST_LABELLED else "" for x in values]
        ax.bar_label(bars, labels, padding=2, fontsize=8)
    ax.set_yticks(range(len(names)), list(map(plain, names)))
    ax.invert_yaxis()
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set(xlim=(-1.15, 1.15), xlabel="α: negative for a load, positive for a resistance")
    ax.grid(alpha=0.3, axis="x")
    if len(columns) > 1:
        ax.legend(fontsize=8)
    return ax


def failure_samples(
    result: Result,
    problem: Problem,
    *,
    n_inputs: int = 6,
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw each input's distribution beside its values at failure, in a panel for each input.

    It marks the design values. For a result of `update`, it also draws the posterior.

    Args:
        result: A result that has an estimate and `failure_samples`, or a study of such runs.
        problem: The `Problem` that it was found for.
        n_inputs: The most inputs to show. Those that differ most at failure are taken.
        ax: A list of matplotlib axes, one for each input to show. By default, a new figure is made.
    """
    require(result, Result, "any method")
    require_same_inputs(result, checked_problem(problem))
    failures = getattr(result, "failure_samples", None)
    if failures is None and hasattr(result, "runs"):
        pooled = getattr(result.runs, "failure_samples", None)
        failures = jax.tree.map(lambda x: np.concatenate(np.asarray(x)[:_MOST_RUNS]), pooled)
    if failures is None or np.isnan(result.log_pf):
        raise ValueError("This picture needs a result that has an estimate and failure_samples.")
    laws = scalar_laws(problem)
    failed = {name: picked(failures) for name, (_, picked) in laws.items()}
    failed = {name: x[np.isfinite(x)] for name, x in failed.items()}
    if not failed:
        raise ValueError("This picture needs inputs that each have a distribution.")
    n_inputs = checks.whole_number("n_inputs", n_inputs, 1) if ax is None else len(ax)
    analysis = analysis_of(result)
    with float64():
        scores = {
            name: np.asarray(laws[name][0].to_normal(x)).clip(-9, 9) for name, x in failed.items()
        }
        names = sorted(scores, key=lambda name: -np.mean(scores[name] ** 2))[:n_inputs]
        panels = grid_of_axes(len(names)) if ax is None else list(ax)
        for name, panel in zip(names, panels, strict=False):
            law, picked = laws[name]
            if (posterior := getattr(result, "posterior_samples", None)) is not None:
                _histogram(panel, picked(posterior), "C2", "posterior")
            _histogram(panel, failed[name], "C3", "at failure")
            _draw_law(panel, law, scores[name])
            if analysis is not None:
                value = picked(jax.tree.map(lambda x: x[None], result.design_point))[0]
                panel.axvline(value, color="0.2", linestyle="--", linewidth=1, label="design value")
            panel.set(xlabel=plain(name), yticks=[])
    panels[0].legend(fontsize=8)
    return panels


def scalar_laws(problem: Problem) -> dict[str, tuple[Distribution, Any]]:
    """By label: each scalar's law, and a function that picks it out of points as g gets them."""
    inputs = inputs_of(problem)
    laws = {}
    for index, entry in enumerate(inputs.entries):
        for offset in range(math.prod(entry.shape) if isinstance(entry, Distribution) else 0):
            name = "x" if inputs.names is None else inputs.names[index]
            place = (
                [index] if inputs.listed else list(map(int, np.unravel_index(offset, entry.shape)))
            )

            def picked(x: Any, name: str = name, place: list[int] = place) -> np.ndarray:
                own = np.asarray(x if inputs.names is None else x[name], np.float64)
                return np.moveaxis(own, 0, -1)[tuple(place)]

            laws[name + str(place) * bool(place)] = element_of(entry, offset), picked
    return laws


def _draw_law(ax: Axes, law: Distribution, scores: np.ndarray) -> None:
    ends = min(-_REACH, scores.min()), max(_REACH, scores.max())
    x = np.asarray(law.from_normal(np.linspace(*ends, _N_POINTS)))
    if has_atoms(law):
        from scipy.special import ndtri

        _histogram(ax, law.from_normal(ndtri((np.arange(2000) + 0.5) / 2000)), "C0", "its law")  # type: ignore[arg-type]
    else:
        ax.plot(x, law.pdf(x), color="C0", label="its law")


def _histogram(ax: Axes, values: np.ndarray, colour: str, label: str) -> None:
    values = np.asarray(values)
    ax.hist(
        values[np.isfinite(values)], _N_BINS, density=True, color=colour, alpha=0.5, label=label
    )
