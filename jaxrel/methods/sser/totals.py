"""pf and its errors, summed over the domains (equations 6, 12 and 23)."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxrel.active.bounds import PfBounds
from jaxrel.active.candidates import Candidates
from jaxrel.active.final_estimate import Estimate, run_estimate
from jaxrel.active.level_samples import levels_of
from jaxrel.active.levels import LevelFunction, subset_levels, subset_plan
from jaxrel.active.summary import Sampled
from jaxrel.methods.sser.domain import Domain
from jaxrel.methods.sser.expansion import Setting
from jaxrel.results.sser import Partition
from jaxrel.surrogates.embedding import Embedding
from jaxrel.surrogates.warped import Warped, on_own_scale, unscaled

# A box with less of pf cannot move it by as much as sampling does.
_NEGLIGIBLE_SHARE = 1e-3
# Sampling aims at a third of the surrogate's error, which adds 5% to it, but not below this.
_SAMPLING_COV = 0.02
# However small a box's part, a looser estimate would have no trustworthy error.
_LOOSEST_COV = 0.3
# The run that shows the levels steps through all boxes from Python, so it is kept small.
_SAMPLES_FOR_LEVELS = 1000


def log_negligible(domains: Sequence[Domain]) -> float:
    """The log of a probability too small to be worth looking for."""
    pf = sum(domain.pf for domain in domains)
    return math.log(_NEGLIGIBLE_SHARE * pf) if pf else -math.inf


def bounds_of(domains: Sequence[Domain]) -> PfBounds:
    """Independent errors add as squares (equation 12). Those of a shared fit add as they are.

    A domain with a lone expansion has a fit of g to all calls. Even fits of different rounds share
    most of those, and so go wrong together. So do all domains that omit the inputs left out.
    """
    rows = [[each.low, each.pf, each.omitted, each.high] for each in domains]
    low, pf, omitted, high = np.array(rows).T
    is_shared = np.array([len(each.local.piece.expansions) == 1 for each in domains])

    def summed(errors: np.ndarray) -> float:
        return math.hypot(errors[is_shared].sum(), *errors[~is_shared])

    below = summed(pf - low)
    above = omitted.sum() + summed(high - pf - omitted)
    with np.errstate(divide="ignore"):
        return PfBounds(*np.log(np.clip(pf.sum() + np.array([0, -below, above]), 0, 1)))


def widened_to(bounds: PfBounds, tolerance: float) -> PfBounds:
    """With bounds on β at least as far apart as `has_beta_within` allows."""
    from scipy.special import log_ndtr, ndtri_exp

    if math.isinf(beta := -ndtri_exp(bounds.log_pf)):
        return bounds
    low, high = log_ndtr(-beta + np.array([-1, 1]) * tolerance / 2 * max(abs(beta), 1))
    return PfBounds(bounds.log_pf, min(bounds.log_low, low), max(bounds.log_high, high))


def estimate(domains: Sequence[Domain]) -> tuple[Estimate, np.ndarray]:
    """pf, and the log of each domain's part. A small part needs little precision."""
    from scipy.special import logsumexp

    total = sum(domain.pf for domain in domains)
    parts = list[Estimate]()
    target = max(bounds_of(domains).cov / 3, _SAMPLING_COV)
    for domain in domains:
        if domain.pf > _NEGLIGIBLE_SHARE * total:
            parts.append(domain.estimate(min(target * math.sqrt(total / domain.pf), _LOOSEST_COV)))
        else:
            parts.append(Estimate(math.log(domain.pf) if domain.pf else -math.inf, 1, 1))
    logs, covs, freedoms = np.array(parts).T
    if (log_pf := float(logsumexp(logs))) == -math.inf:
        return Estimate(log_pf, math.inf, 1), logs
    variances = (np.exp(logs - log_pf) * np.where(logs > -np.inf, covs, 0)) ** 2
    freedom = variances.sum() ** 2 / max(np.sum(variances**2 / freedoms), 1e-300)
    return Estimate(min(log_pf, 0), math.sqrt(variances.sum()), max(freedom, 1)), logs


def partition_of(domains: Sequence[Domain], logs: np.ndarray, log_pf: float) -> Partition:
    """With the `logs` of the domains' parts in pf."""
    probability = np.exp([each.box.log_probability for each in domains])
    with np.errstate(invalid="ignore"):
        return Partition(
            low=np.stack([each.box.low for each in domains]),
            high=np.stack([each.box.high for each in domains]),
            probability=probability,
            share=np.exp(logs - log_pf),
            replications=np.stack([each.replications for each in domains]) / probability[:, None],
        )


def sampled(setting: Setting, domains: Sequence[Domain], model: Warped) -> Sampled:
    """The domains' own samples, which miss no box, and the levels of a run through all of them."""
    embedding = model.inner
    assert isinstance(embedding, Embedding)
    columns = zip(*(each.samples for each in domains), strict=True)
    points, log_weights, mean, std = map(np.concatenate, columns)
    own_std = unscaled(model.warp, mean, std)[1]
    samples = Candidates(points, log_weights, on_own_scale(model.warp, mean), own_std)

    dimension = points.shape[1]
    own = setting.plan
    size = min(own.n_samples, _SAMPLES_FOR_LEVELS)
    plan = subset_plan(dimension, size, own.n_seeds / own.n_samples, own.max_levels)
    function = cast(LevelFunction, embedding.mean)  # Python steps these chains, on NumPy arrays.
    for level in subset_levels(plan, setting.random, dimension, function, setting.is_turning):
        state = level.state
    cov = math.sqrt(run_estimate(state)[1] * size / own.n_samples)
    return Sampled(samples, cov, levels_of(state, model.warp))
