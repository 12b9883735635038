"""A five-story plane frame, solved by finite elements in JAX. Units are kN and m."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxrel.inputs.copulas import GaussianCopula
from jaxrel.inputs.elementary import LogNormal, Normal
from jaxrel.inputs.truncated import Truncated
from jaxrel.model.problem import Problem
from jaxrel.problems.benchmark import Benchmark, tabulated

_BAYS = (7.62, 9.144, 7.62)
_STORIES = (4.8768, 3.6576, 3.6576, 3.6576, 3.6576)
# Sections 0 to 3 are the columns C1 to C4, and 4 to 7 the beams B1 to B4. From the bottom story up:
_OUTER_COLUMN = (2, 1, 1, 0, 0)
_FIRST_BEAM = 4
_LOAD = (2, 1, 0, 0, 0)
# Mean and standard deviation of each section, before truncation.
_INERTIAS = (
    (8.1344e-3, 1.1509e-2, 2.1375e-2, 2.5961e-2, 1.0812e-2, 1.4105e-2, 2.3279e-2, 2.5961e-2),
    (1.0834e-3, 1.2980e-3, 2.5961e-3, 3.0288e-3, 2.5961e-3, 3.4615e-3, 5.6249e-3, 6.4902e-3),
)
_AREAS = (
    (0.31256, 0.37210, 0.50606, 0.55815, 0.25302, 0.29117, 0.37303, 0.41860),
    (0.055815, 0.074420, 0.093025, 0.11163, 0.093025, 0.10232, 0.12093, 0.19537),
)
_N_LINES = len(_BAYS) + 1
_N_UNKNOWNS = 3 * _N_LINES * len(_STORIES)


def frame(max_drift: float = 0.09) -> Benchmark:
    """Sway of a five-story frame with correlated sections, in metres."""

    def positive(mean: Any, std: Any) -> Truncated:
        return Truncated(Normal(np.array(mean), np.array(std)), low=0.0)

    inputs = {
        "P": LogNormal(mean=[133.454, 88.97, 71.175], std=[40.04, 35.59, 28.47]),
        "E": positive((2.1738e7, 2.3796e7), 1.9152e6),  # beams, columns
        "I": positive(*_INERTIAS),
        "A": positive(*_AREAS),
        "max_drift": max_drift,
    }
    correlation = np.zeros((21, 21))
    correlation[3:5, 3:5] = 0.9
    correlation[5:, 5:] = np.where(np.tile(np.eye(8), (2, 2)), 0.95, 0.13)
    np.fill_diagonal(correlation, 1)
    # Far out a section vanishes, and the frame is a mechanism, whose factorisation gives NaN.
    problem = Problem(_drift_margin, inputs, copula=GaussianCopula(correlation), on_nan="fail")
    references = {0.09: (1.631e-6, 6e-9), 0.07: (3.75e-5, 2e-7), 0.05: (1.514e-3, 6e-6)}
    source = (
        "The SSER paper, after Blatman and Sudret, with Timoshenko members. Importance sampling."
    )
    return tabulated(problem, source, references, max_drift)


def _drift_margin(x: dict[str, Any]) -> Array:
    sections = _stiffness_patterns()[0]
    tables = _stiffness_patterns()[1:]
    lengths, patterns = (jnp.asarray(table, x["E"].dtype) for table in tables)
    inertia = x["I"][sections]
    area = x["A"][sections]
    modulus = x["E"][(sections < _FIRST_BEAM).astype(int)]
    # 1/(1 + ψ), with ψ = 12 EI / (G · 5A/6 · L²) and G = E/2.6, stays finite as A vanishes.
    stiff_in_shear = area * lengths**2 / (area * lengths**2 + 12 * 2.6 * 6 / 5 * inertia)
    factors = jnp.stack([area, inertia * stiff_in_shear, inertia]) * (modulus / lengths)[None]
    stiffness = jnp.matmul(factors.ravel(), patterns, precision="highest")

    pushed = 3 * _N_LINES * np.arange(len(_STORIES))
    loads = jnp.zeros(_N_UNKNOWNS, area.dtype).at[pushed].set(x["P"][np.array(_LOAD)])
    lower = jnp.linalg.cholesky(stiffness.reshape(_N_UNKNOWNS, -1), symmetrize_input=False)
    # The top right node comes last, so its sway needs only the end of the back substitution.
    forward = solve_triangular(lower, loads, lower=True)
    top_right = solve_triangular(lower[-3:, -3:], forward[-3:], lower=True, trans="T")
    return x["max_drift"] - top_right[0]


def _members() -> Iterator[tuple[int, float, bool, int, int]]:
    """(section, length, is a column, first node, second node). Clamped nodes are negative."""
    for story, (height, outer) in enumerate(zip(_STORIES, _OUTER_COLUMN, strict=True)):
        for line in range(_N_LINES):
            node = story * _N_LINES + line
            yield outer + (line in (1, 2)), height, True, node - _N_LINES, node
            if line < len(_BAYS):
                yield _FIRST_BEAM + outer + (line == 1), _BAYS[line], False, node, node + 1


@functools.cache
def _stiffness_patterns() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sections and lengths of the kinds of member, and how each kind adds to the stiffness.

    A member's matrix is a sum of three squares: of stretch, of sway against the end rotations,
    and of the difference of those rotations.
    """
    size = _N_UNKNOWNS + 3 * _N_LINES  # Negative indices put the clamped nodes at the end.
    kinds: dict[tuple[int, float], np.ndarray] = defaultdict(lambda: np.zeros((3, size, size)))
    for section, length, is_column, first, second in _members():
        along, across = ((0, 1), (-1, 0)) if is_column else ((1, 0), (0, 1))
        sway = 2 * np.array(across) / length
        modes = np.zeros((3, size))
        ends = (3 * np.array([[first], [second]]) + np.arange(3)).ravel()
        modes[0, ends] = *np.negative(along), 0, *along, 0
        modes[1, ends] = np.sqrt(3) * np.array([*sway, 1, *-sway, 1])
        modes[2, ends] = 0, 0, 1, 0, 0, -1
        kinds[section, length] += modes[:, :, None] * modes[:, None, :]
    sections, lengths = zip(*kinds, strict=True)
    patterns = np.stack(list(kinds.values()), axis=1)[..., :_N_UNKNOWNS, :_N_UNKNOWNS]
    return np.array(sections, np.int32), np.array(lengths), patterns.reshape(3 * len(kinds), -1)
