"""One level of subset simulation: fill it, cut it, and pass on seeds.

With Fᵢ = {g ≤ bᵢ}, pf = P(F₁) · Π P(Fᵢ | Fᵢ₋₁), and each level estimates one factor. It is one pass
of the loop in Algorithm 1 of Blandfort, "Subset Simulation and Interpolation" ("the thesis").

Only seeds are carried, so memory does not grow with the number of levels. A level holds the
kept seeds, then the chains' states step by step. The first level's independent samples are
grouped as if they had that layout too, so that one compiled body serves all levels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.mcmc.adaptation import adapt_proposal_std
from jaxrel.mcmc.chains import Transition, sample_level
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.mcmc.proposals import LimitStateFunction
from jaxrel.mcmc.threshold import Threshold, shares_of
from jaxrel.results.curve import measure_knots
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.runtime import nans
from jaxrel.runtime.model import Model, record
from jaxrel_kernels import genealogy, moves
from jaxrel_kernels.fusion import computed_once, sums
from jaxrel_kernels.moves import Evaluate, Points, Population
from jaxrel_kernels.noise import substream, uniform
from jaxrel_kernels.selection import evenly_spaced, positions_of_true, take


class SubsetState(NamedTuple):
    """What passes from one level to the next. The documented attributes are public.

    Attributes:
        threshold: the latest threshold on g.
        log_probability: the estimate of log P(g ≤ threshold).
        seeds: (p0·n_samples, dimension) standard normal points with g ≤ `threshold`.
        seed_values: g at the seeds.
        spread: the proposal spread for the next level.
    """

    n_levels: Array
    is_last: Array
    threshold: Array
    log_probability: Array
    seeds: Array
    seed_values: Array
    spread: Array
    seed_components: Array  # which components fail at each seed
    history: Array  # one packed LevelRecord a row
    families: genealogy.Genealogy
    nan_ledger: NanLedger


class Filled(NamedTuple):
    """A level's samples, the seed that started each chain, and a uniform for drawing new seeds."""

    population: Population
    started_by: Array
    seed_offset: Array


def before_first_level(plan: LevelPlan, dimension: int, n_components: int) -> SubsetState:
    """The state in which nothing has been sampled."""
    dtype = jnp.result_type(float)
    return SubsetState(
        n_levels=jnp.int32(0),
        is_last=jnp.bool_(False),
        threshold=jnp.asarray(jnp.inf, dtype),
        log_probability=jnp.zeros((), dtype),
        seeds=jnp.zeros((plan.n_seeds, dimension), dtype),
        seed_values=jnp.zeros(plan.n_seeds, dtype),
        spread=jnp.asarray(plan.spread, dtype),
        seed_components=jnp.zeros((plan.n_seeds, n_components), bool),
        history=jnp.full((plan.max_levels, LevelRecord.width()), jnp.nan, dtype),
        families=genealogy.founders(plan.n_seeds, dtype),
        nan_ledger=NanLedger.empty(),
    )


def close_and_count(
    plan: LevelPlan, model: Model, state: SubsetState, level: Array, filled: Filled, cut: Threshold
) -> SubsetState:
    """`close_level`, with the level's calls recorded and its NaNs entered in the ledger."""
    n_calls = record_level(plan, model, level, cut)
    closed = close_level(plan, state, level, filled, cut, skips=model.on_nan == "skip")
    ledger = nans.after_level(
        state.nan_ledger,
        model,
        filled.population,
        (cut.n_nan, n_calls),
        log_probability=state.log_probability,
        is_first=level == 0,
        is_last=closed.is_last,
    )
    return closed._replace(nan_ledger=ledger)


def record_level(plan: LevelPlan, model: Model, level: Array, cut: Threshold) -> Array:
    """Count the calls that filled a level, and return how many were for its samples."""
    n_calls = n_tried_in(plan, level) - cut.n_free
    in_proposals = jnp.where(level == 0, 0, plan.n_new * plan.kernel.calls_in_proposal)
    record(model, n_calls + in_proposals.astype(jnp.int32), cut.n_nan)
    return n_calls


def n_tried_in(plan: LevelPlan, level: Array) -> Array:
    """How many points g is asked for in that level."""
    return jnp.where(level == 0, plan.n_samples, plan.n_new).astype(jnp.int32)


