"""One level of sequential importance sampling: move, reweight and resample.

A level's rows hold the chains' states step by step from the end, so burn-in comes last. The first
level's independent samples are grouped as if they were chains too, so that one compiled body serves
all levels.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.methods.sis.plan import Plan
from jaxrel.methods.sis.smoothing import Density, reweight
from jaxrel.results.nan_ledger import NanLedger
from jaxrel_kernels import genealogy, mixture, moves
from jaxrel_kernels.adaptation import next_spread
from jaxrel_kernels.counting import Count
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moves import Evaluate, Points, Population
from jaxrel_kernels.noise import substream, uniform
from jaxrel_kernels.selection import resampled

_FIRST_SPREAD = 0.8
# A proposal that is independent of the state must be wider than its target, or chains stick.
_MIXTURE_WIDENING = 1.2


class SisState(NamedTuple):
    """What passes from one level to the next. The documented attributes are public.

    Attributes:
        n_steps: the number of levels sampled.
        done: whether the run has ended.
        density: (1/σ, b) of the next density Φ((b − g)/σ)·φ(u); (inf, 0) once failure is reached.
        log_probability: the log of its normalising constant, which at the end is pf.
        seeds: (chains, dimension) standard normal points from that density.
        seed_values: g at the seeds.
        spread: the proposal spread for the next level.
    """

    n_steps: Array
    done: Array
    density: Density
    log_probability: Array
    seeds: Array
    seed_values: Array
    spread: Array
    seed_marks: Array
    stalled: Array
    proposal: mixture.Mixture | None
    history: (
        Array  # (max_levels, 4): σ, b, the acceptance rate and the effective number of families
    )
    families: genealogy.Genealogy
    log_variance: Array
    least_variance: Array  # what independent samples would have
    freedom: Array
    calls: Count
    nans: Count
    nan_ledger: NanLedger


def before_first_level(plan: Plan, dimension: int, n_marks: int) -> tuple[SisState, Array]:
    """The state in which nothing has been sampled, and storage for a level's points."""
    dtype = jnp.result_type(float)
    zero = jnp.zeros((), dtype)
    state = SisState(
        n_steps=jnp.int32(0),
        done=jnp.bool_(False),
        density=Density(zero, jnp.zeros((), dtype)),
        log_probability=zero + math.log(0.5),
        seeds=jnp.zeros((plan.n_chains, dimension), dtype),
        seed_values=jnp.zeros(plan.n_chains, dtype),
        spread=zero + _FIRST_SPREAD,
        seed_marks=jnp.zeros((plan.n_chains, n_marks), bool),
        stalled=jnp.bool_(False),
        proposal=mixture.standard(plan.n_components, dimension, dtype)
        if plan.n_components
        else None,
        history=jnp.full((plan.max_levels, 4), jnp.nan, dtype),
        families=genealogy.founders(plan.n_chains, dtype),
        log_variance=jnp.zeros((), dtype),
        least_variance=jnp.zeros((), dtype),
        freedom=zero + 1,
        calls=Count.zero(),
        nans=Count.zero(),
        nan_ledger=NanLedger.empty(),
    )
    return state, jnp.zeros((plan.n_rows, dimension), dtype)


def next_level(
    plan: Plan,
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
    population, is_first = _filled(plan, evaluate, stream, state, level, storage), level == 0
    values, dtype = population.values[: plan.n_samples], population.values.dtype
    step = reweight(values, state.density, plan.weight_cov, plan.shift)

    # Chain by chain, so that each chain gets as near its due of seeds as whole numbers allow.
    by_chain = step.weights.reshape(plan.chain_length, plan.n_chains).T
    picks = resampled(by_chain.ravel(), plan.n_chains, uniform(substream(stream, -1, 1), (1,)))
    parents, steps = jnp.divmod(picks, plan.chain_length)
    seeds = population.at(steps * plan.n_chains + parents)

    shares = jnp.stack([jnp.full(plan.n_chains, 1 / plan.n_chains, dtype), by_chain.sum(axis=1)])
    families, estimate = genealogy.select(state.families, shares, parents, jnp.bool_(True))
    n_moved, n_nan, n_free = sums(population.is_new, population.saw_nan, population.was_free)
    n_tried = jnp.where(is_first, plan.n_samples, plan.n_rows).astype(jnp.int32)
    acceptance = n_moved.astype(dtype) / n_tried.astype(dtype)
    log_ratio = step.log_ratio
    if skips:
        log_ratio -= jnp.where(step.stalled, 0, jnp.log(jnp.mean(values < jnp.inf, dtype=dtype)))
    log_probability = jnp.minimum(state.log_probability + log_ratio, 0)
    adapted = next_spread(
        state.spread, acceptance, acceptance, state.log_probability / log_probability
    )

    proposal = None
    if plan.n_components:
        points, n_effective = population.points[: plan.n_samples], 1 / jnp.sum(step.weights**2)
        proposal = mixture.fit(points, step.weights, plan.n_components, n_effective)
        proposal = proposal.widened(_MIXTURE_WIDENING)
    record = jnp.stack(
        [1 / step.density.sharpness, step.density.shift, acceptance, estimate.n_families]
    )
    least_variance = state.least_variance + step.cov**2 / plan.n_samples
    return SisState(
        n_steps=level + 1,
        done=step.reached | step.stalled | (level + 1 >= plan.max_levels),
        density=step.density,
        log_probability=log_probability,
        seeds=seeds.points,
        seed_values=seeds.values,
        spread=jnp.where(is_first, state.spread, adapted),
        seed_marks=seeds.marks,
        stalled=step.stalled,
        proposal=proposal,
        history=lax.dynamic_update_index_in_dim(state.history, record, level, 0),
        families=families,
        log_variance=jnp.maximum(jnp.where(is_first, 0, estimate.log_variance), least_variance),
        least_variance=least_variance,
        freedom=estimate.freedom,
        calls=state.calls.plus(n_tried - n_free),
        nans=state.nans.plus(n_nan),
        nan_ledger=state.nan_ledger,
    ), population


def _filled(
    plan: Plan, evaluate: Evaluate, stream: Array, state: SisState, level: Array, storage: Array
) -> Population:
    seeds, fitted = Points(state.seeds, state.seed_values, state.seed_marks), state.proposal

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

    population = moves.fill_independently(
        moves.beginning_with(Points(*(x[:0] for x in seeds)), storage),
        stream,
        evaluate,
        when=level == 0,
        n_points=plan.n_samples,
        block_size=plan.samples_at_once,
    )
    return moves.fill_by_chains(
        population,
        stream,
        evaluate,
        moves.conditional_sampling if fitted is None else from_mixture,
        accepts,
        when=level > 0,
        spread=state.spread,
        starts=seeds,
        first_row=0,
        n_steps=plan.burn_in + plan.chain_length,
        block_size=plan.chains_at_once,
        backward=True,
    )
