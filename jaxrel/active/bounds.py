"""How far a surrogate's error could move pf."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.results.surrogate import BAND

SAMPLING_SHARE = 0.35
"""The share of `target_cov` that is left to sampling. As errors add by their squares, the
surrogate, whose accuracy costs calls, keeps 94%."""
# Far beyond any target, and safe to exponentiate and square.
_LARGEST_LOG_RATIO = 80.0


class PfBounds(NamedTuple):
    """The logs of P(μ ≤ 0), P(μ + kσ ≤ 0) and P(μ − kσ ≤ 0), for k = `BAND`. Any may be −inf."""

    log_pf: float
    log_low: float
    log_high: float

    @property
    def cov(self) -> float:
        """(high − low) / (2k·pf): the coefficient of variation if all errors go the same way."""
        if self.log_pf == -math.inf:
            return math.inf
        log_ratios = np.subtract([self.log_low, self.log_high], self.log_pf)
        low, high = np.exp(np.minimum(log_ratios, _LARGEST_LOG_RATIO))
        return float(high - low) / (2 * BAND)

    @property
    def beta(self) -> float:
        """The reliability index."""
        from scipy.special import ndtri_exp

        return -float(ndtri_exp(self.log_pf))

    @property
    def rules_out_failure(self) -> bool:
        """Whether no sample fails even at the lower edge of the band."""
        return self.log_high == -math.inf

    def meets(self, target_cov: float) -> bool:
        """Whether it leaves sampling its share."""
        return self.shortfall(target_cov) <= 1

    def shortfall(self, target_cov: float) -> float:
        """The factor by which `cov` must still fall for that."""
        return self.cov / (target_cov * math.sqrt(1 - SAMPLING_SHARE**2))

    def has_beta_within(self, tolerance: float) -> bool:
        """Whether the bounds on β are within this share of it, or of 1 if it is less."""
        from scipy.special import ndtri_exp

        beta, highest, lowest = np.clip(-ndtri_exp(self), -8, None)
        return bool(beta < math.inf and highest - lowest <= tolerance * max(abs(beta), 1))

    def moved_to(self, log_pf: float) -> "PfBounds":
        """The same ratios around a more precise estimate."""
        if math.isinf(log_pf - self.log_pf) or self.log_pf == -math.inf:
            return PfBounds(log_pf, -math.inf, max(self.log_high, log_pf))
        return PfBounds(*(min(x + log_pf - self.log_pf, 0) for x in self))
