"""The levels of BUS: first toward the posterior, and from there toward failure.

Straub and Papaioannou accept u if a uniform variable lies below L(u)/c. With that variable
integrated out, a level's density is φ(u) · min(1, L(u)/c), and c rises as in Betz et al. so that
each level has the probability p0 in the last. The posterior is the limit c → ∞, which chains can
sample without any bound on L. Further levels are those of subset simulation within it.

Errors come from how the first level's samples share their descendants (Chan and Lai).
"""

from collections import OrderedDict
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.mcmc.level_method import MOST_IN_SMALL_JOB
from jaxrel.methods.updating.steps import Steps, affordable_slopes, slope_points
from jaxrel.model.batched import resolved
from jaxrel.model.limit_state import LimitState
from jaxrel.results.nan_ledger import NanLedger, rate_of
from jaxrel.results.status import Status, first_that_applies
from jaxrel.results.updated import UpdateResult
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model, record, uncounted
from jaxrel.runtime.rare_outcomes import Drawn
from jaxrel_kernels.counting import sums_by_label
from jaxrel_kernels.moves import Evaluation
from jaxrel_kernels.noise import standard_normal, substream, uniform, words_of
from jaxrel_kernels.rows import where_rows
from jaxrel_kernels.selection import resampled, take

# The posterior is in reach once its weights leave this share of the samples' worth.
_ENOUGH_EFFECTIVE = 0.3
_N_BISECTIONS = 40
_FEWEST_FAMILIES = 3.0


class Chains(NamedTuple):
    """The states of all chains. g is 0 until the posterior is reached."""

    points: Array
    log_likelihoods: Array
    values: Array
    failed_components: Array


class Counts(NamedTuple):
    """Of one step of all chains."""

    n_calls: Array
    n_nan: Array  # of g
    n_likelihoods: Array
    n_unknown: Array  # likelihoods that were NaN


class UpdateState(NamedTuple):
    """None of it is public."""

    n_levels: Array
    status: Array  # why it must stop, or OK
    is_last: Array
    seeds: Array
    families: Array  # the first level's sample that each seed descends from
    failed_components: Array
    steps: Steps
    log_bound: Array  # log c, which is +inf in the posterior
    threshold: Array
    log_evidence: Array
    log_pf: Array
    nan_ledger: NanLedger  # The posterior's own level is away from failure, and the latest is near.
    posterior_shares: Array  # of each family
    shares: Array
    posterior_points: Array
    n_likelihoods: Array


