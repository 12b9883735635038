"""A mixture of Gaussians around a surrogate's failures, for importance sampling on the surrogate.

For the same error it takes about a hundredth of the predictions that pooled subset simulations do.
"""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from jaxrel.active.candidates import Candidates
from jaxrel.active.probes import Mean

_N_FITTED = 2000
_MOST_CLUSTERS = 8
# A cluster's centre is only as good as it has distinct points for each dimension.
_POINTS_FOR_EACH_DIMENSION = 8
# Below a variance of a half, the weights in a half-space would have an infinite one.
_VARIANCES = (0.6, 4.0)
# Of the samples, this share is spread evenly over the clusters, so that none is starved.
_EVEN_SHARE = 0.2
# Beyond this many dimensions, the noise in a centre is a likely cause of a poor proposal.
_MOST_DIMENSIONS_FOR_CENTRES = 50
# A slope is fitted to this many predictions for each dimension, and again about the new centre.
_PREDICTIONS_FOR_EACH_DIMENSION = 4
_SLOPE_FITS = 2
# Of the samples, this share may lie where such a proposal is thinner than the inputs' density.
_MOST_LEFT_OUT = 0.01


class _Gaussian(NamedTuple):
    """Standard normal about `centre`, but for the spreads along a few `axes` (dimension, any)."""

    centre: np.ndarray
    axes: np.ndarray
    spreads: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray) -> Self:
        centre = points.mean(axis=0)
        variances, axes = np.linalg.eigh((points - centre).T @ (points - centre) / len(points))
        # Chance alone spreads the variances this far (Marchenko and Pastur). Chains' states are
        # worth about half as many independent ones.
        chance = math.sqrt(2 * points.shape[1] / len(np.unique(points, axis=0)))
        spreads = np.sqrt(variances.clip(0))
        is_real = np.abs(spreads - 1) > chance
        return cls(centre, axes[:, is_real], np.sqrt(variances[is_real].clip(*_VARIANCES)))

    def along_slope(self, random: np.random.Generator, mean: Mean) -> "_Gaussian":
        """With only that part of its centre which lies along the slope of `mean`."""
        dimension = len(self.centre)
        centre = self.centre
        for _ in range(_SLOPE_FITS):
            size = _PREDICTIONS_FOR_EACH_DIMENSION * dimension
            offsets = random.standard_normal((size, dimension))
            values = mean(centre + offsets)
            offsets -= offsets.mean(axis=0)
            slope = np.linalg.solve(offsets.T @ offsets, offsets.T @ values)
            centre = slope * (self.centre @ slope) / max(slope @ slope, 1e-300)
        return _Gaussian(centre, self.axes[:, :0], self.spreads[:0])

    def from_normal(self, normals: np.ndarray) -> np.ndarray:
        return self.centre + normals + (normals @ self.axes * (self.spreads - 1)) @ self.axes.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to the constant that the standard normal has too."""
        offsets = points - self.centre
        squares = np.sum(offsets**2, axis=1) + (offsets @ self.axes) ** 2 @ (self.spreads**-2 - 1)
        return -squares / 2 - np.log(self.spreads).sum()


class Mixture(NamedTuple):
    """The proposal."""

    parts: list[_Gaussian]
    shares: np.ndarray

    @classmethod
    def around(cls, random: np.random.Generator, samples: Candidates) -> Self:
        """Fitted to weighted points, of which there is at least one."""
        points = samples.resampled(random, _N_FITTED).points
        n_distinct = len(np.unique(points, axis=0))
        count = n_distinct // (_POINTS_FOR_EACH_DIMENSION * points.shape[1])
        labels = clusters_of(random, points, min(max(count, 1), _MOST_CLUSTERS))
        names, sizes = np.unique(labels, return_counts=True)
        shares = (1 - _EVEN_SHARE) * sizes / len(points) + _EVEN_SHARE / len(names)
        return cls([_Gaussian.around(points[labels == name]) for name in names], shares)

    def sample(self, random: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the logs of the probabilities that they stand for."""
        from scipy.special import logsumexp

        dimension = len(self.parts[0].centre)
        pairs = zip(self.parts, random.multinomial(size, self.shares), strict=True)
        points = np.concatenate(
            [part.from_normal(random.standard_normal((n, dimension))) for part, n in pairs]
        )
        densities = np.array([part.log_density(points) for part in self.parts])
        log_density = logsumexp(densities + np.log(self.shares)[:, None], axis=0)
        return points, -np.sum(points**2, axis=1) / 2 - log_density - math.log(size)


def proposals_around(
    random: np.random.Generator, samples: Candidates, mean: Mean
) -> Iterator[Mixture]:
    """Those to try in turn, for a surrogate that predicts `mean`.

    A centre of n samples is off by √(d/n), and the weights' variance grows as exp(d/n). The
    surrogate's slope gives its direction without that noise.
    """
    mixture = Mixture.around(random, samples)
    yield mixture
    if samples.points.shape[1] <= _MOST_DIMENSIONS_FOR_CENTRES:
        return
    parts = [part.along_slope(random, mean) for part in mixture.parts]
    # A slope leads to one failure region, and the weights would not show that another is left out.
    points = samples.resampled(random, _N_FITTED).points
    densities = np.max([part.log_density(points) for part in parts], axis=0)
    if np.mean(densities < -np.sum(points**2, axis=1) / 2) <= _MOST_LEFT_OUT:
        yield mixture._replace(parts=parts)


def clusters_of(random: np.random.Generator, points: np.ndarray, n_clusters: int) -> np.ndarray:
    """k-means labels."""
    from scipy.cluster.vq import kmeans2

    centres = random.permutation(np.unique(points, axis=0))[:n_clusters]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="One of the clusters is empty")
        return kmeans2(points, centres, minit="matrix")[1]
