"""pf and its errors, summed over the domains (equations 6, 12 and 23)."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrel.active.report import Band, Estimate
from jaxrel.methods.sser.domain import Domain

_NEGLIGIBLE_SHARE = 1e-3
_SAMPLING_COV = 0.02
_LOOSEST_COV = 0.3


def log_negligible(domains: Sequence[Domain]) -> float:
    """The log of a probability too small to be worth looking for."""
    pf = sum(domain.pf for domain in domains)
    return math.log(_NEGLIGIBLE_SHARE * pf) if pf else -math.inf


def band_of(domains: Sequence[Domain]) -> Band:
    """The domains' errors are independent, so they add as squares."""
    low, pf, high = np.array([[each.low, each.pf, each.high] for each in domains]).T
    below = math.hypot(*(pf - low))
    above = math.hypot(*(high - pf))
    with np.errstate(divide="ignore"):
        return Band(*np.log(np.clip(pf.sum() + np.array([0, -below, above]), 0, 1)))


def is_within(band: Band, tolerance: float) -> bool:
    """Whether the bounds on β are at most this share of it apart, or of 1 if β is smaller."""
    from scipy.special import ndtri_exp

    beta, highest, lowest = np.clip(-ndtri_exp(band), -8, None)
    return bool(beta < math.inf and highest - lowest <= tolerance * max(abs(beta), 1))


def widened_to(band: Band, tolerance: float) -> Band:
    """With bounds on β at least as far apart as `is_within` allows."""
    from scipy.special import log_ndtr, ndtri_exp

    if math.isinf(beta := -ndtri_exp(band.log_pf)):
        return band
    low, high = log_ndtr(-beta + np.array([-1, 1]) * tolerance / 2 * max(abs(beta), 1))
    return Band(band.log_pf, min(band.log_low, low), max(band.log_high, high))


def estimate(domains: Sequence[Domain]) -> tuple[Estimate, np.ndarray]:
    """pf, and the log of each domain's part. A small part needs little precision."""
    from scipy.special import logsumexp

    total = sum(domain.pf for domain in domains)
    parts = list[Estimate]()
    target = max(band_of(domains).cov / 3, _SAMPLING_COV)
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
