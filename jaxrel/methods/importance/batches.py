"""Importance sampling one batch at a time: the first batches refine the proposal."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.methods.importance import proposal as proposals
from jaxrel.methods.importance.plan import BatchPlan
from jaxrel.methods.importance.refinement import refitted
from jaxrel.methods.importance.state import Fit, ImportanceState, Start
from jaxrel.methods.importance.subspace import N_GRADIENTS
from jaxrel.methods.importance.weights import WeightSums
from jaxrel.model.batched import BatchedModel
from jaxrel.results.importance import ImportanceResult
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime import nans
from jaxrel.runtime.calls import Calls
from jaxrel.runtime.conclusion import completed
from jaxrel.runtime.method import Samples
from jaxrel.runtime.model import Model
from jaxrel_kernels import fusion
from jaxrel_kernels.moves import Evaluation
from jaxrel_kernels.noise import substream, uniform

_WEIGHTLESS = 7.0  # A sample whose weight is e^−7 of pf stands for nothing.


@dataclasses.dataclass(frozen=True)
class Batches:
    """The steps of one run, inside compiled code."""

    model: BatchedModel
    plan: BatchPlan
    start: Start

    def blank(self) -> ImportanceState:
        """The state before the first batch."""
        plan = self.plan
        dimension = self.model.dimension
        proposal = proposals.blank(plan.n_components, dimension, plan.rank)
        return ImportanceState(
            n_steps=jnp.int32(0),
            done=jnp.bool_(False),
            fit=Fit(proposal, jnp.int32(0), jnp.zeros(len(self.start.weights))),
            n_restarts=jnp.int32(0),
            restarts=jnp.bool_(False),
            sums=WeightSums.empty(self.model.n_components),
            log_weights=jnp.zeros(plan.batch_size),
            failures=jnp.zeros((plan.batch_size, dimension)),
            log_masses=jnp.full(plan.batch_size, -jnp.inf),
            calls=Calls.zero(),
        )

    def step(
        self, stream: Array, index: Array, state: ImportanceState
    ) -> tuple[ImportanceState, Samples]:
        """Batch number `index`, counting from 0: fit q if that is due, sample it, and weigh."""
        plan = self.plan
        start = self.start
        refits = index <= plan.n_refinements
        if plan.n_restarts:
            refits |= state.restarts
        fit, n_gradients = lax.cond(
            refits,
            lambda: refitted(self.model, plan, start, state, index >= plan.n_refinements),
            lambda: (state.fit, jnp.int32(0)),
        )

        points = proposals.sample(fit.proposal, stream, plan.batch_size)
        found = self.model.in_parts(self.model.evaluate, points, plan.points_at_once)
        n_nan, n_free = fusion.sums(found.is_nan, found.was_free)
        log_weights = jnp.where(start.is_common, 0, proposals.log_weights(fit.proposal, points))
        log_terms = jnp.where(found.values <= 0, log_weights, -jnp.inf)

        # Samples that went into a fit do not count.
        forgets = partial(jnp.where, refits & ~start.is_common)
        sums = jax.tree.map(forgets, WeightSums.empty(self.model.n_components), state.sums)
        sums = sums.plus(log_terms, found.failed_components)
        sums = sums._replace(
            nans=self._with_nans(sums, points, found, log_weights),
            n_calls=sums.n_calls + (plan.batch_size - n_free).astype(float),
        )
        state = _with_failures(stream, state, points, log_terms)._replace(
            n_steps=index + 1,
            fit=fit,
            n_restarts=state.n_restarts + state.restarts.astype(jnp.int32),
            sums=sums,
            log_weights=log_weights,
            calls=state.calls.plus(plan.batch_size + n_gradients - n_free, n_nan),
        )
        done, restarts = self._stops_or_restarts(state)
        return state._replace(done=done, restarts=restarts), Samples(points, found.values)

    def _with_nans(
        self, sums: WeightSums, points: Array, found: Evaluation, log_weights: Array
    ) -> NanLedger:
        log_mass = jax.nn.logsumexp(log_weights, where=found.is_nan)
        if not self.model.skips_nan:
            return sums.nans.plus(log_mass)
        # Far out, where the wide Gaussian goes, it does not matter what g does.
        has_weight = log_weights > sums.moments.log_mean - _WEIGHTLESS
        return sums.nans.plus(log_mass, *nans.counts_in(points, found.values, has_weight))

    def _stops_or_restarts(self, state: ImportanceState) -> tuple[Array, Array]:
        """Whether to stop, and whether to fit again and begin anew."""
        plan = self.plan
        start = self.start
        n_terms = state.sums.moments.n_terms
        calls = state.calls.total.as_float()
        n_batches = n_terms / plan.batch_size
        counts = batch_counts(plan, start, state.n_steps)
        is_spent = calls + plan.batch_size > start.max_calls
        is_spent |= counts & (n_batches > plan.n_batches - 0.5)
        if plan.target_cov is None:
            return is_spent, jnp.bool_(False)

        is_due = counts & (n_batches > plan.fewest_batches - 0.5)
        is_heavy = self.is_heavy(state)
        has_arrived = self._meets_target(state) & ~is_heavy
        is_poor = is_heavy | ~(n_terms * state.sums.cov**2 <= start.slowest)
        gives_up = is_poor & (calls >= start.patience)
        stops = is_spent | (is_due & (has_arrived | gives_up))

        calls_to_restart = N_GRADIENTS + max(plan.fewest_batches, 2) * plan.batch_size
        is_affordable = calls + 2 * calls_to_restart <= start.max_calls
        can_restart = (state.n_restarts < plan.n_restarts) & is_affordable & ~start.is_common
        return stops, is_due & is_poor & can_restart

    def _meets_target(self, state: ImportanceState) -> Array:
        target = self.plan.target_cov or jnp.inf
        if not self.model.skips_nan:
            return state.sums.cov <= target
        # More batches may do nothing for this part, and must not be drawn for ever because of it.
        added = jnp.minimum(self._skipped(state).variance, target**2 / 2)
        return state.sums.cov**2 + added <= target**2

    def _skipped(self, state: ImportanceState) -> nans.Skipped:
        own = state.sums.nans.total
        plain = self.start.plain
        is_own = self.start.is_common | (plain[1] == 0)
        return nans.skipped_share(
            jax.tree.map(partial(jnp.where, is_own), own, plain),
            jax.tree.map(partial(jnp.where, is_own), (0.0, 0.0), own),
        )

    def _ledger(self, state: ImportanceState) -> NanLedger:
        own = state.sums.nans
        plain = nans.of_plain_samples(self.start.plain)
        log_mean = own.log_probability - jnp.log(jnp.maximum(state.sums.n_calls, 1))
        ledger = NanLedger.of(jnp.maximum(log_mean, plain.log_probability), own.near, own.away)
        return ledger.plus(-jnp.inf, away=plain.away)

    def is_heavy(self, state: ImportanceState) -> Array:
        """Whether the weights cannot be trusted."""
        start = self.start
        misses = start.are_failures & state.sums.misses(state.fit.anchor_log_weights, start.weights)
        return ~jnp.bool_(start.is_common) & (state.sums.is_dominated | misses)

    def result(self, state: ImportanceState) -> ImportanceResult:
        """Of the batches alone."""
        moments = state.sums.moments
        is_valid = self.model.has_valid_parameters()
        has_estimate = is_valid & (moments.first > 0)
        log_pf = moments.log_mean
        cov = state.sums.cov
        n_counted = moments.n_terms
        if self.model.skips_nan:
            skipped = self._skipped(state)
            log_pf -= jnp.log1p(-skipped.share)
            cov = jnp.sqrt(cov**2 + skipped.variance)
            n_counted = jnp.round(n_counted * (1 - skipped.share))
        log_pf = jnp.where(has_estimate, jnp.minimum(log_pf, 0), jnp.nan)
        status = first_that_applies(
            (~has_estimate, Status.NO_FAILURE),
            (self.is_heavy(state), Status.HEAVY_WEIGHTS),
            (~(cov <= (self.plan.target_cov or jnp.inf)), Status.MAX_CALLS),
        )
        failures = state.some_failures(max(self.plan.batch_size // 2, 1))
        result = ImportanceResult(
            log_pf=log_pf,
            cov=cov,
            status=status,
            component_shares=self.model.by_component(state.sums.by_component / moments.first),
            n_terms=moments.n_terms,
            effective_samples=jnp.where(has_estimate, moments.n_effective, 0),
            tail_index=state.sums.tail_index,
            n_directions=state.fit.rank,
            failure_samples=self.model.physical(failures),
            _normal_failures=failures,
            _nan_ledger=self._ledger(state),
            _log_probability=log_pf,
            _log_variance=jnp.log1p(cov**2),
            _freedom=moments.freedom,
            _n_independent=jnp.where(self.start.is_common & is_valid, n_counted, 0),
        )
        return completed(Model(self.model, state.calls), result)


def batch_counts(plan: BatchPlan, start: Start, n_batches: Array) -> Array:
    """Whether the last of this many batches goes into the estimate."""
    return (n_batches > plan.n_refinements) | start.is_common


def _with_failures(
    stream: Array, state: ImportanceState, points: Array, log_terms: Array
) -> ImportanceState:
    """Reservoir sampling: a failure takes its row by its share of all the weight that row saw."""
    log_masses = jnp.logaddexp(state.log_masses, log_terms)
    chances = uniform(substream(stream, 2, 1), log_terms.shape).astype(log_terms.dtype)
    replaces = chances < jnp.exp(log_terms - log_masses)
    failures = jnp.where(replaces[:, None], points, state.failures)
    return state._replace(failures=failures, log_masses=log_masses)
