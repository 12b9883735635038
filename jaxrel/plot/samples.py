"""Where the levels of subset simulation lie."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.methods.subset_simulation import SubsetSampler
from jaxrel.model.batched import values_at
from jaxrel.model.layout import Layout
from jaxrel.model.on_demand import physical_rows
from jaxrel.model.problem import Problem, checked_problem, has_black_box, inputs_of
from jaxrel.plot.canvas import axes, normal_labels, plain
from jaxrel.results.governing.coordinates import Coordinates
from jaxrel.runtime.sampler import problem_of
from jaxrel.settings import float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_CELLS = 160
_WIDER = 1.5  # Correlation shears the grid, which must still cover the picture.
_MOST_POINTS = 1000
_FAILURE = {"facecolor": "#f6d5d5", "edgecolor": "firebrick"}


def levels(
    key: Array,
    problem: Problem,
    *,
    inputs: Sequence[str | int | tuple[str, int]] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Run subset simulation, and draw each level's samples of two inputs.

    The failure region is shaded, unless g is a black box, which is never called for the picture's
    sake. With more inputs it is a slice, with the others at their means in the last level.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        inputs: Two random scalars to draw in physical space, named as in `Problem(correlation=)`.
            By default they are the two that the levels move most. But a problem of just two
            dimensions is then drawn in standard normal space.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        **options: Those of `SubsetSampler`. `n_samples` is 1000 by default.
    """
    sampler = SubsetSampler(problem, **{"n_samples": _MOST_POINTS, **options})
    own = inputs_of(checked_problem(problem))
    is_normal = inputs is None and problem.dimension == 2
    coordinates = {scalar.label: scalar.coordinate for scalar in own.scalars()}
    if not is_normal:
        _require_pair(inputs, list(coordinates))
    ax = axes(ax)
    clouds = _clouds_of(sampler, checks.random_key(key))
    centre = clouds[-1].mean(axis=0)
    if is_normal:
        pair = [0, 1]
    elif inputs is None:
        pair = sorted(coordinates.values(), key=lambda at: -abs(centre[at]))[:2]
    else:
        pair = [coordinates[name] for name in inputs]

    with float64():
        layout = Layout.of(own)
        point = layout.split(np.zeros(len(layout.column_names())))
        scores = Coordinates.of(own.with_coupling()).of_columns(point).tolist()
    columns = pair if is_normal else list(map(scores.index, pair))

    def shown(points: np.ndarray) -> np.ndarray:
        with float64():
            return (points if is_normal else physical_rows(own, points.astype(float)))[:, columns].T

    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0.85, 0, len(clouds)))
    for number, (cloud, colour) in enumerate(zip(clouds, colours, strict=True)):
        is_named = len(clouds) <= 8 or number in (0, len(clouds) - 1)
        x, y = shown(cloud[:: max(len(cloud) // _MOST_POINTS, 1)])
        label = f"level {number}" if is_named else None
        ax.scatter(x, y, s=5, color=colour, linewidths=0, label=label)
    reach = np.abs(np.concatenate(clouds)[:, pair]).max() + 0.5
    limits = [(-reach, reach)] * 2 if is_normal else [ax.get_xlim(), ax.get_ylim()]
    if not has_black_box(problem):
        line = np.linspace(-reach, reach, _N_CELLS) * (1 if is_normal else _WIDER)
        grid = np.tile(centre, (_N_CELLS**2, 1))
        grid[:, pair] = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        values = np.asarray(values_at(problem_of(sampler), grid), float).clip(-1e300, 1e300)
        label = "failure" if problem.dimension == 2 else "failure, in a slice"
        x, y = shown(grid).reshape(2, _N_CELLS, -1)
        _draw_failure(ax, x, y, values.reshape(x.shape), label)
    names = layout.column_names()
    labels = normal_labels(point) if is_normal else [plain(names[at]) for at in columns]
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=limits[0], ylim=limits[1])
    ax.set_aspect("equal" if is_normal else "auto")
    ax.legend(markerscale=2.5, loc="upper left", bbox_to_anchor=(1.02, 1))
    return ax


def _draw_failure(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str) -> None:
    """Shade where the `values` on a grid are at most 0."""
    if values.min() <= 0 < values.max():
        ax.contourf(x, y, values, levels=[-np.inf, 0], colors=[_FAILURE["facecolor"]], zorder=0)
        ax.contour(x, y, values, levels=[0], colors=[_FAILURE["edgecolor"]], linewidths=1)
        ax.fill_between([], [], label=label, **_FAILURE)  # type: ignore[arg-type, unused-ignore]


def _require_pair(inputs: Any, known: list[Any]) -> None:
    is_pair = isinstance(inputs, list | tuple) and len(inputs) == 2 and inputs[0] != inputs[1]
    if len(known) < 2 or not (inputs is None or (is_pair and all(x in known for x in inputs))):
        listed = ", ".join(map(repr, known[:12])) + ", ..." * (len(known) > 12)
        raise ValueError(
            f"This picture needs 2 dimensions: two random scalar inputs, among "
            f"{listed or 'none'}; got inputs={inputs!r}."
        )


def _clouds_of(sampler: SubsetSampler, key: Array) -> list[np.ndarray]:
    state, samples = sampler.init(key)
    clouds = [np.asarray(samples.points)]
    while not state.done:
        state, samples = sampler.step(jax.random.fold_in(key, len(clouds)), state)
        clouds.append(np.asarray(samples.points))
    return clouds