def close_level(
    plan: LevelPlan,
    state: SubsetState,
    level: Array,
    filled: Filled,
    cut: Threshold,
    *,
    skips: bool = False,
) -> SubsetState:
    """Record the level, and draw the next seeds from the survivors of `cut`.

    If it `skips`, samples whose value is +inf do not count.
    """
    population = filled.population
    dtype = state.threshold.dtype
    is_first = level == 0
    is_counted, size = _counted_samples(plan, population.values, cut, is_first, skips=skips)
    picked, parents = _next_seeds(plan, filled, cut)

    # The error of the level's share comes from how unevenly the last seeds' offspring survive.
    totals = jnp.stack([size, cut.n_survivors.astype(dtype)])
    by_seed = _count_by_seed(plan, is_counted, cut, filled.started_by)
    shares = by_seed.astype(dtype) / totals[:, None]
    ends_epoch = lax.rem(level + 1, np.int32(plan.levels_per_epoch)) == 0
    families, error = genealogy.select(state.families, shares, parents, ends_epoch)
    gamma = jnp.where(is_first, 0, _correlation_factor(shares, *totals))

    nominal_share, share = shares_of(plan, cut, size, gamma)
    row = LevelRecord(
        threshold=cut.threshold,
        log_probability=state.log_probability + jnp.log(share),
        nominal_share=nominal_share,
        n_samples=size,
        acceptance_rate=cut.n_new.astype(dtype) / n_tried_in(plan, level).astype(dtype),
        correlation_factor=gamma,
        spread=jnp.where(is_first, 1, state.spread),
        log_variance=error.log_variance,
        freedom=error.freedom,
        n_families=error.n_families,
        knots=measure_knots(population.values[: plan.smaller_size], population.values),
    )
    seeds = population.at(picked)
    return SubsetState(
        n_levels=level + 1,
        is_last=(cut.threshold <= 0) | (share == 1) | (level + 1 >= plan.max_levels),
        threshold=cut.threshold,
        log_probability=row.log_probability,
        seeds=seeds.points,
        seed_values=seeds.values,
        seed_components=seeds.failed_components,
        spread=_next_spread(plan, state, population, row, is_first),
        history=lax.dynamic_update_index_in_dim(state.history, row.packed(), level, 0),
        families=families,
        nan_ledger=state.nan_ledger,
    )


def _counted_samples(
    plan: LevelPlan, values: Array, cut: Threshold, is_first: Array, *, skips: bool
) -> tuple[Array, Array]:
    """Which rows are samples of the level, and their number N. Unused rows are NaN."""
    dtype = cut.threshold.dtype
    if not skips:
        size = jnp.where(is_first, plan.n_samples, plan.n_kept + plan.n_new)
        return ~jnp.isnan(values), size.astype(dtype)
    is_counted = (values < jnp.inf) | cut.survives  # If all were skipped, the run stalls.
    return is_counted, is_counted.sum(dtype=dtype)


def _next_seeds(plan: LevelPlan, filled: Filled, cut: Threshold) -> tuple[Array, Array]:
    """The rows of p0·N survivors, by systematic sampling; and the seed that each stems from."""
    ranks = evenly_spaced(cut.n_survivors, plan.n_seeds, filled.seed_offset)
    rows = computed_once(lambda: positions_of_true(cut.survives, ranks))
    chains = lax.rem(jnp.maximum(rows - plan.n_kept, 0), np.int32(plan.n_chains))
    parents = jnp.where(rows < plan.n_kept, rows, _of_starts(plan, chains, filled.started_by))
    return rows, parents


def _next_spread(
    plan: LevelPlan, state: SubsetState, population: Population, row: LevelRecord, is_first: Array
) -> Array:
    """The first level has no chains to learn from."""
    if not plan.adaptive:
        return state.spread
    preview = _acceptance_within(plan, population, row.threshold)
    depth_ratio = state.log_probability / row.log_probability
    adapted = adapt_proposal_std(state.spread, row.acceptance_rate, preview, depth_ratio)
    return jnp.where(is_first, state.spread, adapted)


