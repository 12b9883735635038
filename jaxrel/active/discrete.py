"""Discrete inputs and mixtures, along which g may have steps in standard normal space.

A smooth model of that space would misplace a step, and be sure of itself. So a process sees an
independent discrete input by its value, and the first design holds its less likely outcomes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.inputs.collection import Inputs
from jaxrel.model.problem import Problem, inputs_of
from jaxrel.runtime.rare_outcomes import STEEP
from jaxrel.settings import float64

# In a first design, an outcome gets this many points, or a quarter of them if that is less.
_POINTS_FOR_AN_OUTCOME = 3
# Outcomes that begin further out are rarer than 1e-3. Samples of the surrogate would miss them.
_FARTHEST_EDGE = 3.1
# A smooth model follows steps that are closer together than this, in standard deviations.
_WIDEST_SMOOTH_STEP = 0.25


class Staircase(NamedTuple):
    """One discrete coordinate."""

    column: int
    edges: np.ndarray  # the scores at which its value jumps, in ascending order
    is_independent: bool

    @property
    def is_coarse(self) -> bool:
        """Whether the median's outcome is too wide to pass for a point on a slope."""
        sides = np.concatenate([[-np.inf], self.edges, [np.inf]])
        place = np.searchsorted(self.edges, 0)
        return bool(sides[place + 1] - sides[place] > _WIDEST_SMOOTH_STEP)


def staircases_of(problem: Problem) -> list[Staircase]:
    """Those of its inputs that take more than one value."""
    inputs = inputs_of(problem)
    members = () if inputs.dependence is None else inputs.dependence.members
    with float64():
        found = [
            (columns.tolist(), np.union1d(edges_of(1), edges_of(-1)))
            for columns, edges_of in inputs.with_outcomes()
        ]
    # A conditional input depends on others, and a surrogate knows nothing of its values.
    dependent = {*members} | ({*range(inputs.dimension)} - _plain_coordinates(inputs))
    return [
        Staircase(column, edges, column not in dependent)
        for columns, edges in found
        for column in columns
        if len(edges)
    ]


def _plain_coordinates(inputs: Inputs) -> set[int]:
    marginals = inputs.marginals().items()
    return {start + i for start, entry in marginals for i in range(math.prod(entry.shape))}


def with_outcomes(planned: np.ndarray, staircases: list[Staircase]) -> np.ndarray:
    """A first design whose outermost points have been moved into outcomes that it lacks."""
    points = planned.copy()
    count = max(min(_POINTS_FOR_AN_OUTCOME, len(points) // 4), 1)
    for column, edges, is_independent in staircases:
        for side in (1, -1):
            outcome = _outcome_to_show(np.sort(side * edges))
            if is_independent and outcome is not None:
                begin, end = outcome
                scores = side * points[:, column]
                rows = np.argsort(scores)[-count:]
                rows = rows[scores[rows] <= begin]
                points[rows, column] = side * min(begin + 0.1, (begin + end) / 2)
    return points


def _outcome_to_show(edges: np.ndarray) -> tuple[float, float] | None:
    """The scores between which it lies: the next above the median, or the last that is steep."""
    from scipy.special import log_ndtr

    edges = edges[edges >= 0]
    is_wanted = np.diff(log_ndtr(-edges), prepend=0) < math.log(STEEP)
    is_wanted[:1] = True
    wanted = np.flatnonzero(is_wanted & (edges < _FARTHEST_EDGE))
    return (edges[wanted[-1]], np.append(edges, np.inf)[wanted[-1] + 1]) if len(wanted) else None
