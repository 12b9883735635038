"""Failure regions, and their design points, from samples of φ(u | failure)."""

import itertools
from typing import NamedTuple

import numpy as np

MOST_REGIONS = 8
_N_CLUSTERS = 12  # to begin with. They are merged until all are separate.
_N_ITERATIONS = 15
_LEAST_SHARE = 0.02
_FEWEST_POINTS = 8
# A cluster whose mean lies this deep along another's direction is in that one's half-space.
_SAME_HALF_SPACE = 0.85
_DEEPER_THAN_A_PLANE = 0.2  # by which a curved region's mean may lie beyond that of a half-space
# Within one region the log density is concave. Midway between two, the density is below this share
# of the geometric mean of theirs.
_VALLEY = 0.7
_STANDARD_ERRORS = 2.5
# Failures whose mean is less than this share of their depth lie all around the origin.
_NO_DIRECTION = 0.4
_EDGE_QUANTILE = 0.15
_TRUST_IN_EDGE = 0.8
_POINTS_A_TERM = 5
_MOST_FITTED = 50  # inputs


class Failures(NamedTuple):
    """Distinct points (n, dimension), their shares, and how many make an independent sample."""

    points: np.ndarray
    weights: np.ndarray
    correlation: float

    def rows(self, chosen: np.ndarray) -> "Failures":
        return Failures(self.points[chosen], self.weights[chosen], self.correlation)

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.points / self.weights.sum()

    @property
    def n_effective(self) -> float:
        return max(self.weights.sum() ** 2 / np.sum(self.weights**2) / self.correlation, 1)


def regions_in(failures: Failures, log_pf: float) -> list[np.ndarray]:
    """The rows of each region, from the most probable on."""
    labels = _k_means(failures)
    clusters = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    while len(clusters) > 1:
        clusters.sort(key=lambda rows: -failures.weights[rows].sum())
        parts = [failures.rows(rows) for rows in clusters]
        means = [part.mean for part in parts]
        pairs = sorted(
            itertools.combinations(range(len(parts)), 2),
            key=lambda pair: np.sum((means[pair[0]] - means[pair[1]]) ** 2),
        )
        alike = (x for x in pairs if not _are_separate(parts[x[0]], parts[x[1]], log_pf))
        pair = next(alike, pairs[0] if len(clusters) > MOST_REGIONS else None)
        if pair is None:
            break
        clusters[pair[0]] = np.concatenate([clusters[pair[0]], clusters.pop(pair[1])])
    return clusters


def design_point_of(region: Failures, log_pf: float) -> tuple[np.ndarray, float]:
    """The unit vector α and the distance β of the design point −βα; NaN if there is none.

    To second order in the limit state's curvature, the failures' mean lies on the ray through the
    design point, and E|u|² = d + β·h(β) for the normal hazard h, whatever the curvatures.
    """
    beta, depth = beta_and_depth(log_pf + np.log(region.weights.sum()))
    direction = _denoised(region, depth)
    if not np.linalg.norm(direction) > _NO_DIRECTION * depth or not np.isfinite(beta):
        return np.full_like(direction, np.nan), np.nan
    alpha = -direction / np.linalg.norm(direction)
    if beta < 1:
        return alpha, beta
    alpha = _fitted_to_edge(region, alpha, beta)

    # The index of the region's probability is far less noisy, so it stands unless it is refuted.
    squares = np.sum(region.points**2, axis=1)
    mean_square = np.average(squares, weights=region.weights)
    dimension = np.count_nonzero(region.points.any(axis=0))
    excess = mean_square - dimension - beta * depth
    noise = 4 * np.average((squares - mean_square) ** 2, weights=region.weights)
    excess *= max(1 - noise / region.n_effective / max(excess**2, 1e-300), 0)
    return alpha, float(np.sqrt(np.clip(beta**2 + excess, min(1, squares.min()), squares.min())))


def beta_and_depth(log_probability: float) -> tuple[float, float]:
    """For a half-space of this probability: its distance, and that of its mean."""
    from scipy.special import ndtri_exp

    log_probability = min(log_probability, 0)
    beta = -float(ndtri_exp(log_probability))
    return beta, float(np.exp(-(beta**2) / 2 - log_probability) / np.sqrt(2 * np.pi))


