"""Where the levels of subset simulation lie."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.methods.subset_simulation import SubsetSampler
from jaxrel.model.batched import values_at
from jaxrel.model.problem import Problem, has_black_box
from jaxrel.plot.canvas import axes
from jaxrel.runtime.sampler import problem_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_CELLS = 200
_MOST_POINTS = 1000


def levels(key: Array, problem: Problem, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Run subset simulation on a problem of two inputs, and draw each level's samples.

    The axes are standard normal space. The failure region is shaded, unless g is a black box, which
    is never called for the picture's sake. `options` go to the sampler; `n_samples` is 1000.
    """
    sampler = SubsetSampler(problem, **{"n_samples": _MOST_POINTS, **options})
    if problem.dimension != 2:
        raise ValueError(f"This picture needs a problem of 2 dimensions; got {problem.dimension}.")
    ax = axes(ax)
    key = checks.random_key(key)
    state, samples = sampler.init(key)
    clouds = [np.asarray(samples.points)]
    while not state.done:
        state, samples = sampler.step(jax.random.fold_in(key, len(clouds)), state)
        clouds.append(np.asarray(samples.points))

    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0.85, 0, len(clouds)))
    for number, (cloud, colour) in enumerate(zip(clouds, colours, strict=True)):
        is_named = len(clouds) <= 8 or number in (0, len(clouds) - 1)
        x, y = cloud[:: max(len(cloud) // _MOST_POINTS, 1)].T
        ax.scatter(
            x, y, s=5, color=colour, linewidths=0, label=f"level {number}" if is_named else None
        )
    reach = np.abs(np.concatenate(clouds)).max() + 0.5
    if not has_black_box(problem):
        line = np.linspace(-reach, reach, _N_CELLS)
        points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        values = (
            np.asarray(values_at(problem_of(sampler), points), float)
            .reshape(_N_CELLS, -1)
            .clip(-1e300, 1e300)
        )
        if values.min() <= 0 < values.max():
            ax.contourf(line, line, values, levels=[-np.inf, 0], colors=["#f6d5d5"], zorder=0)
            ax.contour(line, line, values, levels=[0], colors=["firebrick"], linewidths=1)
            ax.fill_between([], [], facecolor="#f6d5d5", edgecolor="firebrick", label="failure")
    ax.set(xlabel="u₁", ylabel="u₂", aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach))
    ax.legend(markerscale=2.5, loc="upper left", bbox_to_anchor=(1.02, 1))
    return ax
