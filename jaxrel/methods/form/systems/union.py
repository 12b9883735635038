"""The probability that any of the linearised cut sets fails, on the host.

With N(u) the number of cut sets that hold u, P(∪ Cᵢ) = Σ P(Cᵢ) · E[1/N | Cᵢ] (Karp and Luby). Each
mean lies between 0 and 1, so the relative error does not grow in the tail.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.methods.form.systems.polytopes import Polytope, Weighted

_N_SAMPLES = 2**16  # in all, shared out by probability
_FEWEST_SAMPLES = 128
_LOG_NEGLIGIBLE = -16.0  # beside the likeliest cut set
_SAME_POINT = 0.2
_SKIN = 1e-4  # Planes this close together are one.
_FACE_SAMPLES = 2**15
_LEAST_SHARE_WITH_FACES = 1e-4
_N_NODES = 64


class Linearised(NamedTuple):
    """A row for each search. A member fails where `directions` · u ≥ `betas`."""

    directions: Any  # (searches, members, dimension)
    betas: Any  # (searches, members); −inf for a member that always fails, and for padding
    is_found: Any
    cuts: Any  # the number of each search's cut set


class Union(NamedTuple):
    """A row for each search, which is NaN if it found nothing new."""

    log_pf: Any
    bounds: Any  # (2,) Ditlevsen's, as logarithms, if no cut set has several members
    shares: Any
    betas: Any  # of the joint design point; negative if the origin fails
    directions: Any  # (searches, dimension) from the origin toward failure
    fluxes: Any  # (searches, members): −∂ log pf / ∂β of each plane, if they are wanted
    centroids: Any  # (searches, members, dimension) of each plane's part of the limit state


def shapes_of_union(planes: Linearised) -> Union:
    """Those of its arrays."""
    n_searches, _, dimension = shape = planes.directions.shape
    return Union((), (2,), (n_searches,), (n_searches,), (n_searches, dimension), shape[:2], shape)


def union_of(planes: Linearised, wants_fluxes: bool) -> Union:
    """In float64."""
    dimension = planes.directions.shape[2]
    found = Union._make(np.full(shape, np.nan) for shape in shapes_of_union(planes))
    found.fluxes[:] = found.centroids[:] = 0
    is_plane = planes.is_found[:, None] & (planes.betas > -np.inf)
    # Nothing happens outside the span of the normals.
    basis = np.eye(dimension)
    if is_plane.sum() < dimension:
        basis = np.linalg.qr(np.vstack([planes.directions[is_plane], basis[:1]]).T)[0].T
    polytopes = _distinct(planes, is_plane, basis)
    if not polytopes:
        return found
    rows = list(polytopes)
    for row, polytope in polytopes.items():
        found.betas[row], direction = _design_point(polytope)
        found.directions[row] = direction @ basis

    random = np.random.default_rng(0)
    counter = _Counter.of(list(polytopes.values()))
    logs = np.array([each.pilot_log_probability for each in polytopes.values()])
    sizes = np.exp(logs - np.logaddexp.reduce(logs)) * _N_SAMPLES
    log_parts = np.full(len(rows), -np.inf)
    for number, polytope in enumerate(polytopes.values()):
        if logs[number] > logs.max() + _LOG_NEGLIGIBLE:
            points, log_weights = polytope.sample(random, max(int(sizes[number]), _FEWEST_SAMPLES))
            counts = np.maximum(counter.n_holding(points, _SKIN), 1)
            log_parts[number] = Weighted(points, log_weights - np.log(counts)).log_probability
    log_pf = np.logaddexp.reduce(log_parts)
    found.shares[rows] = np.exp(log_parts - log_pf)
    if all(len(each.betas) == 1 for each in polytopes.values()):
        found.bounds[:] = _log_ditlevsen_bounds(counter.directions[:, 0], counter.betas[:, 0])
        log_pf = np.clip(log_pf, *found.bounds)

    for row in rows if wants_fluxes else ():
        if (share := found.shares[row]) > _LEAST_SHARE_WITH_FACES:
            n_points = max(int(share * _FACE_SAMPLES), _FEWEST_SAMPLES)
            for own, member in enumerate(np.flatnonzero(is_plane[row])):
                log_flux, centroid = _face(random, counter, polytopes[row], own, n_points)
                found.fluxes[row, member] = np.exp(log_flux - log_pf)
                found.centroids[row, member] = centroid @ basis
    return found._replace(log_pf=np.minimum(log_pf, 0))


def _distinct(planes: Linearised, is_plane: np.ndarray, basis: np.ndarray) -> dict[int, Polytope]:
    """By search: those that hold a point, and are not another's of the same cut set."""
    polytopes: dict[int, Polytope] = {}
    seen: dict[int, list[np.ndarray]] = {}
    for row in np.flatnonzero(planes.is_found).tolist():
        own = is_plane[row]
        polytope = Polytope(planes.directions[row, own] @ basis.T, planes.betas[row, own])
        if polytope.multipliers is None:
            continue
        beta, direction = _design_point(polytope)
        others = seen.setdefault(int(planes.cuts[row]), [])
        is_new = all(np.linalg.norm(beta * direction - other) > _SAME_POINT for other in others)
        if is_new and polytope.pilot_log_probability > -np.inf:
            others.append(beta * direction)
            polytopes[row] = polytope
    return polytopes


