"""The state of subset simulation, and the two ways to fill a level: independently, or by chains.

Only seeds are carried from level to level, so memory does not grow with the number of levels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.methods.sampler import Samples
from jaxrel.methods.subset.plan import Plan
from jaxrel.methods.subset.threshold import Cut, cut_level, shares_of
from jaxrel.model.problem import Model
from jaxrel.results.curve import measure_knots
from jaxrel.results.subset import LevelRecord
from jaxrel_kernels import genealogy
from jaxrel_kernels.adaptation import next_spread
from jaxrel_kernels.counting import Count
from jaxrel_kernels.fusion import computed_once
from jaxrel_kernels.moves import Chains, run_chains
from jaxrel_kernels.noise import standard_normal, subkey, uniform
from jaxrel_kernels.selection import evenly_spaced, positions_of_true, take

# The first level is drawn in parts, so that g's temporaries are no larger than in later levels.
_FIRST_LEVEL_PARTS = 10


class SubsetState(NamedTuple):
    """What passes from one level to the next. The first five fields are public.

    Attributes:
        n_steps: the number of levels sampled.
        done: whether the run has ended.
        seeds: (p0·n_samples, dimension) standard normal points with g ≤ `threshold`.
        seed_values: g at the seeds.
        spread: the proposal spread for the next level.
    """

    n_steps: Array
    done: Array
    seeds: Array
    seed_values: Array
    spread: Array
    last: LevelRecord
    history: LevelRecord
    families: genealogy.Genealogy
    fewest_families: Array
    stalled: Array
    calls: Count
    nans: Count

    @property
    def threshold(self) -> Array:
        """The latest threshold on g."""
        return self.last.threshold

    @property
    def log_probability(self) -> Array:
        """The estimate of log P(g ≤ threshold)."""
        return self.last.log_probability


def first_level(plan: Plan, model: Model, key: Array) -> tuple[SubsetState, Samples]:
    """Plain Monte Carlo, and the first cut."""
    dtype = jnp.result_type(float)
    keys = subkey(key, jnp.arange(_FIRST_LEVEL_PARTS + 2))
    samples, n_nan = _independent_samples(model, keys[:-1], plan.n_samples)
    cut = cut_level(plan, samples.values, jnp.ones(plan.n_samples, bool))
    ranks = evenly_spaced(cut.n_survivors, plan.n_seeds, uniform(keys[-1], ()))
    picked = positions_of_true(cut.survives, ranks)
    families = genealogy.found(ranks, cut.n_survivors, plan.n_samples, dtype)

    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    record = _record(plan, samples.values, cut, families, zero, zero, one, one)
    blank = jax.tree.map(lambda x: jnp.full((plan.max_levels, *x.shape), jnp.nan, dtype), record)
    state = SubsetState(
        n_steps=jnp.int32(1),
        done=_ends(plan, cut, 1),
        seeds=take(samples.points, picked),
        seed_values=take(samples.values, picked),
        spread=jnp.asarray(plan.spread, dtype),
        last=record,
        history=_written(blank, 0, record),
        families=families,
        fewest_families=cut.n_survivors.astype(dtype),
        stalled=cut.stalled,
        calls=Count.zero().plus(plan.n_samples),
        nans=Count.zero().plus(n_nan),
    )
    return state, samples


def next_level(
    plan: Plan, model: Model, key: Array, state: SubsetState
) -> tuple[SubsetState, Samples]:
    """Grow chains from the seeds, and cut again."""
    keys = subkey(key, jnp.arange(plan.n_chain_steps + 1))
    start_offset, seed_offset = uniform(keys[-1], (2,))
    started_by = evenly_spaced(plan.n_seeds, plan.n_chains, start_offset)
    starts = _of_starts(plan, state.seeds, started_by), _of_starts(plan, state.seed_values, started_by)
    chains = run_chains(keys[:-1], plan.propose, state.spread, model.evaluate, starts, state.threshold)

    # The level's samples are the kept seeds, then the chains' states step by step.
    kept, grown = state.seeds[: plan.n_kept], chains.points.reshape(plan.n_new, -1)
    values = jnp.concatenate([state.seed_values[: plan.n_kept], chains.values.ravel()])
    is_new = jnp.concatenate([jnp.zeros(plan.n_kept, bool), chains.moved.ravel()])
    cut = cut_level(plan, values, is_new)
    picked = positions_of_true(cut.survives, evenly_spaced(cut.n_survivors, plan.n_seeds, seed_offset))
    was_kept, in_chains = picked < plan.n_kept, jnp.maximum(picked - plan.n_kept, 0)
    parents = jnp.where(was_kept, picked, take(started_by, lax.rem(in_chains, jnp.int32(plan.n_chains))))
    seeds = take(grown, in_chains)
    if plan.reuse_seeds:
        seeds = jnp.where(was_kept[:, None], take(kept, parents), seeds)

    sizes = _per_seed(plan, jnp.ones(len(values), bool), started_by)
    survivors = _per_seed(plan, cut.survives, started_by)
    families = genealogy.open_epoch(state.families, state.n_steps % plan.levels_per_epoch == 0)
    families, n_families = genealogy.select(families, sizes, survivors, parents)

    acceptance = chains.moved.sum(dtype=jnp.int32).astype(values.dtype) / plan.n_new
    gamma = _correlation_factor(sizes, survivors, cut, values.dtype)
    record = _record(plan, values, cut, families, state.log_probability, gamma, acceptance, state.spread)
    spread = state.spread
    if plan.adaptive:
        preview = _acceptance_within(cut.threshold, starts[1], chains)
        spread = next_spread(spread, acceptance, preview, state.log_probability / record.log_probability)

    new_state = SubsetState(
        n_steps=state.n_steps + 1,
        done=_ends(plan, cut, state.n_steps + 1),
        seeds=seeds,
        seed_values=take(values, picked),
        spread=spread,
        last=record,
        history=_written(state.history, state.n_steps, record),
        families=families,
        fewest_families=jnp.minimum(state.fewest_families, n_families),
        stalled=cut.stalled,
        calls=state.calls.plus(plan.n_new),
        nans=state.nans.plus(chains.n_nan.sum(dtype=jnp.int32)),
    )
    return new_state, Samples(jnp.concatenate([kept, grown]), values)


def _independent_samples(model: Model, keys: Array, n_samples: int) -> tuple[Samples, Array]:
    def draw(key: Array, size: int) -> tuple[Samples, Array]:
        shape = (size, model.dimension)
        points = computed_once(lambda: standard_normal(key, shape, jnp.result_type(float)))
        values, n_nan = model.evaluate(points)
        return Samples(points, values), n_nan

    n_parts = min(len(keys) - 1, n_samples)
    size, remainder = divmod(n_samples, n_parts)
    parts, n_nan = lax.map(lambda key: draw(key, size), keys[:n_parts])
    samples = jax.tree.map(lambda x: x.reshape(n_parts * size, *x.shape[2:]), parts)
    if not remainder:
        return samples, n_nan.sum(dtype=jnp.int32)
    rest, more_nan = draw(keys[-1], remainder)
    joined = jax.tree.map(lambda *x: jnp.concatenate(x), samples, rest)
    return joined, n_nan.sum(dtype=jnp.int32) + more_nan


def _of_starts(plan: Plan, of_seeds: Array, started_by: Array) -> Array:
    return of_seeds if plan.n_chains == plan.n_seeds else take(of_seeds, started_by)


def _per_seed(plan: Plan, marked: Array, started_by: Array) -> Array:
    """How many of the `marked` samples stem from each seed."""
    counts = marked[plan.n_kept :].reshape(-1, plan.n_chains).sum(axis=0, dtype=jnp.int32)
    if plan.n_chains != plan.n_seeds:
        counts = jnp.zeros(plan.n_seeds, jnp.int32).at[started_by].add(counts)
    return counts + marked[: plan.n_kept].astype(jnp.int32) if plan.reuse_seeds else counts


def _correlation_factor(sizes: Array, survivors: Array, cut: Cut, dtype: jnp.dtype) -> Array:
    """Au and Beck's γ: by how much the chains' counts scatter more than binomial ones."""
    n_survivors = cut.n_survivors.astype(dtype)
    share = n_survivors / len(cut.survives)
    scatter = jnp.sum((survivors.astype(dtype) - share * sizes.astype(dtype)) ** 2)
    binomial = n_survivors * (1 - share)
    return jnp.where(cut.n_survivors < len(cut.survives), jnp.maximum(scatter / binomial - 1, 0), 0)


def _acceptance_within(threshold: Array, start_values: Array, chains: Chains) -> Array:
    """The acceptance rate that the chains would have had in the region g ≤ `threshold`."""
    was_inside = jnp.concatenate([start_values[None], chains.values[:-1]]) <= threshold
    stayed = was_inside & chains.moved & (chains.values <= threshold)
    accepted, tried = (x.sum(dtype=jnp.int32).astype(threshold.dtype) for x in (stayed, was_inside))
    return (accepted + 0.5) / (tried + 1)


def _record(
    plan: Plan,
    values: Array,
    cut: Cut,
    families: genealogy.Genealogy,
    log_probability_before: Array,
    correlation_factor: Array,
    acceptance_rate: Array,
    spread: Array,
) -> LevelRecord:
    nominal_share, share = shares_of(plan, cut, correlation_factor)
    everything = cut.n_survivors == len(values)  # n/n need not round to 1.
    return LevelRecord(
        threshold=cut.threshold,
        log_probability=log_probability_before + jnp.where(everything, 0, jnp.log(share)),
        log_variance=genealogy.log_variance(families)[0],
        nominal_share=nominal_share,
        n_samples=jnp.asarray(len(values), values.dtype),
        acceptance_rate=acceptance_rate,
        correlation_factor=correlation_factor,
        spread=spread,
        knots=measure_knots(values),
    )


def _written(history: LevelRecord, level: Array | int, record: LevelRecord) -> LevelRecord:
    return jax.tree.map(
        lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, level, 0), history, record
    )


def _ends(plan: Plan, cut: Cut, n_levels: Array | int) -> Array:
    return (cut.threshold <= 0) | cut.stalled | (n_levels >= plan.max_levels)
