"""Importance sampling one batch at a time: the first batches refine the proposal."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.methods.importance import proposal as proposals
from jaxrel.methods.importance.subspace import N_GRADIENTS, informed_subspace
from jaxrel.model.batched import BatchedModel
from jaxrel.results.importance import ImportanceResult
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime import nans
from jaxrel.runtime.calls import Calls
from jaxrel.runtime.conclusion import completed
from jaxrel.runtime.method import Samples
from jaxrel.runtime.model import Model
from jaxrel_kernels.batching import in_parts
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moments import Moments
from jaxrel_kernels.noise import substream, uniform
from jaxrel_kernels.selection import resampled, take, thinned

_N_GROUPS = 100
_N_IN_TAIL = 20
_HEAVY_TAIL = 0.6
_FEWEST_EFFECTIVE = 30
_MOST_UNSEEN = 0.01
# A sound proposal gives weights whose variance is a few times their squared mean.
_EVEN_ENOUGH = 8.0
_MOST_INFLATION = 4.0
# The failures that a search found keep this much weight in every fit, so that no region is lost.
_LEAST_ANCHOR_SHARE = 0.1
_ANCHORS_A_SAMPLE = 3  # They come from chains.
_WEIGHTLESS = 7.0  # A sample whose weight is e^−7 of pf stands for nothing.


@dataclasses.dataclass(frozen=True)
class BatchPlan:
    """Everything that shapes the compiled program."""

    batch_size: int
    points_at_once: int
    n_refinements: int
    n_batches: int  # at most, after those
    fewest_batches: int
    n_restarts: int  # the most times that heavy weights lead to a new fit, and new samples
    n_components: int
    rank: int
    target_cov: float | None

    def calls_to_refine(self, dimension: int) -> int:
        """At most."""
        gradients = N_GRADIENTS * (self.n_refinements + 1) * (self.rank < dimension)
        return self.n_refinements * self.batch_size + gradients


class Start(NamedTuple):
    """What is known before the first batch."""

    anchors: Array  # (n, dimension)
    weights: Array  # (n,), which sum to 1
    are_failures: Any  # The anchors are a sample of the failure region.
    is_common: Any  # Failure is, so that the inputs' own distribution will do.
    max_calls: Any
    patience: Any  # After this many calls, give up if the weights are heavy or the run is too slow.
    slowest: Any  # the most calls · cov² that is worth going on with
    plain: Any  # the (NaNs, calls) of a search's samples of the inputs' own distribution


class Fit(NamedTuple):
    """A proposal, and what goes with it."""

    proposal: proposals.Proposal
    rank: Array
    anchor_log_weights: Array


class Tally(NamedTuple):
    """Of the samples since the last fit."""

    moments: Moments
    by_component: Array  # sums of weights, in the moments' unit
    largest: Array  # the largest log weight in each of `_N_GROUPS` groups
    nans: NanLedger  # with the sum of their weights for a probability
    n_calls: Array


class ImportanceState(NamedTuple):
    """What passes from one batch to the next."""

    n_steps: Array
    done: Array
    fit: Fit
    n_restarts: Array
    restarts: Array  # with the next batch
    tally: Tally
    log_weights: Array  # of the latest batch
    # Each row stands for the failures that have had that row in any batch, with their total weight.
    failures: Array
    log_masses: Array
    calls: Calls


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
            tally=self._empty_tally(),
            log_weights=jnp.zeros(plan.batch_size),
            failures=jnp.zeros((plan.batch_size, dimension)),
            log_masses=jnp.full(plan.batch_size, -jnp.inf),
            calls=Calls.zero(),
        )

    def _empty_tally(self) -> Tally:
        largest = jnp.full(_N_GROUPS, -jnp.inf)
        return Tally(
            Moments.zero(),
            jnp.zeros(self.model.n_components),
            largest,
            NanLedger.empty(),
            jnp.zeros(()),
        )

    def step(
        self, stream: Array, index: Array, state: ImportanceState
    ) -> tuple[ImportanceState, Samples]:
        """Batch number `index`, counting from 0."""
        plan = self.plan
        start = self.start
        refits = index <= plan.n_refinements
        if plan.n_restarts:
            refits |= state.restarts
        fit, n_gradients = lax.cond(
            refits, lambda: self._refitted(state, index), lambda: (state.fit, jnp.int32(0))
        )
        points = proposals.sample(fit.proposal, stream, plan.batch_size)
        values, is_nan, was_free, failed_components = in_parts(
            self.model.evaluate, points, plan.points_at_once
        )
        log_weights = jnp.where(start.is_common, 0, proposals.log_weights(fit.proposal, points))
        n_nan, n_free = sums(is_nan, was_free)

        logs = jnp.where(values <= 0, log_weights, -jnp.inf)
        log_masses = jnp.logaddexp(state.log_masses, logs)
        chances = uniform(substream(stream, 2, 1), logs.shape).astype(logs.dtype)
        replaces = chances < jnp.exp(logs - log_masses)
        # Samples that went into a fit do not count.
        forgets = partial(jnp.where, refits & ~start.is_common)
        tally = jax.tree.map(forgets, self._empty_tally(), state.tally)
        tally = _added(tally, logs, failed_components)
        counts: Any = ()
        if self.model.skips_nan:
            # Far out, where the wide Gaussian goes, it does not matter what g does.
            has_weight = log_weights > tally.moments.log_mean - _WEIGHTLESS
            counts = nans.counts_in(points, values, has_weight)
        tally = tally._replace(
            nans=tally.nans.plus(jax.nn.logsumexp(log_weights, where=is_nan), *counts),
            n_calls=tally.n_calls + (plan.batch_size - n_free).astype(float),
        )
        state = state._replace(
            n_steps=index + 1,
            fit=fit,
            n_restarts=state.n_restarts + state.restarts.astype(jnp.int32),
            tally=tally,
            log_weights=log_weights,
            failures=jnp.where(replaces[:, None], points, state.failures),
            log_masses=log_masses,
            calls=state.calls.plus(plan.batch_size + n_gradients - n_free, n_nan),
        )
        done, restarts = self._next(state)
        return state._replace(done=done, restarts=restarts), Samples(points, values)

    def _refitted(self, state: ImportanceState, index: Array) -> tuple[Fit, Array]:
        plan = self.plan
        start = self.start
        latest = _failure_weights(state)
        n_failures = jnp.sum(latest > 0, dtype=latest.dtype)
        # Truncated, or one lucky sample would take over the fit.
        latest = jnp.minimum(latest, lax.rsqrt(n_failures))
        latest /= jnp.maximum(latest.sum(), 1e-30)
        n_latest = jnp.where(n_failures > 0, 1 / jnp.sum(latest**2), 0)
        n_anchors = 1 / jnp.sum(start.weights**2) / _ANCHORS_A_SAMPLE
        share = jnp.maximum(n_anchors / (n_anchors + n_latest), _LEAST_ANCHOR_SHARE)
        weights = jnp.concatenate([share * start.weights, (1 - share) * latest])
        rows, weights = thinned(
            weights, min(len(weights), max(200 * plan.rank, len(start.weights)))
        )
        points = take(jnp.concatenate([start.anchors, state.failures]), rows)
        n_effective = jnp.minimum(n_anchors + n_latest, 1 / jnp.sum(weights**2))

        subspace = None
        n_gradients = 0
        rank = jnp.int32(plan.rank)
        if plan.rank < self.model.dimension:
            subspace, n_gradients = informed_subspace(
                self.model, points, weights, n_effective, plan.rank
            )
            rank = subspace[1].sum(dtype=jnp.int32)
        is_final = index >= plan.n_refinements
        proposal = jax.tree.map(
            partial(jnp.where, start.is_common),
            proposals.blank(plan.n_components, self.model.dimension, plan.rank),
            proposals.fitted(points, weights, n_effective, plan.n_components, subspace, is_final),
        )
        fit = Fit(proposal, rank, proposals.log_weights(proposal, start.anchors))
        return fit, jnp.int32(n_gradients)

    def _next(self, state: ImportanceState) -> tuple[Array, Array]:
        """Whether to stop, and whether to fit again and begin anew."""
        plan = self.plan
        start = self.start
        moments = state.tally.moments
        calls = state.calls.total.as_float()
        n_batches = moments.n_terms / plan.batch_size
        is_spent = calls + plan.batch_size > start.max_calls
        counts = batch_counts(plan, start, state.n_steps)
        is_spent |= counts & (n_batches > plan.n_batches - 0.5)
        if plan.target_cov is None:
            return is_spent, jnp.bool_(False)
        is_due = counts & (n_batches > plan.fewest_batches - 0.5)
        is_heavy = self.is_heavy(state)
        has_arrived = self._meets_target(state) & ~is_heavy
        is_poor = is_heavy | ~(moments.n_terms * _cov(moments) ** 2 <= start.slowest)
        gives_up = is_poor & (calls >= start.patience)
        renewal = N_GRADIENTS + max(plan.fewest_batches, 2) * plan.batch_size
        can_restart = (state.n_restarts < plan.n_restarts) & (
            calls + 2 * renewal <= start.max_calls
        )
        return is_spent | (
            is_due & (has_arrived | gives_up)
        ), is_due & is_poor & can_restart & ~start.is_common

    def _meets_target(self, state: ImportanceState) -> Array:
        target = self.plan.target_cov or jnp.inf
        if not self.model.skips_nan:
            return _cov(state.tally.moments) <= target
        # More batches may do nothing for this part, and must not be drawn for ever because of it.
        added = jnp.minimum(self._skipped(state).variance, target**2 / 2)
        return _cov(state.tally.moments) ** 2 + added <= target**2

    def _skipped(self, state: ImportanceState) -> nans.Skipped:
        own = state.tally.nans.total
        plain = self.start.plain
        is_own = self.start.is_common | (plain[1] == 0)
        return nans.skipped_share(
            jax.tree.map(partial(jnp.where, is_own), own, plain),
            jax.tree.map(partial(jnp.where, is_own), (0.0, 0.0), own),
        )

    def _ledger(self, state: ImportanceState) -> NanLedger:
        own = state.tally.nans
        plain = nans.of_plain_samples(self.start.plain)
        log_mean = own.log_probability - jnp.log(jnp.maximum(state.tally.n_calls, 1))
        ledger = NanLedger.of(jnp.maximum(log_mean, plain.log_probability), own.near, own.away)
        return ledger.plus(-jnp.inf, away=plain.away)

    def is_heavy(self, state: ImportanceState) -> Array:
        """Whether the weights cannot be trusted."""
        moments = state.tally.moments
        start = self.start
        # The share of pf where one more sample would move the estimate by a standard error.
        is_unseen = state.fit.anchor_log_weights > moments.log_unit + jnp.log(moments.second) / 2
        unseen = jnp.sum(start.weights, where=is_unseen)
        misses = start.are_failures & (unseen > jnp.maximum(moments.cov, _MOST_UNSEEN))
        is_heavy = (_tail_index(state.tally.largest) > _HEAVY_TAIL) | misses
        return ~jnp.bool_(start.is_common) & (
            is_heavy | ~(moments.n_effective >= _FEWEST_EFFECTIVE)
        )

    def result(self, state: ImportanceState) -> ImportanceResult:
        """Of the batches alone."""
        moments = state.tally.moments
        valid = self.model.has_valid_parameters()
        estimated = valid & (moments.first > 0)
        log_pf = moments.log_mean
        cov = _cov(moments)
        n_counted = moments.n_terms
        if self.model.skips_nan:
            skipped = self._skipped(state)
            log_pf -= jnp.log1p(-skipped.share)
            cov = jnp.sqrt(cov**2 + skipped.variance)
            n_counted = jnp.round(n_counted * (1 - skipped.share))
        log_pf = jnp.where(estimated, jnp.minimum(log_pf, 0), jnp.nan)
        status = first_that_applies(
            (~estimated, Status.NO_FAILURE),
            (self.is_heavy(state), Status.HEAVY_WEIGHTS),
            (~(cov <= (self.plan.target_cov or jnp.inf)), Status.MAX_CALLS),
        )
        result = ImportanceResult(
            log_pf=log_pf,
            cov=cov,
            status=status,
            component_shares=self.model.by_component(state.tally.by_component / moments.first),
            n_terms=moments.n_terms,
            effective_samples=jnp.where(estimated, moments.n_effective, 0),
            tail_index=_tail_index(state.tally.largest),
            n_directions=state.fit.rank,
            failure_samples=self.model.physical(
                some_failures(state, max(self.plan.batch_size // 10, 1))
            ),
            _nan_ledger=self._ledger(state),
            _log_probability=log_pf,
            _log_variance=jnp.log1p(cov**2),
            _freedom=moments.freedom,
            _n_independent=jnp.where(self.start.is_common & valid, n_counted, 0),
        )
        return completed(Model(self.model, state.calls), result)


def batch_counts(plan: BatchPlan, start: Start, n_batches: Array) -> Array:
    """Whether the last of this many batches goes into the estimate."""
    return (n_batches > plan.n_refinements) | start.is_common


def some_failures(state: ImportanceState, count: int) -> Array:
    """(count, dimension): a sample of the failure region, without weights."""
    return take(state.failures, resampled(_failure_weights(state), count, 0.5))


def _added(tally: Tally, logs: Array, failed_components: Array) -> Tally:
    moments = tally.moments.plus(logs)
    kept = tally.by_component * jnp.exp(tally.moments.log_unit - moments.log_unit)
    gained = jnp.where(failed_components, jnp.exp(logs - moments.log_unit)[:, None], 0).sum(axis=0)
    grouped = jnp.pad(logs, (0, -len(logs) % _N_GROUPS), constant_values=-jnp.inf)
    largest = jnp.maximum(tally.largest, grouped.reshape(-1, _N_GROUPS).max(axis=0))
    return tally._replace(moments=moments, by_component=kept + gained, largest=largest)


def _cov(moments: Moments) -> Array:
    """The weights' standard error, raised for what a sample of them does not show.

    Their variance is raised by its own standard error, since it is lowest where pf is too low. And
    weights that scatter widely come from a proposal that fits badly, whose largest are yet to come.
    """
    unevenness = jnp.clip(moments.n_terms * moments.cov**2 / _EVEN_ENOUGH, 1, _MOST_INFLATION)
    return moments.cov * jnp.sqrt(unevenness * (1 + jnp.sqrt(2 / moments.freedom)))


def _failure_weights(state: ImportanceState) -> Array:
    """They sum to 1, or are all 0."""
    return jnp.nan_to_num(jax.nn.softmax(state.log_masses))


def _tail_index(largest: Array) -> Array:
    """Hill's estimate, from the groups' largest weights."""
    top = lax.top_k(largest, _N_IN_TAIL + 1)[0]
    return jnp.mean(top[:-1]) - top[-1]
