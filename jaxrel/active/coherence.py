"""How far a surrogate's errors go the same way along the limit state.

Errors of one sign move pf by the whole band. In many dimensions they change sign from place to
place, and mostly cancel. To first order pf moves by Σ aᵢ·eᵢ, for standardised errors e with the
correlations ρ, and aᵢ = wᵢ·φ(Uᵢ). The coherence is its standard deviation over Σ aᵢ.
"""

import math

import numpy as np

from jaxrel.active.candidates import Candidates, priority_sample
from jaxrel.surrogates.gaussian_process import REGRESSION, Kriging
from jaxrel.surrogates.latent import LatentModel
from jaxrel.surrogates.system import SystemModel

_N_COMPARED = 256
# g is no sample of the process, and pf's errors are up to twice what the process expects.
_CAUTION = 2.0
_LEAST = 0.4


def coherence_of(model: LatentModel, candidates: Candidates, random: np.random.Generator) -> float:
    """From 0 to 1. It is 1 unless processes say how their errors are correlated."""
    members = model.members if isinstance(model, SystemModel) else [model]
    if not all(isinstance(each, Kriging) and each.family != REGRESSION for each in members):
        return 1.0
    return min(max(_CAUTION * _expected(model, candidates, random), _LEAST), 1.0)


def _expected(model: LatentModel, candidates: Candidates, random: np.random.Generator) -> float:
    """A system's members are taken to err together, as they share their calls."""
    log_shares = candidates.log_weights - np.minimum(candidates.u, 1e3) ** 2 / 2
    rows, gains = priority_sample(random, log_shares, _N_COMPARED)
    shares = np.exp(log_shares[rows] + gains - log_shares.max())
    shares /= shares.sum()
    covariances, owners, _ = model.error_structure(candidates.points[rows], _N_COMPARED)
    total = 0.0
    for number, covariance in enumerate(covariances):
        spreads = np.sqrt(np.maximum(np.diag(covariance), 1e-9 * np.abs(covariance).max() + 1e-100))
        own = shares * (owners == number)
        correlations = np.clip(covariance / np.outer(spreads, spreads), -1, 1)
        total += math.sqrt(max(own @ correlations @ own, 0))
    return total
