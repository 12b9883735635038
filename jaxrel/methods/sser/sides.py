"""Looking for failure that a split has cut off.

g does not stop at a box's side, but the surrogate does. Where one box fails right up to a side and
its neighbour is sure to be safe there, one of the two is wrong.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxrel.active.candidates import priority_sample
from jaxrel.methods.sser.domain import Domain
from jaxrel.results.surrogate import BAND
from jaxrel.surrogates.embedding import Embedding

# Each box's failures take one step of conditional sampling with this spread.
_N_STEPS = 500
_SPREAD = 0.4
# Steps that end in dispute must carry this share of pf to be worth a call.
_LEAST_SHARE = 0.005


def disputed_points(
    random: np.random.Generator, domains: Sequence[Domain], embedding: Embedding, count: int
) -> np.ndarray:
    """Up to `count` likely points that fail by a neighbour's expansions, and not by their own."""
    pf = sum(each.pf for each in domains)
    points = embedding.points[:0]
    shares = np.zeros(0)
    for domain in domains:
        failures = domain.samples.rows(domain.samples.mean <= 0)
        if not count or not len(failures.points) or domain.pf <= _LEAST_SHARE * pf:
            continue
        starts = failures.resampled(random, _N_STEPS).points
        ends = math.sqrt(1 - _SPREAD**2) * starts + _SPREAD * random.standard_normal(starts.shape)
        ends = ends[~domain.box.holds(ends)]
        ends = ends[domain.local.piece.mean(embedding.marginals.variables(ends)) <= 0]
        mean, std = embedding.predict(ends)
        ends = ends[mean > BAND * std]
        points = np.concatenate([points, ends])
        shares = np.append(shares, np.full(len(ends), domain.pf / pf / _N_STEPS))
    if shares.sum() < _LEAST_SHARE:
        return points[:0]
    return points[priority_sample(random, np.log(shares), count)[0]]
