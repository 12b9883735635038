"""The concrete slab's references, computed without jaxrel, beside the figures of its thesis.

The load is integrated in closed form, and the six inputs of the capacity by scrambled Sobol points.
The errors are those of the mean over independent scramblings.
"""

import numpy as np
from scipy import stats

from common import print_header, print_row

N_SCRAMBLINGS, LOG2_POINTS = 8, 18
STEEL_AREA = 0.000524
# Blandfort, "Subset Simulation and Interpolation": section 6.2.2, and Table 8.1 in thousandths.
THESIS_BY_YEAR = {0: 3.17e-8, 10: 4.60e-7, 20: 5.59e-6, 30: 6.18e-5, 40: 6.20e-4, 50: 4.04e-3}
PERIODS = (1, 10, 30, 50)
THESIS_GIVEN_SURVIVAL = {
    "Increasing load": (1.00267, [1.12, 1.53, 2.97, 5.40]),
    "Constant load": (1.0, [9.56, 6.81, 4.74, 3.81]),
    "Decreasing load": (1 / 1.00267, [59.31, 20.97, 5.52, 1.91]),
}


def sobol_points(seed):
    return stats.norm.ppf(stats.qmc.Sobol(6, seed=seed).random_base2(LOG2_POINTS)).T


def lognormal(u, mean, cov):
    variance = np.log1p(cov**2)
    return mean * np.exp(np.sqrt(variance) * u - variance / 2)


def gumbel(mean, cov):
    scale = mean * cov * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def capacity(u, steel_area):
    concrete = lognormal(u[0], 33.0, 0.132)
    tension = lognormal(u[1], 580.0, 0.06) * steel_area
    width = 1 + 0.01 * u[2]
    depth = 0.2 * (1 + 0.013 * u[3]) - 0.03 * (1 + 0.2 * u[4])
    return lognormal(u[5], 1.0, 0.07) * tension * (depth - tension / (1.615 * width * concrete))


def by_year(u):
    load = gumbel(0.01505, 0.14388)
    return [load.sf(capacity(u, STEEL_AREA - 2e-6 * t) / 1.01**t).mean() for t in THESIS_BY_YEAR]


def given_survival(u, rate):
    load = gumbel(0.035, 0.1)
    capacities = capacity(u, STEEL_AREA)
    survival = np.ones_like(capacities)
    found = []
    for period in range(1, 51):
        hazard = load.sf(capacities / rate ** (period - 50))
        if period in PERIODS:
            found.append(np.average(hazard, weights=survival))
        survival *= 1 - hazard
    return found


def compare(label, cases, samples, published):
    means = np.mean(samples, axis=0)
    errors = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples)) / means
    for case, mean, error, theirs in zip(cases, means, errors, published, strict=True):
        cells = f"{mean:.3e}", f"{error:.2%}", f"{theirs:.2e}", f"{mean / theirs - 1:+.1%}"
        print_row([label, case, *cells])


if __name__ == "__main__":
    points = list(map(sobol_points, range(N_SCRAMBLINGS)))
    print_header("Case", "Year or period", "Reference", "Its error", "Thesis", "Difference")
    compare("In time", THESIS_BY_YEAR, list(map(by_year, points)), THESIS_BY_YEAR.values())
    for label, (rate, thousandths) in THESIS_GIVEN_SURVIVAL.items():
        samples = [given_survival(u, rate) for u in points]
        compare(label, PERIODS, samples, np.array(thousandths) / 1000)
