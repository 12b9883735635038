"""Plain Monte Carlo, in batches of constant size."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrel import checks
from jaxrel.model.problem import Problem, checked_problem, has_black_box
from jaxrel.results.monte_carlo import MonteCarloResult
from jaxrel.results.nan_ledger import NanLedger, rate_of
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime import nans
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model, calls_so_far, record, uncounted
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel.runtime.sampler import Sampler
from jaxrel_kernels.batching import on_cpu, part_size, points_at_once
from jaxrel_kernels.counting import Count
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.loops import unless
from jaxrel_kernels.noise import standard_normal, words_of
from jaxrel_kernels.selection import positions_of_true, take

_DEFAULT_SAMPLES = 1_000_000
_DEFAULT_SAMPLES_FOR_TARGET = 1_000_000_000
# Enough to keep a cluster busy, and few enough not to overshoot `target_cov` by much.
_BLACK_BOX_BATCH = 1000
_LARGEST_INDEX = 2**31 - 1
_MOST_BATCHES = 2**29  # They are counted in an int32, and evening out their sizes may double them.
_MOST_KEPT = 1000  # failures, which say what governs
_MOST_NUMBERS_KEPT = 2**20
_KEPT_AT_ONCE = 32
_BYTES_A_COORDINATE = 16  # the noise, the point, and the input that it maps to


@register
def monte_carlo(
    key: Array,
    problem: Problem,
    *,
    n_samples: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> MonteCarloResult:
    """Estimate pf by plain Monte Carlo, as the share of independent samples that fail.

    It assumes nothing about g, so use it to check other methods whenever you can afford it. For n
    samples the coefficient of variation is √((1 − pf) / (n · pf)). Memory does not grow with n.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        n_samples: The number of samples, which is 1e6 by default. With `target_cov` it is the most
            that are drawn, and 1e9 by default.
        target_cov: Stop after the first batch at which `cov`, the coefficient of variation of the
            estimate, is at most this.
        max_calls: A cap on `n_samples`.
        batch_size: The most points that are evaluated at once. By default it suits the device, and
            is 1000 for a black box. Lower it if g needs much memory.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 2 - u, rel.Normal(0.0, 1.0))
        >>> print(f"{rel.monte_carlo(jax.random.key(0), problem).beta:.1f}")
        2.0
    """
    method = MonteCarlo.of(problem, n_samples, target_cov, max_calls, batch_size)
    return run(key, method, problem, progress=progress)


class MonteCarloState(NamedTuple):
    """Counts so far. None of them is public."""

    n_batches: Array
    samples: Count  # less those that were skipped
    failures: Count
    component_failures: Count
    nan_places: NanLedger  # its counts alone, where NaNs are skipped
    kept: Array  # the first failures
    n_kept: Array


class MonteCarloSampler(Sampler[MonteCarloState, MonteCarloResult]):
    """`monte_carlo` one batch at a time, for a loop of your own.

    It has the methods `init`, `step` and `result` of `protocol.Sampler`. The state has `done` and
    `n_steps`.

    Args:
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        n_samples: The number of samples, which is 1e6 by default. With `target_cov` it is the most
            that are drawn, and 1e9 by default.
        target_cov: Stop after the first batch at which `cov`, the coefficient of variation of the
            estimate, is at most this.
        max_calls: A cap on `n_samples`.
        batch_size: The most points that are evaluated at once. By default it suits the device, and
            is 1000 for a black box. Lower it if g needs much memory.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        n_samples: int | None = None,
        target_cov: float | None = None,
        max_calls: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        method = MonteCarlo.of(problem, n_samples, target_cov, max_calls, batch_size)
        super().__init__(method, problem)