def fill_level(
    plan: LevelPlan,
    evaluate: Evaluate,
    stream: Array,
    state: SubsetState,
    is_first: Array | bool,
    storage: Array,
    g: LimitStateFunction | None = None,
) -> Filled:
    """The level's samples: independent if it `is_first`, and else from chains.

    `g` is for a kernel that asks for it.
    """
    starts, started_by, seed_offset = chain_starts(plan, stream, state)
    population = sample_level(
        plan.layout,
        transition_within(plan, state, g),
        evaluate,
        stream,
        moves.beginning_with(kept_seeds(plan, state), storage),
        starts,
        is_first=is_first,
    )
    return Filled(population, started_by, seed_offset)


def transition_within(
    plan: LevelPlan, state: SubsetState, g: LimitStateFunction | None = None
) -> Transition:
    """The step that leaves φ(u | g(u) ≤ threshold) invariant: propose, and stay if outside."""

    def is_inside(stream: Array, states: Points, candidates: Points) -> Array:
        return candidates.values <= state.threshold

    return Transition(plan.kernel.proposal(g, state.threshold), state.spread, is_inside)


def kept_seeds(plan: LevelPlan, state: SubsetState) -> Points:
    """Those that count among the next level's samples."""
    return Points(
        *(x[: plan.n_kept] for x in (state.seeds, state.seed_values, state.seed_components))
    )


def chain_starts(plan: LevelPlan, stream: Array, state: SubsetState) -> tuple[Points, Array, Array]:
    """Where the chains start, and the last two fields of `Filled`."""
    start_offset, seed_offset = uniform(substream(stream, -1, 1), (2,))
    started_by = evenly_spaced(plan.n_seeds, plan.n_chains, start_offset)
    starts = Points(state.seeds, state.seed_values, state.seed_components)
    if plan.n_chains != plan.n_seeds:
        starts = Points(*(take(x, started_by) for x in starts))
    return starts, started_by, seed_offset


def _of_starts(plan: LevelPlan, chain: Array, started_by: Array) -> Array:
    return chain if plan.n_chains == plan.n_seeds else take(started_by, chain)


def _count_by_seed(plan: LevelPlan, is_counted: Array, cut: Threshold, started_by: Array) -> Array:
    """(2, seeds): how many samples, and how many survivors, stem from each seed."""
    flags = jnp.stack([is_counted, cut.survives]).astype(jnp.int32)
    grown = flags[:, plan.n_kept :]
    grown = jnp.pad(grown, ((0, 0), (0, -grown.shape[1] % plan.n_chains)))
    counts = grown.reshape(2, -1, plan.n_chains).sum(axis=1, dtype=jnp.int32)
    if plan.n_chains != plan.n_seeds:
        counts = jnp.zeros((2, plan.n_seeds), jnp.int32).at[:, started_by].add(counts)
    return counts + flags[:, : plan.n_kept] if plan.reuse_seeds else counts


def _correlation_factor(shares: Array, size: Array, n_survivors: Array) -> Array:
    """Au and Beck's γ: by how much the chains' counts scatter more than binomial ones.

    A level is then worth N/(1 + γ) independent samples (the thesis, Assumption 3.1.16). It is taken
    from the scatter between chains, and not summed over their lags as there.
    """
    gain = shares[1] - shares[0]
    scatter, _ = sums(gain**2, gain)
    binomial = 1 / n_survivors - 1 / size
    ratio = scatter / binomial
    return jnp.where(n_survivors < size, jnp.maximum(ratio - 1, 0), 0)


def _acceptance_within(plan: LevelPlan, population: Population, threshold: Array) -> Array:
    """The acceptance rate that the chains would have had in the region g ≤ `threshold`."""
    end = plan.n_kept + plan.n_new
    before = slice(plan.n_kept, end - plan.n_chains)
    after = slice(plan.n_kept + plan.n_chains, end)
    was_inside = population.values[before] <= threshold
    stayed = was_inside & population.is_new[after] & (population.values[after] <= threshold)
    accepted, tried = (count.astype(threshold.dtype) for count in sums(stayed, was_inside))
    # Half a move each way keeps the rate defined, and off 0 and 1, when few were tried.
    return (accepted + 0.5) / (tried + 1)