def _design_point(polytope: Polytope) -> tuple[float, np.ndarray]:
    """If the origin fails, it is the nearest point at which the cut set stops failing."""
    if not len(polytope.betas):
        return 0.0, np.zeros(polytope.directions.shape[1])
    if polytope.betas.max() <= 0:
        return polytope.betas.max(), polytope.directions[polytope.betas.argmax()]
    distance = float(np.linalg.norm(polytope.nearest))
    return distance, polytope.nearest / distance


class _Counter(NamedTuple):
    """All polytopes, padded to one number of planes."""

    directions: np.ndarray
    betas: np.ndarray

    @classmethod
    def of(cls, polytopes: list[Polytope]) -> "_Counter":
        n_planes = max(len(each.betas) for each in polytopes)
        directions = np.zeros((len(polytopes), n_planes, polytopes[0].directions.shape[1]))
        betas = np.full(directions.shape[:2], -np.inf)
        for row, each in enumerate(polytopes):
            directions[row, : len(each.betas)] = each.directions
            betas[row, : len(each.betas)] = each.betas
        return cls(directions, betas)

    def n_holding(self, points: np.ndarray, skin: float) -> np.ndarray:
        """How many hold each point, if they are larger by `skin`."""
        holds = np.ones((len(points), len(self.betas)), bool)
        for directions, betas in zip(self.directions.swapaxes(0, 1), self.betas.T, strict=True):
            holds &= points @ directions.T >= betas - skin
        return holds.sum(axis=1)


def _face(
    random: np.random.Generator, counter: _Counter, polytope: Polytope, row: int, n_points: int
) -> tuple[float, np.ndarray]:
    """The log density of the part of a face that no cut set covers, and that part's centroid."""
    direction = polytope.directions[row]
    beta = polytope.betas[row]
    if (face := polytope.face(row)) is None:
        return -np.inf, beta * direction
    points, log_weights = face.sample(random, n_points)
    # In opposite pairs where the face has no edge, so that its centroid is exact.
    if not len(face.betas):
        points[1::2] = -points[: n_points - 1 : 2]
    points += np.outer(beta - points @ direction, direction)
    # A plane that several cut sets share counts once, and one between two of them not at all.
    is_open = counter.n_holding(points - 2 * _SKIN * direction, _SKIN) == 0
    counts = np.maximum(counter.n_holding(points, _SKIN), 1)
    log_weights = np.where(is_open, log_weights - np.log(counts), -np.inf)
    if log_weights.max() == -np.inf:
        return -np.inf, beta * direction
    log_density = -(beta**2 + np.log(2 * np.pi)) / 2
    centroid = np.average(points, 0, np.exp(log_weights - log_weights.max()))
    return log_density + Weighted(points, log_weights).log_probability, centroid


def _log_ditlevsen_bounds(directions: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """For a union of half-spaces, taken from the likeliest on.

    A pair's probability is pᵢ pⱼ, plus the integral of the bivariate density over the correlation
    (Plackett). All are in units of the largest p, so that none underflows.
    """
    from scipy.special import log_ndtr

    order = np.argsort(betas)
    betas = betas[order]
    log_unit = log_ndtr(-betas[0])
    singles = np.exp(log_ndtr(-betas) - log_unit)
    angles = np.arcsin(np.clip(directions[order] @ directions[order].T, -1, 1))
    pairs = np.outer(singles, singles) * np.exp(log_unit)
    squares = betas[:, None] ** 2 + betas**2
    for node, weight in zip(*np.polynomial.legendre.leggauss(_N_NODES), strict=True):
        at = angles * (node + 1) / 2
        exponents = (squares - 2 * np.outer(betas, betas) * np.sin(at)) / (2 * np.cos(at) ** 2)
        pairs += weight * angles / (4 * np.pi) * np.exp(-exponents - log_unit)
    earlier = np.tril(np.clip(pairs, 0, singles[:, None]), -1)
    low = np.maximum(singles - earlier.sum(axis=1), 0).sum()
    high = np.sum(singles - earlier.max(axis=1))
    return np.minimum(np.log([low, high]) + log_unit, 0)
