"""Speed of subset simulation on ten inputs of each family, after compilation.

The baseline is `numpy_baseline.py` with SciPy's quantile functions, each from its nearer tail. Each
limit state is a sum of the inputs, with a limit that gives a pf of about 3e-5. The copulas join
lognormal inputs. Contenders take turns.
"""

import argparse
import time

import jax
import numpy as np
from scipy import special, stats

import jaxrel as rel
import numpy_baseline
from common import describe_machine, print_header, print_row

DIMENSION = 10
N_SAMPLES = 20_000
TEN = {"shape": DIMENSION}
MATRIX = 0.3 + 0.7 * np.eye(DIMENSION)
FACTOR = np.linalg.cholesky(MATRIX)
FREEDOM = 5.0


def quantiles_of(law):
    def quantiles(u):
        tail = special.ndtr(-np.abs(u))
        x = np.empty_like(u)
        x[u > 0] = law.isf(tail[u > 0])
        x[u <= 0] = law.ppf(tail[u <= 0])
        return x

    return quantiles


def through_student(u):
    freedoms = FREEDOM + np.arange(DIMENSION)
    sines = -np.sign(u) * special.stdtrit(freedoms, special.ndtr(-np.abs(u))) / np.sqrt(freedoms)
    cosines = np.hypot(1, sines)
    t = (sines * np.cumprod(cosines, axis=-1) / cosines) @ FACTOR.T * FREEDOM**0.5
    return -np.sign(t) * special.ndtri(special.stdtr(FREEDOM, -np.abs(t)))


def largest_of_fifty(u):
    return stats.lognorm.isf(-np.expm1(special.log_ndtr(u) / 50), 0.3)


def occasional_load(u):
    return stats.lognorm.isf(np.minimum(special.ndtr(-u) / 0.3, 1), 0.3)


def two_peaks(u):
    """SciPy solves for each quantile, which is slower still than this table of its own."""
    return np.interp(u, PEAKS_SCORES, PEAKS_GRID)


def chain(u):
    first = lognormal(u[..., :1])
    return np.concatenate([first, first**0.5 * lognormal(u[..., 1:])], axis=-1)


PEAKS = stats.Mixture([stats.Normal(), stats.Normal(mu=3, sigma=0.5)], weights=[0.8, 0.2])
PEAKS_GRID = np.linspace(-7, 7, 2048)
PEAKS_SCORES = special.ndtri(PEAKS.cdf(PEAKS_GRID))
CHAIN = {
    "first": rel.LogNormal(log_mean=0.0, log_std=0.3),
    "others": rel.Conditional(
        lambda first: rel.LogNormal(median=first**0.5, log_std=0.3, shape=DIMENSION - 1)
    ),
}
NORMAL = rel.Normal(0.0, 1.0, **TEN)
LOGNORMAL = rel.LogNormal(log_mean=0.0, log_std=0.3, **TEN)
lognormal = quantiles_of(stats.lognorm(0.3))
# our inputs; their copula; the baseline's map
FAMILIES = {
    "Normal": (NORMAL, None, lambda u: u),
    "LogNormal": (LOGNORMAL, None, lognormal),
    "Uniform": (rel.Uniform(0.0, 1.0, **TEN), None, stats.uniform()),
    "Exponential": (rel.Exponential(rate=1.0, **TEN), None, stats.expon()),
    "Gumbel": (rel.Gumbel(loc=0.0, scale=1.0, **TEN), None, stats.gumbel_r()),
    "GumbelMin": (rel.GumbelMin(loc=0.0, scale=1.0, **TEN), None, stats.gumbel_l()),
    "Weibull": (rel.Weibull(concentration=2.0, scale=1.0, **TEN), None, stats.weibull_min(2)),
    "Frechet": (rel.Frechet(concentration=8.0, scale=1.0, **TEN), None, stats.invweibull(8)),
    "Gamma": (rel.Gamma(concentration=3.0, scale=1.0, **TEN), None, stats.gamma(3)),
    "Beta": (rel.Beta(alpha=2.0, beta=5.0, **TEN), None, stats.beta(2, 5)),
    "Truncated normal": (rel.Truncated(NORMAL, -1.0, 3.0), None, stats.truncnorm(-1, 3)),
    "Truncated Gumbel": (
        rel.Truncated(rel.Gumbel(loc=0.0, scale=1.0, **TEN), low=0.0),
        None,
        lambda u: stats.gumbel_r.isf(special.ndtr(-u) * stats.gumbel_r.sf(0)),
    ),
    "Triangular": (rel.Triangular(0.0, 0.3, 1.0, **TEN), None, stats.triang(0.3)),
    "StudentT": (rel.StudentT(8.0, **TEN), None, stats.t(8)),
    "GeneralisedExtremeValue": (
        rel.GeneralisedExtremeValue(xi=-0.1, loc=0.0, scale=1.0, **TEN),
        None,
        stats.genextreme(0.1),
    ),
    "GeneralisedPareto": (
        rel.GeneralisedPareto(xi=-0.1, loc=0.0, scale=1.0, **TEN),
        None,
        stats.genpareto(-0.1),
    ),
    "Shifted lognormal": (
        rel.LogNormal(log_mean=0.0, log_std=0.3, loc=1.0, **TEN),
        None,
        stats.lognorm(0.3, loc=1),
    ),
    "Maximum": (rel.Maximum(LOGNORMAL, 50), None, largest_of_fifty),
    "Mixture with a constant": (
        rel.Mixture([0.0, rel.LogNormal(log_mean=0.0, log_std=0.3)], [0.7, 0.3], **TEN),
        None,
        occasional_load,
    ),
    "Mixture of two laws": (
        rel.Mixture([rel.Normal(0.0, 1.0), rel.Normal(3.0, 0.5)], [0.8, 0.2], **TEN),
        None,
        two_peaks,
    ),
    "Conditional": (CHAIN, None, chain),
    "SciPy's gamma": (rel.from_scipy(stats.gamma(3), **TEN), None, stats.gamma(3)),
    "Gaussian copula": (LOGNORMAL, rel.GaussianCopula(MATRIX), lambda u: lognormal(u @ FACTOR.T)),
    "Student's t copula": (
        LOGNORMAL,
        rel.StudentTCopula(MATRIX, FREEDOM),
        lambda u: lognormal(through_student(u)),
    ),
}


