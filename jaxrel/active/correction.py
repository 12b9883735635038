"""Correcting a surrogate's pf with true calls.

Dubourg, Sudret and Deheeger, in "Metamodel-based importance sampling for structural reliability
analysis", take the chance π = Φ(−μ/σ) that a point fails, and write pf as E[π] times a correction.
Here the correction is a difference,

    pf = E[π] + E[q] · mean of (1[g ≤ 0] − π) / q  at calls drawn from q·φ,

with q = √(π(1 − π)), which gives the least variance. Their q = π spends most calls deep in the
failure domain, where the answer is known. Either way, the estimate is unbiased however poor π is.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxrel.active.bounds import SAMPLING_SHARE
from jaxrel.active.candidates import Candidates, edge_of, sample_candidates
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.final_estimate import LARGEST_WEIGHT_VARIANCE, Estimate
from jaxrel.active.proposal import Mixture, proposals_around
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.results.surrogate import BAND
from jaxrel.surrogates.compiled import values_at
from jaxrel.surrogates.latent import LatentModel

FEWEST_CALLS = 30
"""Fewer say too little about their own scatter."""

# q takes σ to be this much larger, and adds this share of π, lest a wrong sign have a huge weight.
_WIDENING = 1.5
_DEFENSIVE_SHARE = 0.03
# The variance that the surrogate expects counts as this many calls, beside the calls' own.
_PRIOR_CALLS = 10
# Sets of weighted samples, for E[π] and E[q]. Fewer say little about their scatter.
_SETS = (6, 30)
_KEPT_OF_EACH_SET = 4000
# Of the target. If the sets' error is larger still, more calls would hardly lower the sum.
_LARGEST_SHARE = 0.85
# A surrogate that the calls move by more than this factor is not trusted to have shown all failure.
_LARGEST_FACTOR = 2.0


class Correction(NamedTuple):
    """The corrected pf."""

    estimate: Estimate
    factor: float  # over E[π]

    @property
    def is_sound(self) -> bool:
        return 1 / _LARGEST_FACTOR <= self.factor <= _LARGEST_FACTOR


class _Terms(NamedTuple):
    """π and q at each of some samples."""

    chance: np.ndarray
    density: np.ndarray

    @classmethod
    def at(cls, samples: Candidates) -> "_Terms":
        from scipy.special import ndtr

        scores = samples.mean / samples.std
        wide = ndtr(-scores / _WIDENING)
        density = np.sqrt(wide * ndtr(scores / _WIDENING)) + _DEFENSIVE_SHARE * wide
        return cls(ndtr(-scores), density + 1e-100)


def cov_of_one_call(samples: Candidates) -> float:
    """What the surrogate expects. n calls have this over √n."""
    weights = np.exp(samples.log_weights - samples.log_weights.max())
    chance, density = _Terms.at(samples)
    variance = (weights @ density) * (weights @ (chance * (1 - chance) / density))
    return math.sqrt(variance) / max(float(weights @ chance), 1e-300)


def calls_needed(cov_of_one: float, target_cov: float, share: float = SAMPLING_SHARE) -> float:
    """For `target_cov`, of which sampling the surrogate has this `share`."""
    return max((min(cov_of_one, 1e100) / target_cov) ** 2 / (1 - share**2), FEWEST_CALLS)


def correct(
    design: ExperimentalDesign,
    plan: LevelPlan,
    model: LatentModel,
    target_cov: float,
    least_std: float = 0.0,
) -> Correction:
    """Call g until `target_cov` is met or the budget is spent.

    `least_std` is latent, for a model that may be falsely sure.
    """
    pool, log_totals = _pool(design, plan, model, target_cov, least_std)
    totals = np.exp(log_totals - (log_unit := log_totals[:, 0].max()))
    expected, mass = totals.mean(axis=0)
    terms = np.zeros(0)
    prior_variance = (cov_of_one_call(pool) * expected / mass) ** 2
    pool = pool._replace(log_weights=pool.log_weights + np.log(_Terms.at(pool).density))
    # In order of their scores, so that systematic draws are stratified by them.
    pool = pool.rows(np.argsort(pool.mean / pool.std))

    def variance_of_sets(mean: float) -> float:
        return float(np.var(totals @ [1, mean], ddof=1)) / len(totals)

    mean = 0.0
    variance = prior_variance
    pf = expected
    while design.can_call:
        share = min(math.sqrt(variance_of_sets(mean)) / (pf * target_cov), _LARGEST_SHARE)
        n_missing = calls_needed(mass * math.sqrt(variance) / pf, target_cov, share) - len(terms)
        if n_missing <= 0:
            break
        # The need is judged anew before the calls have doubled.
        size = min(max(n_missing, 0.1 * len(terms)), max(len(terms), FEWEST_CALLS))
        n_before = design.n_calls
        terms = np.append(terms, _terms_of_calls(design, pool, math.ceil(size)))
        if len(terms):
            mean = terms.mean()
            squares = np.sum((terms - mean) ** 2) + _PRIOR_CALLS * prior_variance
            variance = squares / (len(terms) - 1 + _PRIOR_CALLS)
            pf = max(expected + mass * mean, expected / 100)
        if design.n_calls == n_before:  # The pool holds nothing new.
            break

    of_calls = mass**2 * variance / max(len(terms), 1)
    of_sets = variance_of_sets(mean)
    freedom = (of_calls + of_sets) ** 2 / (
        of_calls**2 / (len(terms) + _PRIOR_CALLS) + of_sets**2 / (len(totals) - 1) + 1e-300
    )
    log_pf = min(math.log(pf) + log_unit, 0)
    cov = math.sqrt(of_calls + of_sets) / pf
    return Correction(Estimate(log_pf, cov, max(freedom, 1)), pf / expected)


def _terms_of_calls(design: ExperimentalDesign, pool: Candidates, size: int) -> np.ndarray:
    drawn = pool.resampled(design.random, size)
    # Shuffled, so that those which the budget allows are a fair sample too.
    drawn = drawn.rows(design.random.permutation(size))
    values = design.evaluate(drawn.points)
    chance, density = _Terms.at(drawn)
    return (((values <= 0) - chance) / density)[~np.isnan(values)]


def _pool(
    design: ExperimentalDesign,
    plan: LevelPlan,
    model: LatentModel,
    target_cov: float,
    least_std: float,
) -> tuple[Candidates, np.ndarray]:
    """Weighted samples of all that q reaches, and (sets, 2): the logs of E[π] and E[q] by each."""
    from scipy.special import logsumexp

    random = design.random
    predictor = model.latent_predictor

    def widened(samples: Candidates) -> Candidates:
        return samples._replace(std=np.hypot(samples.std, least_std))

    def by_subsets() -> Candidates:
        toward = edge_of(predictor, -BAND, -BAND * least_std)
        return widened(sample_candidates(plan, random, design.dimension, predictor, toward=toward))

    def log_worth(samples: Candidates) -> np.ndarray:
        return samples.log_weights + np.log(np.sum(_Terms.at(samples), axis=0))

    def by_mixture(mixture: Mixture) -> Candidates:
        points, log_weights = mixture.sample(random, plan.n_samples)
        return widened(Candidates(points, log_weights, *model.latent(points)))

    def is_sound(mixture: Mixture) -> bool:
        trial = log_worth(by_mixture(mixture))
        variance = len(trial) * math.exp(logsumexp(2 * trial) - 2 * logsumexp(trial)) - 1
        reaches_all = logsumexp(trial) > logsumexp(pilot.log_weights) - math.log(1.5)
        return bool(reaches_all and variance < LARGEST_WEIGHT_VARIANCE)

    pilot = by_subsets()
    pilot = pilot._replace(log_weights=log_worth(pilot))
    proposals = proposals_around(random, pilot, partial(values_at, model.latent_mean_function))
    mixture = next(filter(is_sound, proposals), None)

    sets = list[Candidates]()
    log_totals = list[np.ndarray]()
    while len(sets) < _SETS[1]:
        samples = by_mixture(mixture) if mixture else by_subsets()
        with np.errstate(divide="ignore"):
            log_totals.append(logsumexp(samples.log_weights + np.log(_Terms.at(samples)), axis=1))
        sets.append(samples.sampled(random, log_worth(samples), _KEPT_OF_EACH_SET))
        logs = np.array(log_totals)[:, 0]
        if len(sets) >= _SETS[0] and logs.std() < SAMPLING_SHARE * target_cov * len(sets) ** 0.5:
            break
    return Candidates(*map(np.concatenate, zip(*sets, strict=True))), np.array(log_totals)
