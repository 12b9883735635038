"""One level of sequential importance sampling: move, reweight and resample.

It is one pass of the loop in Algorithm 3.1 of Ehre, Papaioannou, Sudret and Straub, "Sequential
active learning of low-dimensional model representations for reliability analysis".

A level's rows hold the chains' states step by step from the end, so burn-in comes last. The first
level's independent samples are grouped as if they were chains too, so that one compiled body serves
all levels.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.mcmc.adaptation import adapt_proposal_std
from jaxrel.mcmc.chains import Transition, sample_level
from jaxrel.methods.sis.plan import SisPlan
from jaxrel.methods.sis.smoothing import Density, Reweighting, reweight
from jaxrel.results.nan_ledger import NanLedger
from jaxrel_kernels import genealogy, mixture, moves
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moves import Evaluate, Points, Population
from jaxrel_kernels.noise import substream, uniform
from jaxrel_kernels.selection import resampled

_FIRST_SPREAD = 0.8  # The first density is nearly φ, where long steps are accepted.
# A proposal that is independent of the state must be wider than its target, or chains stick.
_MIXTURE_WIDENING = 1.2
# Weights are heavy if their variance rests on less than this share of the effective samples. For
# an indicator the share is 1, with the shift about 0.4, and for lognormal weights of CoV 1.5, 0.03.
_LEAST_SHARE_OF_VARIANCE = 1 / 8


class SisState(NamedTuple):
    """What passes from one level to the next. The documented attributes are public.

    Attributes:
        density: (1/σ, b) of the next density Φ((b − g)/σ)·φ(u); (inf, 0) once failure is reached.
        log_probability: the log of its normalising constant, which at the end is pf.
        seeds: (chains, dimension) standard normal points from that density.
        seed_values: g at the seeds.
        spread: the proposal spread for the next level.
    """

    n_levels: Array
    is_last: Array
    density: Density
    log_probability: Array
    seeds: Array
    seed_values: Array
    spread: Array
    seed_components: Array
    stalled: Array
    had_heavy_weights: Array
    proposal: mixture.Mixture | None
    # (max_levels, 4): σ, b, the acceptance rate and the effective number of families
    history: Array
    families: genealogy.Genealogy
    log_variance: Array
    least_variance: Array  # what independent samples would have
    freedom: Array
    nan_ledger: NanLedger


def before_first_level(plan: SisPlan, dimension: int, n_components: int) -> tuple[SisState, Array]:
    """The state in which nothing has been sampled, and storage for a level's points."""
    dtype = jnp.result_type(float)
    zero = jnp.zeros((), dtype)
    proposal = mixture.standard(plan.n_components, dimension, dtype) if plan.n_components else None
    state = SisState(
        n_levels=jnp.int32(0),
        is_last=jnp.bool_(False),
        density=Density(zero, jnp.zeros((), dtype)),
        log_probability=zero + math.log(0.5),  # At σ = ∞ the smooth indicator is ½.
        seeds=jnp.zeros((plan.n_chains, dimension), dtype),
        seed_values=jnp.zeros(plan.n_chains, dtype),
        spread=zero + _FIRST_SPREAD,
        seed_components=jnp.zeros((plan.n_chains, n_components), bool),
        stalled=jnp.bool_(False),
        had_heavy_weights=jnp.bool_(False),
        proposal=proposal,
        history=jnp.full((plan.max_levels, 4), jnp.nan, dtype),
        families=genealogy.founders(plan.n_chains, dtype),
        log_variance=jnp.zeros((), dtype),
        least_variance=jnp.zeros((), dtype),
        freedom=zero + 1,
        nan_ledger=NanLedger.empty(),
    )
    return state, jnp.zeros((plan.n_rows, dimension), dtype)


def next_level(
    plan: SisPlan,
    evaluate: Evaluate,
    stream: Array,
    state: SisState,
    level: Array,
    storage: Array,
    *,
    skips: bool = False,
) -> tuple[SisState, Population]:
    """Sample level number `level`, counting from 0. Its samples are the population's first rows.

    If it `skips`, samples whose value is +inf do not count.
    """
    population = _moved(plan, evaluate, stream, state, level, storage)
    is_first = level == 0
    values = population.values[: plan.n_samples]
    step = reweight(values, state.density, plan.weight_cov, plan.shift)
    log_probability = _next_log_probability(state, step, values, skips=skips)
    rows, parents, shares = _resampled(plan, stream, step.weights)
    seeds = population.at(rows)

    families, error = genealogy.select(state.families, shares, parents, jnp.bool_(True))
    least_variance = state.least_variance + step.cov**2 / plan.n_samples
    acceptance = _acceptance_rate(plan, population, is_first)
    depth_ratio = state.log_probability / log_probability
    adapted = adapt_proposal_std(state.spread, acceptance, acceptance, depth_ratio)
    smoothing = 1 / step.density.sharpness
    record = jnp.stack([smoothing, step.density.shift, acceptance, error.n_families])
    after = SisState(
        n_levels=level + 1,
        is_last=step.reached | step.stalled | (level + 1 >= plan.max_levels),
        density=step.density,
        log_probability=log_probability,
        seeds=seeds.points,
        seed_values=seeds.values,
        spread=jnp.where(is_first, state.spread, adapted),
        seed_components=seeds.failed_components,
        stalled=step.stalled,
        had_heavy_weights=state.had_heavy_weights | _are_heavy(plan, step.weights),
        proposal=_fitted_mixture(plan, population, step.weights),
        history=lax.dynamic_update_index_in_dim(state.history, record, level, 0),
        families=families,
        log_variance=jnp.maximum(jnp.where(is_first, 0, error.log_variance), least_variance),
        least_variance=least_variance,
        freedom=error.freedom,
        nan_ledger=state.nan_ledger,
    )
    return after, population


