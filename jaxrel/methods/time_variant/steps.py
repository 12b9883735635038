"""The steps of `time_variant`: the search, batches of samples, and then the histories."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.mcmc.level_method import MOST_IN_SMALL_JOB
from jaxrel.methods.time_variant.clock import Clock
from jaxrel.methods.time_variant.histories import Survival, survival_of
from jaxrel.methods.time_variant.sampling import BATCH, N_BLOCKS, Tally, with_batch
from jaxrel.methods.time_variant.search import Centres, Search
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.status import Status, first_that_applies
from jaxrel.results.time_variant import TimeVariantResult
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model, uncounted
from jaxrel.runtime.rare_outcomes import Drawn
from jaxrel_kernels.noise import words_of

_SLOTS = (6, 40)  # the fewest and the most design points of a time
_PATIENT_BATCHES = 10  # for a time at which nothing fails
# Samples times target_cov², at which a time is given up. A plane takes about 2.
_MOST_EFFORT = 100.0
_HISTORIES_TIMES_VARIANCE = 0.5
_SHARE_FOR_HISTORIES = 0.25  # of a budget
_UNSEEN = 4.6  # the 97.5% bound on a count of 0, over the share of the samples that are plain
_FREEDOM = 60.0  # about that of a variance from a few hundred weighted failures


class TimeState(NamedTuple):
    """None of it is public."""

    centres: Centres
    tally: Tally
    survival: Survival
    is_spent: Array
    is_last: Array


class TimeVariant(Method[TimeState, TimeVariantResult]):
    """The time is the model's coordinate number `column`."""

    unit: ClassVar[str] = "batch"
    runs_in_pieces: ClassVar[bool] = False

    times: Array | np.ndarray
    column: int
    renewed: tuple[int, ...]  # among the other coordinates
    members: tuple[tuple[int, ...], ...]  # see `Search`
    target_cov: float
    max_calls: float

    def is_small(self) -> bool:
        """See `KnowsItsSize`. Its batches do not grow with the target, so only many times count."""
        return len(self.times) * BATCH <= MOST_IN_SMALL_JOB

    def _search(self, clock: Clock) -> Search:
        n_slots = int(np.clip(len(self.members) + 4, *_SLOTS))
        return Search(clock, jnp.asarray(self.times, float), np.array(self.members), n_slots)

    def init(self, model: Model) -> TimeState:
        centres = self._search(Clock(model, self.column, self.max_calls)).blank()
        ones = jnp.ones(len(self.times))
        no = jnp.bool_(False)
        return TimeState(
            centres, Tally.empty(centres, model.n_components), Survival(ones, ones, no), no, no
        )

    def step(
        self, model: Model, key: Array, index: Array, state: TimeState
    ) -> tuple[TimeState, Samples]:
        stream = words_of(key)
        times = jnp.asarray(self.times, float)
        clock = Clock(model, self.column, (1 - _SHARE_FOR_HISTORIES) * self.max_calls)

        def searched() -> TimeState:
            centres, is_spent = self._search(clock).run()
            tally = Tally.empty(_with_gaps_filled(centres), model.n_components)
            return state._replace(centres=centres, tally=tally, is_spent=is_spent)

        def sampled() -> TimeState:
            centres = _with_gaps_filled(state.centres)
            tally, is_spent = with_batch(clock, stream, times, centres, state.tally, is_open)
            return state._replace(tally=tally, is_spent=is_spent)

        def followed() -> TimeState:
            tally = state.tally
            # Few times do not average out each other's errors.
            count = _HISTORIES_TIMES_VARIANCE / self.target_cov**2 * max(20 / len(times), 1)
            count = int(np.clip(count, BATCH // 2, 10 * N_BLOCKS * BATCH))
            failures = jax.vmap(lambda own: own.some_failures(count))(tally)
            masses = tally.masses.reshape(len(times), -1)
            n_effective = jnp.nan_to_num(masses.sum(axis=1) ** 2 / jnp.sum(masses**2, axis=1))
            is_renewed = np.isin(np.arange(clock.dimension), self.renewed)
            whole = dataclasses.replace(clock, max_calls=self.max_calls)
            survival = survival_of(whole, stream, times, failures, n_effective, is_renewed)
            return state._replace(survival=survival, is_last=jnp.bool_(True))

        is_open = self._is_open(state.tally)
        goes_on = is_open.any() & ~state.is_spent
        after = model.cond(index == 0, searched, lambda: model.cond(goes_on, sampled, followed))
        return after, Samples(jnp.zeros((1, model.dimension)), jnp.full(1, jnp.nan))

    def _is_open(self, tally: Tally) -> Array:
        most = jnp.where(
            tally.first > 0, _MOST_EFFORT / self.target_cov**2 / BATCH, _PATIENT_BATCHES
        )
        return ~tally.meets(self.target_cov) & (tally.n_batches.astype(most.dtype) < most)

    def is_done(self, model: Model, state: TimeState) -> Array:
        return state.is_last

    def result(self, model: Model, state: TimeState) -> TimeVariantResult:
        tally = state.tally
        is_known = tally.first > 0
        logs, variances = _curves(tally, state.survival)
        is_spent = state.is_spent | state.survival.is_refused
        is_short = jnp.where(is_known, ~tally.meets(self.target_cov), state.centres.is_found[:, 0])
        # Before the first failure, a flat g is usual: nothing has begun to wear.
        is_missed = ~is_known & state.centres.is_blind & (jnp.cumsum(is_known, dtype=jnp.int32) > 0)
        firsts = jnp.exp(tally.log_pf - logs[1, -1]) * state.survival.share
        shares = jnp.nan_to_num(tally.by_component / tally.first[:, None])
        # Without any design point the samples are plain ones, of which none has failed.
        log_unseen = jnp.minimum(jnp.log(jnp.sum(_UNSEEN / tally.n_counted)), 0)
        worst = jnp.argmax(tally.log_pf)
        failures = self._failures_at(model, state, worst)
        return TimeVariantResult(
            log_pf=logs[1, -1],
            cov=jnp.sqrt(variances[1, -1]),
            status=first_that_applies(
                (is_spent, Status.MAX_CALLS),
                (~is_known.any() | is_missed.any(), Status.NO_FAILURE),
                (is_short.any() | state.centres.is_crowded.any(), Status.HEAVY_WEIGHTS),
            ),
            component_shares=model.by_component(
                jnp.sum(firsts[:, None] * shares, axis=0) / firsts.sum()
            ),
            degrees_of_freedom=_FREEDOM,
            log_upper_bound=jnp.where(state.centres.is_found.any(), 0, log_unseen),
            _nan_ledger=_nan_ledger(tally, logs[1, -1]),
            failure_samples=model.physical(failures),
            _normal_failures=failures,
            times=jnp.asarray(self.times, float),
            critical_time=jnp.asarray(self.times, float)[worst],
            _logs=jnp.where(jnp.stack([is_known, logs[1] > -jnp.inf, is_known]), logs, jnp.nan),
            _variances=variances,
        )

    def _failures_at(self, model: Model, state: TimeState, index: Array) -> Array:
        points = jax.tree.map(lambda x: x[index], state.tally).some_failures(N_BLOCKS * BATCH)
        time = jnp.asarray(self.times, float)[index]
        return Clock(model, self.column, self.max_calls).with_time(points, time)

    def describe(self, state: TimeState) -> str:
        n_met = np.sum(state.tally.meets(self.target_cov))
        return f"{n_met} of {len(self.times)} times"

    def sample_counts(self) -> tuple[int, int]:
        return 1, 1

    def drawn(self, model: Model, state: TimeState) -> Drawn:
        failures = self._failures_at(model, state, jnp.argmax(state.tally.log_pf))
        return Drawn(failures, N_BLOCKS * BATCH, uncounted(model), is_weighted=True)


def _with_gaps_filled(centres: Centres) -> Centres:
    """A time without a design point borrows those of the nearest time that has one."""
    numbers = jnp.arange(len(centres.points), dtype=jnp.int32)
    apart = jnp.where(
        centres.is_found[None, :, 0], abs(numbers[:, None] - numbers[None]), len(numbers)
    )
    return jax.tree.map(lambda x: x[jnp.argmin(apart, axis=1)], centres)


def _nan_ledger(tally: Tally, log_pf: Array) -> NanLedger:
    """NaNs weigh against the result's pf as they do at the time where they matter most."""
    logs = tally.log_unit + jnp.log(tally.nan_mass / jnp.maximum(tally.n_counted, 1))
    log_probability = jnp.max(logs + jnp.where(tally.first > 0, log_pf - tally.log_pf, 0))
    near, away = map(tuple, tally.nan_counts.sum(axis=0))
    return NanLedger.of(jnp.minimum(log_probability, 0), near, away)


def _curves(tally: Tally, survival: Survival) -> tuple[Array, Array]:
    """(3, times): the logs of pf at each time, up to it, and given survival; and each cov².

    The first failure is at time j with probability pfⱼ · sⱼ, and the sum of those is cumulative.
    """
    log_pf = tally.log_pf
    variance = jnp.where(tally.first > 0, tally.variance, 0)
    log_firsts = log_pf + jnp.log(survival.share)
    log_errors = 2 * log_pf + jnp.log(survival.share**2 * variance + survival.variance)
    # Sampling errors must not make a union less likely than its largest part.
    log_sums = jnp.minimum(jnp.maximum(lax.cumlogsumexp(log_firsts), lax.cummax(log_pf)), 0)
    log_sum_errors = lax.cumlogsumexp(log_errors)

    log_before, log_error_before = (
        jnp.pad(x[:-1], (1, 0), constant_values=-jnp.inf) for x in (log_sums, log_sum_errors)
    )
    log_survived = jnp.log(-jnp.expm1(log_before))
    log_rates = jnp.minimum(log_firsts - log_survived, 0)
    of_rates = jnp.exp(log_errors - 2 * log_firsts) + jnp.exp(log_error_before - 2 * log_survived)
    logs = jnp.stack([log_pf, log_sums, log_rates])
    return logs, jnp.stack([variance, jnp.exp(log_sum_errors - 2 * log_sums), of_rates])