def _denoised(region: Failures, depth: float) -> np.ndarray:
    """Among hundreds of inputs, the noise of those that do not matter would dilute α."""
    mean = region.mean
    surplus = max(mean @ mean - (depth + _DEEPER_THAN_A_PLANE) ** 2, 0)
    noise = min(surplus / len(mean), 2 / region.n_effective)
    shrunk = mean * np.maximum(1 - 3 * noise / np.maximum(mean**2, 1e-300), 0)
    # If no few inputs stand out, there is nothing to gain.
    return shrunk if shrunk @ shrunk > depth**2 / 2 else mean


def _fitted_to_edge(region: Failures, alpha: np.ndarray, beta: float) -> np.ndarray:
    """A second estimate, from the tilt of the failures' near edge, and a blend of the two.

    That edge is sharp, so a low quantile of their depth shows its tilt with less noise than their
    mean does. Squares take up most of its curvature.
    """
    points, weights, _ = region
    if not 1 < len(alpha) <= min(len(points) / (2 * _POINTS_A_TERM), _MOST_FITTED):
        return alpha
    depths = -points @ alpha
    across = points + np.outer(depths, alpha)
    covariance = across.T @ (across * weights[:, None]) / weights.sum()
    variances, axes = np.linalg.eigh(covariance)
    axes = axes[:, variances > 1e-9]
    along = across @ axes
    terms = np.column_stack([np.ones(len(points)), along, along**2])
    # Quantile regression, by reweighted least squares.
    emphasis = weights
    for _ in range(_N_ITERATIONS):
        normal = terms.T @ (terms * emphasis[:, None])
        coefficients = np.linalg.lstsq(normal, terms.T @ (emphasis * depths))[0]
        residuals = depths - terms @ coefficients
        loss = np.where(residuals > 0, _EDGE_QUANTILE, 1 - _EDGE_QUANTILE)
        emphasis = weights * loss / np.maximum(np.abs(residuals), 0.05 / beta)
    # A curvature κ makes a tilt move the design point by the factor 1/(1 + βκ), their variance.
    tilt = covariance @ axes @ coefficients[1 : 1 + axes.shape[1]]
    blend = alpha + _TRUST_IN_EDGE * tilt
    return blend / np.linalg.norm(blend)


def _k_means(failures: Failures) -> np.ndarray:
    """Lloyd's algorithm, from centres that are far apart."""
    points, weights, _ = failures
    centres = points[[np.argmax(weights)]]
    distances = np.full(len(points), np.inf)
    for _ in range(min(_N_CLUSTERS, len(points)) - 1):
        distances = np.minimum(distances, np.sum((points - centres[-1]) ** 2, axis=1))
        centres = np.vstack([centres, points[np.argmax(distances)]])
    for _ in range(_N_ITERATIONS):
        labels = np.argmax(points @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        members = (labels == np.unique(labels)[:, None]) * weights
        centres = members @ points / members.sum(axis=1, keepdims=True)
    return labels


def _are_separate(larger: Failures, smaller: Failures, log_pf: float) -> bool:
    if smaller.weights.sum() < _LEAST_SHARE or len(smaller.points) < _FEWEST_POINTS:
        return False
    # In many dimensions, chains of one ancestor form clusters too, but in the same half-space.
    pair = larger, smaller
    depths = [beta_and_depth(log_pf + np.log(each.weights.sum()))[1] for each in pair]
    lengths = np.linalg.norm([each.mean for each in pair], axis=1)
    reaches = np.minimum(lengths, np.array(depths) + _DEEPER_THAN_A_PLANE)
    noise = np.sqrt(np.prod(lengths**2 - reaches**2) / len(larger.mean))
    overlap = larger.mean @ smaller.mean + _STANDARD_ERRORS * noise
    if overlap >= _SAME_HALF_SPACE * reaches[0] ** 2:
        return False
    axis = smaller.mean - larger.mean
    places = (np.vstack([larger.points, smaller.points]) - larger.mean) @ axis / (axis @ axis)
    first, between, second = (np.sum(np.abs(places - at) < 1 / 6) for at in (0, 0.5, 1))
    level = np.sqrt(first * second)
    clumping = np.sqrt(larger.correlation)
    is_clear = level - between > _STANDARD_ERRORS * np.sqrt(clumping * (level + between))
    return is_clear and between < _VALLEY * level
