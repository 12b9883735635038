"""pf and its errors, summed over the domains (equations 6, 12 and 23)."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrel.active.bounds import PfBounds
from jaxrel.active.final_estimate import Estimate
from jaxrel.methods.sser.domain import Domain

# A box with less of pf cannot move it by as much as sampling does.
_NEGLIGIBLE_SHARE = 1e-3
# Sampling aims at a third of the surrogate's error, which adds 5% to it, but not below this.
_SAMPLING_COV = 0.02
# However small a box's part, a looser estimate would have no trustworthy error.
_LOOSEST_COV = 0.3


def log_negligible(domains: Sequence[Domain]) -> float:
    """The log of a probability too small to be worth looking for."""
    pf = sum(domain.pf for domain in domains)
    return math.log(_NEGLIGIBLE_SHARE * pf) if pf else -math.inf


def bounds_of(domains: Sequence[Domain]) -> PfBounds:
    """The domains' errors are independent, so they add as squares."""
    low, pf, high = np.array([[each.low, each.pf, each.high] for each in domains]).T
    below = math.hypot(*(pf - low))
    above = math.hypot(*(high - pf))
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