def _next_log_probability(
    state: SisState, step: Reweighting, values: Array, *, skips: bool
) -> Array:
    """pᵢ = pᵢ₋₁ · sᵢ, where the ratio sᵢ is the mean weight: (3.5) and (3.6)."""
    log_ratio = step.log_ratio
    if skips:
        counted_share = jnp.mean(values < jnp.inf, dtype=values.dtype)
        log_ratio -= jnp.where(step.stalled, 0, jnp.log(counted_share))
    return jnp.minimum(state.log_probability + log_ratio, 0)


def _are_heavy(plan: SisPlan, weights: Array) -> Array:
    """Whether the next density's mass may lie where no sample has been, as the shift prevents."""
    if plan.shift:
        return jnp.bool_(False)
    relative = weights / weights.max()
    total, squares, fourths = sums(relative, relative**2, relative**4)
    return squares**2 / fourths < _LEAST_SHARE_OF_VARIANCE * total**2 / squares


def _resampled(plan: SisPlan, stream: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The rows of the next seeds, and their chains; and each chain's share, (2, chains).

    The shares are of the samples and of the weight.
    """
    # Chain by chain, so that each chain gets as near its due of seeds as whole numbers allow.
    by_chain = weights.reshape(plan.chain_length, plan.n_chains).T
    picks = resampled(by_chain.ravel(), plan.n_chains, uniform(substream(stream, -1, 1), (1,)))
    chains, steps = jnp.divmod(picks, plan.chain_length)
    even = jnp.full(plan.n_chains, 1 / plan.n_chains, weights.dtype)
    return steps * plan.n_chains + chains, chains, jnp.stack([even, by_chain.sum(axis=1)])


def _acceptance_rate(plan: SisPlan, population: Population, is_first: Array) -> Array:
    dtype = population.values.dtype
    n_moved = jnp.sum(population.is_new, dtype=jnp.int32)
    n_tried = jnp.where(is_first, plan.n_samples, plan.n_rows).astype(jnp.int32)
    return n_moved.astype(dtype) / n_tried.astype(dtype)


def _fitted_mixture(
    plan: SisPlan, population: Population, weights: Array
) -> mixture.Mixture | None:
    """The next level's independent proposal, if it is to have one."""
    if not plan.n_components:
        return None
    points = population.points[: plan.n_samples]
    n_effective = 1 / jnp.sum(weights**2)
    return mixture.fit(points, weights, plan.n_components, n_effective).widened(_MIXTURE_WIDENING)


def _moved(
    plan: SisPlan, evaluate: Evaluate, stream: Array, state: SisState, level: Array, storage: Array
) -> Population:
    """Metropolis–Hastings chains from the seeds, which leave the density of (3.7) invariant."""
    seeds = Points(state.seeds, state.seed_values, state.seed_components)
    fitted = state.proposal

    def from_mixture(stream: Array, points: Array, _: Array) -> Array:
        assert fitted is not None
        return mixture.sample(fitted, stream, len(points))

    def log_target(at: Points) -> Array:
        """Over the density that the proposal leaves unchanged."""
        smooth = state.density.log_indicator(at.values)
        if fitted is None:
            return smooth
        return smooth - jnp.sum(at.points**2, axis=1) / 2 - mixture.log_density(fitted, at.points)

    def accepts(stream: Array, current: Points, candidates: Points) -> Array:
        chance = jnp.log(uniform(stream, current.values.shape)).astype(current.values.dtype)
        return chance < log_target(candidates) - log_target(current)

    propose = moves.conditional_sampling if fitted is None else from_mixture
    empty = moves.beginning_with(Points(*(table[:0] for table in seeds)), storage)
    transition = Transition(propose, state.spread, accepts)
    return sample_level(
        plan.layout, transition, evaluate, stream, empty, seeds, is_first=level == 0
    )