class MonteCarlo(Method[MonteCarloState, MonteCarloResult]):
    """A step is a batch of independent samples, of which counts and the first failures are kept."""

    unit: ClassVar[str] = "sample"

    n_samples: int
    batch_size: int
    target_cov: float | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        n_samples: int | None,
        target_cov: float | None,
        max_calls: int | None,
        batch_size: int | None,
    ) -> Self:
        """With the options of `monte_carlo`, checked."""
        dimension = checked_problem(problem).dimension
        if target_cov is not None:
            target_cov = checks.fraction("target_cov", target_cov)
        if n_samples is None:
            n_samples = _DEFAULT_SAMPLES if target_cov is None else _DEFAULT_SAMPLES_FOR_TARGET
        n_samples = checks.whole_number("n_samples", n_samples, 1)
        if max_calls is not None:
            n_samples = min(n_samples, checks.whole_number("max_calls", max_calls, 1))
        what = f"One sample in {dimension:,} dimensions"
        require_memory(_BYTES_A_COORDINATE * dimension, what, "Use fewer inputs.")
        checks.whole_number("The problem's dimension", dimension, 1, _LARGEST_INDEX)
        most_at_once = _LARGEST_INDEX // dimension
        if batch_size is None:
            suitable = _BLACK_BOX_BATCH if has_black_box(problem) else points_at_once(dimension)
            batch_size = min(suitable, most_at_once)
        batch_size = checks.whole_number("batch_size", batch_size, 1, most_at_once)
        checks.whole_number("n_samples", n_samples, 1, batch_size * _MOST_BATCHES)
        return cls(
            n_samples=n_samples, batch_size=part_size(n_samples, batch_size), target_cov=target_cov
        )

    def init(self, model: Model) -> MonteCarloState:
        by_component = Count(*jnp.zeros((2, model.n_components), jnp.int32))
        room = max(min(_MOST_KEPT, self.n_samples // 10, _MOST_NUMBERS_KEPT // model.dimension), 1)
        counts = jnp.int32(0), Count.zero(), Count.zero(), by_component
        kept = jnp.zeros((room, model.dimension))
        return MonteCarloState(*counts, NanLedger.empty(), kept, jnp.int32(0))

    def step(
        self, model: Model, key: Array, index: Array, state: MonteCarloState
    ) -> tuple[MonteCarloState, Samples]:
        first, later = self.sample_counts()
        if first == later:
            return self._with_batch(later, model, key, state)
        return model.cond(
            index == 0,
            lambda: self._with_batch(first, model, key, state),
            lambda: self._with_batch(later, model, key, state),
        )

    def _with_batch(
        self, size: int, model: Model, key: Array, state: MonteCarloState
    ) -> tuple[MonteCarloState, Samples]:
        points = standard_normal(words_of(key), (size, model.dimension), jnp.result_type(float))
        found = uncounted(model).evaluate(points)
        fails = found.values <= 0
        n_failures, n_nan, n_free = sums(fails, found.is_nan, found.was_free)
        record(model, size - n_free, n_nan)
        by_component = jnp.sum(found.failed_components & fails[:, None], axis=0, dtype=jnp.int32)

        n_counted: Array | int = size
        nan_places = state.nan_places
        if model.on_nan == "skip":
            near, away = nans.counts_in(points, found.values)
            n_counted = size - near[0] - away[0]
            nan_places = nan_places.plus(-jnp.inf, near, away)
        state = MonteCarloState(
            n_batches=state.n_batches + 1,
            samples=state.samples.plus(n_counted),
            failures=state.failures.plus(n_failures),
            component_failures=state.component_failures.plus(by_component),
            nan_places=nan_places,
            kept=unless(
                (n_failures == 0) | (state.n_kept >= len(state.kept)),
                state.kept,
                lambda: _with_failures(state, points, found.values <= 0, n_failures),
            ),
            n_kept=jnp.minimum(state.n_kept + n_failures, len(state.kept)),
        )
        padding = (0, self.batch_size - size)
        return state, Samples(jnp.pad(points, (padding, (0, 0))), jnp.pad(found.values, padding))

    def is_done(self, model: Model, state: MonteCarloState) -> Array:
        return (state.n_batches >= self.n_pooled_batches()) | self._meets_target(state)

    def _meets_target(self, state: MonteCarloState) -> Array:
        if self.target_cov is None:
            return jnp.bool_(False)
        # A few samples that all fail have a cov of 0, and prove nothing.
        return (_cov(state) <= self.target_cov) & (state.samples.as_float() * self.target_cov >= 1)

    def result(self, model: Model, state: MonteCarloState) -> MonteCarloResult:
        failures = state.failures.as_float()
        rows = jnp.arange(len(state.kept), dtype=jnp.int32) % jnp.maximum(state.n_kept, 1)
        kept = take(state.kept, rows)
        is_short = (self.target_cov is not None) & ~self._meets_target(state)
        return MonteCarloResult(
            log_pf=jnp.where(failures > 0, jnp.log(failures / state.samples.as_float()), jnp.nan),
            cov=_cov(state),
            status=first_that_applies(
                (failures == 0, Status.NO_FAILURE), (is_short, Status.MAX_CALLS)
            ),
            component_shares=model.by_component(state.component_failures.as_float() / failures),
            failure_samples=model.physical(kept),
            _normal_failures=kept,
            _nan_ledger=_nan_ledger(model, state),
            _samples=state.samples,
            _failures=state.failures,
        )

    def describe(self, state: MonteCarloState) -> str:
        return f"{state.failures.as_integer():,} failures"

    # What follows is optional; see runtime/capabilities.py.

    def progress(self, state: MonteCarloState) -> tuple[int, int]:
        return int(state.samples.as_integer()), self.n_samples

    def sample_counts(self) -> tuple[int, int]:
        # The odd-sized batch goes first, so that g is never called on padding.
        return self.n_samples - (self.n_pooled_batches() - 1) * self.batch_size, self.batch_size

    def n_pooled_batches(self) -> int:
        return -(-self.n_samples // self.batch_size)

    def sample_weights(
        self, before: MonteCarloState, after: MonteCarloState, values: Array
    ) -> tuple[Array, Array]:
        return jnp.zeros_like(values), jnp.full((), jnp.inf)

    def drawn(self, model: Model, state: MonteCarloState) -> None:
        return None  # The binomial interval allows for whatever was not drawn.


def _with_failures(state: MonteCarloState, points: Array, fails: Array, n_failures: Array) -> Array:
    """A CPU takes a few at a time, since a batch mostly has few, and each slot costs the same."""
    room = len(state.kept)
    at_once = _KEPT_AT_ONCE if on_cpu() else room
    n_new = jnp.minimum(n_failures, room - state.n_kept)

    def with_some(turn: Array, kept: Array) -> Array:
        ranks = turn * at_once + jnp.arange(at_once, dtype=jnp.int32)
        rows = positions_of_true(fails, jnp.minimum(ranks, n_new - 1))
        slots = jnp.where(ranks < n_new, state.n_kept + ranks, room)
        return kept.at[slots].set(take(points, rows), mode="drop")

    return lax.fori_loop(jnp.int32(0), -(-n_new // at_once), with_some, state.kept)


def _cov(state: MonteCarloState) -> Array:
    return jnp.sqrt(jnp.maximum(1 / state.failures.as_float() - 1 / state.samples.as_float(), 0))


def _nan_ledger(model: Model, state: MonteCarloState) -> NanLedger:
    if model.on_nan == "skip":
        places = state.nan_places
        return NanLedger.of(jnp.log(rate_of(places.total)), places.near, places.away)
    calls = calls_so_far(model)
    return nans.of_plain_samples((calls.nans.as_float(), calls.total.as_float()))
