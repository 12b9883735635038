"""The concrete beam's references, against sampling that shares no code with the catalogue.

All twelve inputs are drawn from a normal density around each mechanism's design point, which SciPy
finds. The largest moment is searched for along the span.
"""

import numpy as np
from scipy import optimize, special

import jaxrel as rel
from common import print_header, print_row
from slab_references import lognormal

N_SAMPLES, N_INPUTS = 400_000, 12
NEAR, FAR, TEST_LOAD = 0.3, 6.2, 2.0
STRENGTHS = (20, 0.1), (30, 0.2), (40, 0.15), (50, 0.1), (50, 0.2)


def margins(u, mean, cov):
    """Of bending and of crushing, at standard normal points (12, n)."""
    concrete, tension = lognormal(u[0], mean, cov), 0.00493 * lognormal(u[1], 580, 0.06)
    width, web, depth = 1 + 0.01 * u[2], 1 + 0.01 * u[3], 0.75 * (1 + 0.013 * u[4])
    lever = 0.8 * (1 + 0.013 * u[5]) - 0.05 * (1 + 0.2 * u[6])
    load, factors = 0.1 * (1 + 0.2 * u[7]), 1 + 0.1 * u[8:]
    shear = load * (NEAR + FAR) / 2 + TEST_LOAD * FAR / (NEAR + FAR)
    moment = np.full_like(load, -np.inf)
    for x in np.linspace(NEAR, NEAR + FAR, 125):
        moment = np.maximum(moment, shear * x - load * x**2 / 2 - TEST_LOAD * (x - NEAR))
    resisted_moment = tension * (lever - tension / (1.615 * width * concrete))
    resisted_shear = web * 0.9 * depth * 0.75 * 0.85 * concrete / (3 + 1 / 3)
    return np.stack(
        [
            factors[0] * resisted_moment - factors[1] * moment,
            factors[2] * resisted_shear - factors[3] * shear,
        ]
    )


def design_point(mechanism, mean, cov):
    surface = {"type": "eq", "fun": lambda u: margins(u[:, None], mean, cov)[mechanism]}
    return optimize.minimize(lambda u: u @ u, np.zeros(N_INPUTS), constraints=surface).x


def sampled(mean, cov, n_samples=N_SAMPLES):
    """Each sample's term of the estimate, by the name of the catalogue's entry."""
    rng = np.random.default_rng(1000)
    centres = np.array([design_point(mechanism, mean, cov) for mechanism in (0, 1)])
    points = centres[rng.integers(2, size=n_samples)] + rng.standard_normal((n_samples, N_INPUTS))
    log_ratios = points @ centres.T - np.sum(centres**2, axis=1) / 2
    weights = 2 * np.exp(-special.logsumexp(log_ratios, axis=1))
    bends, crushes = margins(points.T, mean, cov) <= 0
    return {
        "concrete_beam_bending": weights * bends,
        "concrete_beam_crushing": weights * crushes,
        "concrete_beam": weights * (bends | crushes),
    }


if __name__ == "__main__":
    columns = "Reference", "Sampled", "Its error", "Standard errors apart"
    print_header("Problem", "Mean and CoV of fc", *columns)
    for mean, cov in STRENGTHS:
        for name, terms in sampled(mean, cov).items():
            reference = rel.problems.get(name, mean_strength=mean, cov_strength=cov).reference_pf
            pf, error = terms.mean(), terms.std(ddof=1) / len(terms) ** 0.5
            cells = f"{reference:.4e}", f"{pf:.4e}", f"{error / pf:.2%}"
            print_row([name, f"{mean}, {cov}", *cells, f"{(pf - reference) / error:+.1f}"])
