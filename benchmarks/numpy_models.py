"""Three of the catalogue's engineering problems in NumPy, on standard normal points (n, d).

The inputs' maps are in closed form, which is quicker than SciPy's quantile functions.
"""

import numpy as np
from scipy import optimize, special

GUMBEL_SCALE = 6**0.5 / np.pi  # over the standard deviation
OSCILLATOR_MOMENTS = (  # means, and coefficients of variation
    [1.5, 0.01, 1, 0.01, 0.05, 0.02, 27.5, 100],
    [0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1],
)


def lognormal(u, mean, cov):
    variance = np.log1p(np.square(cov))
    return np.exp(np.log(mean) - variance / 2 + np.sqrt(variance) * u)


def gumbel(u, mean, std):
    return mean - std * GUMBEL_SCALE * (np.euler_gamma + np.log(-special.log_ndtr(u)))


def truss(u):
    e1, e2, a1, a2 = lognormal(u[:, :4], [2.1e11, 2.1e11, 2e-3, 1e-3], 0.1).T
    loads = gumbel(u[:, 4:], 5e4, 7.5e3)
    chords, diagonals = loads @ [36, 100, 140, 140, 100, 36], loads @ [2, 6, 10, 10, 6, 2]
    return 0.12 - chords / (e1 * a1) - 2**0.5 * diagonals / (e2 * a2)


def oscillator(u):
    m_p, m_s, k_p, k_s, z_p, z_s, capacity, intensity = lognormal(u, *OSCILLATOR_MOMENTS).T
    w_p, w_s = np.sqrt(k_p / m_p), np.sqrt(k_s / m_s)
    w_a, z_a = (w_p + w_s) / 2, (z_p + z_s) / 2
    cubes = w_p * w_p * w_p, w_s * w_s * w_s
    coupling = z_p * z_s * (4 * z_a**2 + ((w_p - w_s) / w_a) ** 2) + m_s / m_p * z_a**2
    transfer = (z_p * cubes[0] + z_s * cubes[1]) * w_p / (4 * (w_a**2) ** 2)
    return capacity - 3 * k_s * np.sqrt(np.pi * intensity / (4 * cubes[1]) / coupling * transfer)


def column_correlation():
    """Of the copula. Between a normal and another input, Nataf's factor is 1/E[u·x/σ]."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    load = 0.3 / np.average(nodes * gumbel(nodes, 0, 1), weights=weights)
    return np.array([[1, 0.5, load, 0], [0.5, 1, load, 0], [load, load, 1, 0], [0, 0, 0, 1]])


COLUMN_FACTOR = np.linalg.cholesky(column_correlation())
WEIBULL_POWER = optimize.brentq(
    lambda power: special.gamma(1 + 2 * power) / special.gamma(1 + power) ** 2 - 1.01, 0.01, 1
)


def short_column(u):
    first, second, load, strength = COLUMN_FACTOR @ u.T
    strength = (
        4e4 / special.gamma(1 + WEIBULL_POWER) * (-special.log_ndtr(-strength)) ** WEIBULL_POWER
    )
    bending = (250 + 75 * first) / 0.030 + (125 + 37.5 * second) / 0.015
    return 1 - bending / strength - (gumbel(load, 2500, 500) / (0.190 * strength)) ** 2
