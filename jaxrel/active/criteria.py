"""What a call would be worth at a point, from the prediction μ there and its error σ."""

import math

import numpy as np

# Beyond this U, 1 − U·Φ(−U)/φ(U) ≈ 1/U² is lost in rounding.
_LARGEST_U = 1e4


def u_function(mean: np.ndarray, std: np.ndarray, threshold: float = 0.0) -> np.ndarray:
    """U = |μ − threshold| / σ, of Echard, Gayton and Lemaire. It is infinite where σ is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        u = np.abs(mean - threshold) / std
    return np.where(np.isnan(u), np.inf, u)


def log_misclassification(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """log Φ(−U), the chance that μ has the wrong sign (Šehić and Karamehmedović, equation 17)."""
    from scipy.special import log_ndtr

    return log_ndtr(-u_function(mean, std))


def log_expected_improvement(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The log of σ·(φ(U) − U·Φ(−U)): how far g is expected to lie on the other side of 0 from μ.

    This is equation 12 of Hristov et al., for a crossing from either side.
    """
    from scipy.special import erfcx

    u = np.minimum(u_function(mean, std), _LARGEST_U)
    mills_ratio = math.sqrt(math.pi / 2) * erfcx(u / math.sqrt(2))
    return np.log(std / math.sqrt(2 * math.pi)) - u**2 / 2 + np.log1p(-u * mills_ratio)


def expected_feasibility(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """EFF = E[max(2σ − |g|, 0)], of Bichon, Eldred, Swiler, Mahadevan and McFarland."""
    from scipy.special import ndtr

    def beyond(u: np.ndarray) -> np.ndarray:
        """E[max(Z − u, 0)]"""
        return np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi) - u * ndtr(-u)

    u = np.minimum(u_function(mean, std), _LARGEST_U)
    return std * np.maximum(beyond(u - 2) - 2 * beyond(u) + beyond(u + 2), 0)
