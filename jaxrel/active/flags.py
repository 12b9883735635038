"""Flags: values such as ±inf, which give g's sign and say nothing of how near 0 it is.

Where a flagged region meets the other sign, g jumps, and a smooth model is falsely sure. Where
ordinary values lie between them, as when a solver gives up deep in failure, it does no harm. A few
calls tell which.
"""

import numpy as np

from jaxrel.active.design import ExperimentalDesign

# This many standard deviations beyond the nearest failure, the density has fallen about tenfold.
_RELEVANT_DEPTH = 0.7
# A flag this close to the other sign is taken to touch it.
_NARROWEST_GAP = 0.4
_MOST_CHECKS = 12


class FlagChecks:
    """The calls of one run that find out whether flags touch the limit state."""

    def __init__(self, design: ExperimentalDesign) -> None:
        self._design = design
        self._n_made = 0

    def due(self) -> np.ndarray:
        """The next one, or none if the question is settled. g must have been seen to fail."""
        design = self._design
        is_flag = _flags_of(design)
        if not is_flag.any() or not design.can_call or self._n_made >= _MOST_CHECKS:
            return design.points[:0]
        middles, widths = gaps_beside_flags(design.points, design.values, is_flag)
        if len(widths) and widths.min() < _NARROWEST_GAP:
            return design.points[:0]
        if not len(widths):
            return across_from_flags(design.points, design.values, is_flag)[:1]
        return middles[[np.argmin(np.linalg.norm(middles, axis=1))]]

    def make(self, points: np.ndarray) -> None:
        self._n_made += 1
        self._design.evaluate(points)


def flags_border_zero(design: ExperimentalDesign) -> bool:
    """Whether a flag may lie next to the other sign, and near enough to the origin to matter."""
    return len(gaps_beside_flags(design.points, design.values, _flags_of(design))[1]) > 0


def flags_among(values: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Which are infinite, or are one sentinel again and again. `smooth` are the `tamed` values."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.isinf(values) | ((np.abs(values) > np.abs(smooth)) & (counts[places] > 1))


def gaps_beside_flags(
    points: np.ndarray, values: np.ndarray, is_flag: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The middles and widths of those between a flag and a neighbour of the other sign.

    Two calls are neighbours if no other lies in the ball between them, as in a Gabriel graph.
    """
    fails = values <= 0
    reach = np.linalg.norm(points[fails], axis=1).min() + _RELEVANT_DEPTH if fails.any() else 0
    middles, widths = [points[:0]], [values[:0]]
    for flag, flag_fails in zip(points[is_flag], fails[is_flag], strict=True):
        others = points[fails != flag_fails] - flag
        others = others[np.linalg.norm(flag + others / 2, axis=1) < reach]
        offsets = points - flag
        is_between = others @ offsets.T > (1 + 1e-9) * np.sum(offsets**2, axis=1)[None]
        neighbours = others[~is_between.any(axis=1)]
        middles.append(flag + neighbours / 2)
        widths.append(np.linalg.norm(neighbours, axis=1))
    return np.concatenate(middles), np.concatenate(widths)


def across_from_flags(points: np.ndarray, values: np.ndarray, is_flag: np.ndarray) -> np.ndarray:
    """Where each flagged region would have to reach, to cut into the limit state.

    A flag is moved along the direction of the failure that is nearest to it, to just the other side
    of g = 0, and then inward until it matters. Places next to a call are left out.
    """
    from scipy.spatial.distance import cdist

    fails = values <= 0
    radii = np.linalg.norm(points, axis=1)
    beta = radii[fails].min()
    is_relevant = fails & (radii < beta + _RELEVANT_DEPTH) & (radii > 0)
    if not is_relevant.any():
        return points[:0]
    flags = points[is_flag]
    failures = points[is_relevant][cdist(flags, points[is_relevant]).argmin(axis=1)]
    directions = failures / np.linalg.norm(failures, axis=1, keepdims=True)
    depths = beta + np.where(fails[is_flag], -1, 1)[:, None] * _NARROWEST_GAP / 2
    sideways = flags - np.sum(flags * directions, axis=1, keepdims=True) * directions
    widest = np.sqrt((beta + _RELEVANT_DEPTH) ** 2 - depths**2)
    sideways *= widest / np.maximum(np.linalg.norm(sideways, axis=1, keepdims=True), widest)
    places = depths * directions + sideways
    return places[cdist(places, points).min(axis=1) > _NARROWEST_GAP]


def _flags_of(design: ExperimentalDesign) -> np.ndarray:
    return flags_among(design.values, design.training_values())