def limit_for(to_physical):
    """One that about 3e-5 of the sums exceed, by importance sampling along the diagonal."""
    shift = 3.5 / DIMENSION**0.5
    u = np.random.default_rng(0).standard_normal((20_000, DIMENSION)) + shift
    weights = np.exp(DIMENSION * shift**2 / 2 - shift * u.sum(-1)) / len(u)
    sums = to_physical(u).sum(-1)
    order = np.argsort(-sums)
    return float(sums[order][np.searchsorted(np.cumsum(weights[order]), 3e-5)])


def contenders(name):
    inputs, copula, law = FAMILIES[name]
    to_physical = quantiles_of(law) if hasattr(law, "ppf") else law
    limit = limit_for(to_physical)
    problem = rel.Problem(
        lambda x: limit - sum(part.sum() for part in jax.tree.leaves(x)), inputs, copula=copula
    )

    def ours(seed):
        result = rel.subset_simulation(jax.random.key(seed), problem, n_samples=N_SAMPLES)
        return float(np.exp(np.asarray(result.log_pf)))

    def baseline(seed):
        random = np.random.default_rng(seed)
        return numpy_baseline.subset_simulation(
            lambda u: limit - to_physical(u).sum(-1), DIMENSION, N_SAMPLES, random
        )

    return ours, baseline


def timed(run, seed):
    start = time.perf_counter()
    pf = run(seed)
    return time.perf_counter() - start, pf


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--turns", type=int, default=7)
    arguments = parser.parse_args()
    print(describe_machine())
    print_header(
        "Inputs", "Baseline, ms", "jaxrel, ms", "× baseline", "× normal inputs", "pf ratio"
    )
    normal, _ = contenders("Normal")
    normal(0)
    for name in arguments.families:
        field = (normal, *contenders(name))
        field[1](0)
        turns = [[timed(run, seed) for run in field] for seed in range(1, 1 + arguments.turns)]
        (plain, own, other), (_, own_pf, other_pf) = np.array(turns).T
        times = (f"{np.median(seconds) * 1e3:.1f}" for seconds in (other, own))
        ratios = (f"{np.median(ratio):.1f}" for ratio in (other / own, own / plain))
        print_row([name, *times, *ratios, f"{own_pf.mean() / other_pf.mean():.2f}"])