class Updating(Method[UpdateState, UpdateResult]):
    """The model's last column is the log likelihood, and `limit_state` combines the others."""

    unit: ClassVar[str] = "level"
    runs_in_pieces: ClassVar[bool] = False

    limit_state: LimitState
    has_black_box: bool  # among g's sources
    likelihood_source: int  # It is also g's only source if both are written on one model.
    n_chains: int
    chain_length: int
    max_levels: int
    max_calls: float

    @property
    def n_samples(self) -> int:
        return self.n_chains * self.chain_length

    def is_small(self) -> bool:
        """See `KnowsItsSize`."""
        return self.n_samples <= MOST_IN_SMALL_JOB

    def init(self, model: Model) -> UpdateState:
        nothing = jnp.full((), -jnp.inf)
        n_components = len(self.limit_state.component_names)
        return UpdateState(
            n_levels=jnp.int32(0),
            status=jnp.int32(Status.OK),
            is_last=jnp.bool_(False),
            seeds=jnp.zeros((self.n_chains, model.dimension)),
            families=jnp.zeros(self.n_chains, jnp.int32),
            failed_components=jnp.zeros((self.n_chains, n_components), bool),
            steps=Steps.plain(model.dimension, affordable_slopes(model.dimension, self.n_samples)),
            log_bound=nothing,
            threshold=-nothing,
            log_evidence=jnp.zeros(()),
            log_pf=jnp.zeros(()),
            nan_ledger=NanLedger.empty(),
            posterior_shares=jnp.zeros(self.n_samples),
            shares=jnp.zeros(self.n_samples),
            posterior_points=jnp.full((self.n_samples, model.dimension), jnp.nan, float),
            n_likelihoods=jnp.zeros(()),
        )

    def step(
        self, model: Model, key: Array, index: Array, state: UpdateState
    ) -> tuple[UpdateState, Samples]:
        stream = words_of(key)
        level, counts, steps = self._sampled(model, stream, index == 0, state)
        record(model, counts.n_calls, counts.n_nan)
        is_posterior = state.log_bound == jnp.inf
        weights, after = lax.cond(
            is_posterior,
            lambda: self._toward_failure(level, state, model.on_nan == "skip"),
            lambda: self._toward_posterior(level, state),
        )
        weights /= weights.sum()
        rows = jnp.arange(self.n_samples, dtype=jnp.int32)
        families = jnp.where(index == 0, rows, jnp.tile(state.families, self.chain_length))
        shares = sums_by_label(families, weights, self.n_samples)
        offset = uniform(substream(stream, -1, 1), (1,))[0]
        picked = resampled(jnp.nan_to_num(weights), self.n_chains, offset)

        seeds = take(level.points, picked)
        steps, n_for_slopes = model.cond(
            is_posterior, lambda: (steps, jnp.int32(0)), lambda: self._informed(model, steps, seeds)
        )

        n_next = self.n_samples * jnp.where(after.log_bound < jnp.inf, 2.0, 1.0)
        has_failed = after.threshold <= 0
        status = first_that_applies(
            (after.status != Status.OK.value, after.status),
            (counts.n_unknown > 0, Status.NAN_LIKELIHOOD),
            (has_failed, Status.OK),
            (model.n_calls + n_next > self.max_calls, Status.MAX_CALLS),
            (index + 1 >= self.max_levels, Status.MAX_LEVELS),
        )
        is_first_posterior = is_posterior & (state.threshold == jnp.inf)
        after = after._replace(
            n_levels=index + 1,
            status=status,
            is_last=has_failed | (status != Status.OK.value),
            seeds=seeds,
            families=take(families, picked),
            failed_components=take(level.failed_components, picked),
            steps=steps.fitted(level.points, jnp.nan_to_num(weights)),
            nan_ledger=_ledger_after(state, counts),
            posterior_shares=jnp.where(is_posterior, state.posterior_shares, shares),
            shares=shares,
            posterior_points=jnp.where(is_first_posterior, level.points, state.posterior_points),
            n_likelihoods=state.n_likelihoods + (counts.n_likelihoods + n_for_slopes).astype(float),
        )
        return after, Samples(level.points, level.values)

    def _informed(self, model: Model, steps: Steps, seeds: Array) -> tuple[Steps, Array]:
        """With the evaluations of the likelihood that it took."""
        if not (n_slopes := affordable_slopes(model.dimension, self.n_samples)):
            return steps, jnp.int32(0)
        points = slope_points(seeds, n_slopes)
        table, is_repeat = uncounted(model).table(points, None, {self.likelihood_source})
        n_calls = jnp.sum(~is_repeat, dtype=jnp.int32)
        record(model, 0 if self.likelihood_source else n_calls, 0)
        return steps.informed_by(table[:, -1]), n_calls

    def _sampled(
        self, model: Model, stream: Array, is_first: Array, state: UpdateState
    ) -> tuple[Chains, Counts, Steps]:
        """A chain's first sample is its seed, which is evaluated again since g may be new to it."""
        Carry = tuple[Chains, Steps]

        def moved(carry: Carry, turn: Array) -> tuple[Carry, tuple[Chains, Counts]]:
            chains, steps = carry
            own = substream(stream, turn, 1)
            candidates = steps.proposed(own, chains.points, turn)
            candidates = jnp.where(turn == 0, chains.points, candidates)
            independent = standard_normal(own, candidates.shape, candidates.dtype)
            candidates = jnp.where(is_first, independent, candidates)
            is_given = is_first | (turn == 0)

            table, is_repeat = uncounted(model).table(candidates, None, {self.likelihood_source})
            is_unknown = jnp.isnan(table[:, -1]) | (table[:, -1] == jnp.inf)
            logs = jnp.where(is_unknown, -jnp.inf, table[:, -1])
            capped = [jnp.minimum(x, state.log_bound) for x in (logs, chains.log_likelihoods)]
            draws = uniform(own, (self.n_chains,)).astype(logs.dtype)
            passes = is_given | (jnp.log(draws) < capped[0] - capped[1])
            g, is_called = self._g_at(model, candidates, passes, state, table, is_repeat)
            accepts = passes & (is_given | (g.values <= state.threshold))
            new = Chains(candidates, logs, g.values, g.failed_components)
            chains = jax.tree.map(partial(where_rows, accepts), new, chains)
            is_unknown &= model.on_nan != "skip"
            flags = is_called, is_called & g.is_nan, ~is_repeat, is_unknown
            adapted = steps.adapted(turn, accepts.mean(dtype=float))
            steps = jax.tree.map(partial(jnp.where, is_given), steps, adapted)
            return (chains, steps), (chains, Counts(*(x.sum(dtype=jnp.int32) for x in flags)))

        zeros = jnp.zeros(self.n_chains)
        seeds = Chains(state.seeds, zeros, zeros, state.failed_components)
        turns = jnp.arange(self.chain_length, dtype=jnp.int32)
        (_, steps), (level, counts) = lax.scan(moved, (seeds, state.steps), turns)
        level = jax.tree.map(lambda x: x.reshape(self.n_samples, *x.shape[2:]), level)
        return level, Counts(*(x.sum(dtype=jnp.int32) for x in counts)), steps

    def _g_at(
        self,
        model: Model,
        points: Array,
        wanted: Array,
        state: UpdateState,
        table: Array,
        is_repeat: Array,
    ) -> tuple[Evaluation, Array]:
        """g, and where that took a call. It is not asked before the posterior is reached."""
        is_posterior = state.log_bound == jnp.inf
        is_called = ~is_repeat
        if self.likelihood_source:
            wanted = wanted if self.has_black_box else jnp.ones_like(wanted)
            table, is_repeat = lax.cond(
                is_posterior,
                lambda: uncounted(model).table(points, wanted, range(self.likelihood_source)),
                lambda: (jnp.zeros_like(table), is_repeat),
            )
            is_called = is_posterior & wanted & ~is_repeat
        columns = jnp.where(is_posterior, table[:, :-1], 0).T
        return resolved(self.limit_state, model.on_nan, list(columns), is_repeat), is_called

    def _toward_posterior(self, level: Chains, state: UpdateState) -> tuple[Array, UpdateState]:
        """The weights of the next level's density, which is the posterior if that is in reach."""
        logs = level.log_likelihoods
        is_first = state.log_bound == -jnp.inf
        log_before = jnp.where(is_first, 0, jnp.minimum(logs - state.log_bound, 0))

        def weights_for(log_bound: Array) -> Array:
            return jnp.exp(jnp.minimum(logs - log_bound, 0) - log_before)

        def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = ends[0] / 2 + ends[1] / 2
            is_too_high = weights_for(middle).mean() < 1 / self.chain_length
            return jnp.where(is_too_high, ends[0], middle), jnp.where(is_too_high, middle, ends[1])

        # The p0-quantile of the likelihoods has a level of probability p0 or more.
        ordered = jnp.sort(logs)
        least = jnp.min(logs, where=logs > -jnp.inf, initial=jnp.inf)
        low = jnp.maximum(jnp.maximum(ordered[-self.n_chains], least), state.log_bound)
        highest = jnp.maximum(ordered[-1], state.log_bound)
        log_bound, _ = lax.fori_loop(0, _N_BISECTIONS, halved, (low, highest))

        # With c at the largest likelihood of the level, its weights are the posterior's.
        final = weights_for(highest)
        is_enough = final.sum() ** 2 >= _ENOUGH_EFFECTIVE * self.n_samples * jnp.sum(final**2)
        arrives = is_enough | (final.mean() >= 1 / self.chain_length) | (low >= highest)
        weights = jnp.where(arrives, final, weights_for(log_bound))
        is_impossible = highest == -jnp.inf
        log_evidence = state.log_evidence + jnp.log(weights.mean()) + jnp.where(arrives, highest, 0)
        return weights, state._replace(
            status=first_that_applies((is_impossible, Status.NO_EVIDENCE)),
            log_bound=jnp.where(arrives & ~is_impossible, jnp.inf, log_bound),
            log_evidence=log_evidence,
        )

    def _toward_failure(
        self, level: Chains, state: UpdateState, skips: bool
    ) -> tuple[Array, UpdateState]:
        values = level.values
        quantile = jnp.sort(values)[self.n_chains]
        below = jnp.max(values, where=values < quantile, initial=-jnp.inf)
        # The sample that sets the threshold does not go on, unless none is below it.
        threshold = jnp.where(below > -jnp.inf, jnp.nextafter(quantile, -jnp.inf), quantile)
        threshold = jnp.maximum(threshold, 0)
        survives = (values <= threshold).astype(float)
        n_counted = jnp.sum(values < jnp.inf, dtype=float) if skips else self.n_samples
        is_stalled = (threshold > 0) & (values.max() <= threshold)
        return survives, state._replace(
            status=first_that_applies((is_stalled, Status.STALLED)),
            threshold=threshold,
            log_pf=state.log_pf + jnp.log(survives.sum() / n_counted),
        )

    def is_done(self, model: Model, state: UpdateState) -> Array:
        return state.is_last

    def result(self, model: Model, state: UpdateState) -> UpdateResult:
        has_posterior = (state.threshold < jnp.inf) & (state.status != Status.NAN_LIKELIHOOD.value)
        has_estimate = has_posterior & (state.threshold <= 0)
        gains = state.shares - state.posterior_shares
        squares = jnp.sum(gains**2)
        # With few families, the scatter about their own mean understates the error.
        variance = jnp.maximum(squares, 1 / self.n_samples**2) / (1 - jnp.sum(state.shares**2))
        n_families = 1 / jnp.maximum(
            *(jnp.sum(x**2) for x in (state.shares, state.posterior_shares))
        )
        of_evidence = jnp.sum((state.posterior_shares - 1 / self.n_samples) ** 2)
        names = self.limit_state.component_names
        log_bound = state.log_pf + 2 * jnp.sqrt(variance)
        posterior = model.physical(jnp.nan_to_num(state.posterior_points))
        return UpdateResult(
            log_pf=jnp.where(has_estimate, state.log_pf, jnp.nan),
            cov=jnp.sqrt(jnp.expm1(variance)),
            status=first_that_applies(
                (state.status != Status.OK.value, state.status),
                (n_families < _FEWEST_FAMILIES, Status.POOR_MIXING),
            ),
            component_shares=OrderedDict(
                zip(names, state.failed_components.mean(axis=0, dtype=float), strict=True)
            ),
            degrees_of_freedom=jnp.nan_to_num(squares**2 / jnp.sum(gains**4), nan=jnp.inf),
            log_upper_bound=jnp.where(has_posterior, jnp.fmin(log_bound, 0), 0),
            _nan_ledger=state.nan_ledger,
            failure_samples=model.physical(state.seeds),
            _normal_failures=state.seeds,
            posterior_samples=jax.tree.map(
                lambda x: jnp.where(has_posterior, x, jnp.nan), posterior
            ),
            log_evidence=jnp.where(has_posterior, state.log_evidence, jnp.nan),
            evidence_cov=jnp.where(has_posterior, jnp.sqrt(of_evidence), jnp.inf),
            n_levels=state.n_levels,
            n_likelihood_calls=state.n_likelihoods.astype(jnp.int32),
        )

    def describe(self, state: UpdateState) -> str:
        return "toward failure" if state.log_bound == jnp.inf else "toward the posterior"

    def sample_counts(self) -> tuple[int, int]:
        return self.n_samples, self.n_samples

    def drawn(self, model: Model, state: UpdateState) -> Drawn:
        return Drawn(state.seeds, self.n_samples)


def _ledger_after(state: UpdateState, counts: Counts) -> NanLedger:
    nans = counts.n_nan.astype(float), counts.n_calls.astype(float)
    is_cut = state.threshold < jnp.inf
    near = jax.tree.map(lambda x: jnp.where(is_cut, x, 0), nans)
    away = jax.tree.map(partial(jnp.where, is_cut), state.nan_ledger.away, nans)
    log_in_level = state.log_pf + jnp.log(rate_of(nans))
    return NanLedger.of(jnp.maximum(state.nan_ledger.log_probability, log_in_level), near, away)
