"""Plain Monte Carlo, in batches of constant size."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel import checks
from jaxrel.methods import nans
from jaxrel.methods.gradient.nearby import Sampling
from jaxrel.methods.memory import require_memory
from jaxrel.methods.sampler import Sampler, Samples
from jaxrel.model.batched import Model
from jaxrel.model.problem import Problem, checked_problem, has_black_box
from jaxrel.results.monte_carlo import MonteCarloResult
from jaxrel.results.nan_ledger import NanLedger, rate_of
from jaxrel.results.status import Status, first_that_applies
from jaxrel_kernels.batching import part_size, points_at_once
from jaxrel_kernels.counting import Count
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.noise import standard_normal

_DEFAULT_SAMPLES = 1_000_000
_DEFAULT_SAMPLES_FOR_TARGET = 1_000_000_000
# Enough to keep a cluster busy, and few enough not to overshoot `target_cov` by much.
_BLACK_BOX_BATCH = 1000
_BYTES_A_COORDINATE = 16  # the noise, the point, and the input that it maps to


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
    """Estimate pf as the share of independent samples with g ≤ 0, in constant memory.

    The coefficient of variation is √((1 − pf) / (n · pf)).

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        n_samples: how many samples to draw: 1e6 by default, or at most 1e9 with `target_cov`.
        target_cov: stop after the first batch at which `cov` is at most this.
        max_calls: a cap on `n_samples`.
        batch_size: how many points g is evaluated on at once. Lower it if g needs much memory.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 2 - u, rel.Normal(0.0, 1.0))
        >>> print(f"{rel.monte_carlo(jax.random.key(0), problem).beta:.1f}")
        2.0
    """
    sampler = MonteCarloSampler(
        problem,
        n_samples=n_samples,
        target_cov=target_cov,
        max_calls=max_calls,
        batch_size=batch_size,
    )
    return sampler._run(key, progress)


@dataclasses.dataclass(frozen=True)
class _Plan:
    n_samples: int
    batch_size: int
    target_cov: float | None

    @property
    def n_batches(self) -> int:
        return -(-self.n_samples // self.batch_size)


class MonteCarloState(NamedTuple):
    """Counts so far. Only `n_steps` and `done` are public."""

    n_steps: Array
    done: Array
    samples: Count
    calls: Count
    failures: Count
    nans: Count
    component_failures: Count
    places: NanLedger  # its counts alone, where NaNs are skipped


class MonteCarloSampler(Sampler[MonteCarloState, MonteCarloResult]):
    """`monte_carlo` one batch at a time. It takes the same options, except `progress`."""

    _UNIT, _SAMPLING = "sample", Sampling.BATCHES
    _plan: _Plan

    def __init__(
        self,
        problem: Problem,
        *,
        n_samples: int | None = None,
        target_cov: float | None = None,
        max_calls: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        problem = checked_problem(problem)
        if target_cov is not None:
            target_cov = checks.fraction("target_cov", target_cov)
        if n_samples is None:
            n_samples = _DEFAULT_SAMPLES if target_cov is None else _DEFAULT_SAMPLES_FOR_TARGET
        n_samples = checks.whole_number("n_samples", n_samples, 1)
        if max_calls is not None:
            n_samples = min(n_samples, checks.whole_number("max_calls", max_calls, 1))
        what = f"One sample in {problem.dimension:,} dimensions"
        require_memory(_BYTES_A_COORDINATE * problem.dimension, what, "Use fewer inputs.")
        most_at_once = (2**31 - 1) // checks.whole_number(
            "The problem's dimension", problem.dimension, 1, 2**31 - 1
        )
        if batch_size is None:
            batch_size = (
                _BLACK_BOX_BATCH if has_black_box(problem) else points_at_once(problem.dimension)
            )
            batch_size = min(batch_size, most_at_once)
        batch_size = checks.whole_number("batch_size", batch_size, 1, most_at_once)
        checks.whole_number("n_samples", n_samples, 1, batch_size * 2**29)
        batch_size = part_size(n_samples, batch_size)
        super().__init__(problem, _Plan(n_samples, batch_size, target_cov))

    def _blank(self) -> tuple[MonteCarloState, None]:
        zero = Count.zero()
        each = Count(*jnp.zeros((2, self._n_components), jnp.int32))
        counts = zero, zero, zero, zero, each
        return MonteCarloState(jnp.int32(0), jnp.bool_(False), *counts, NanLedger.empty()), None

    def _sample_counts(self) -> tuple[int, int]:
        # The odd-sized batch goes first, so that g is never called on padding.
        plan = self._plan
        return plan.n_samples - (plan.n_batches - 1) * plan.batch_size, plan.batch_size

    def _step(
        self, model: Model, stream: Array, index: Array, state: MonteCarloState, storage: None
    ) -> tuple[MonteCarloState, Samples]:
        first, later = self._sample_counts()
        if first == later:
            return self._add_batch(later, model, stream, state)
        return lax.cond(
            index == 0,
            lambda: self._add_batch(first, model, stream, state),
            lambda: self._add_batch(later, model, stream, state),
        )

    def _add_batch(
        self, size: int, model: Model, stream: Array, state: MonteCarloState
    ) -> tuple[MonteCarloState, Samples]:
        shape, dtype = (size, model.dimension), jnp.result_type(float)
        points = standard_normal(stream, shape, dtype)
        values, is_nan, was_free, failed = model.evaluate(points)
        n_failures, n_nan, n_free = sums(values <= 0, is_nan, was_free)
        with_system = jnp.sum(failed & (values <= 0)[:, None], axis=0, dtype=jnp.int32)
        n_counted: Array | int = size
        if model.skips_nan:
            near, away = nans.counts_in(points, values)
            n_counted = size - near[0] - away[0]
            state = state._replace(places=state.places.plus(-jnp.inf, near, away))
        state = state._replace(
            n_steps=state.n_steps + 1,
            samples=state.samples.plus(n_counted),
            calls=state.calls.plus(size - n_free),
            component_failures=state.component_failures.plus(with_system),
            failures=state.failures.plus(n_failures),
            nans=state.nans.plus(n_nan),
        )
        done = (state.n_steps >= self._plan.n_batches) | self._meets_target(state)
        missing = self._plan.batch_size - size
        samples = Samples(jnp.pad(points, ((0, missing), (0, 0))), jnp.pad(values, (0, missing)))
        return state._replace(done=done), samples

    def _meets_target(self, state: MonteCarloState) -> Array:
        target = self._plan.target_cov
        if target is None:
            return jnp.bool_(False)
        # A few samples that all fail have a cov of 0, and prove nothing.
        return (_cov(state) <= target) & (state.samples.as_float() * target >= 1)

    def _result(self, model: Model, state: MonteCarloState) -> MonteCarloResult:
        failures, valid = state.failures.as_float(), model.has_valid_parameters()
        estimated = valid & (failures > 0)
        log_pf = jnp.where(estimated, jnp.log(failures / state.samples.as_float()), jnp.nan)
        cov = jnp.where(estimated, _cov(state), jnp.inf)
        ledger = nans.of_plain_samples((state.nans.as_float(), state.calls.as_float()))
        if model.skips_nan:
            places = state.places
            ledger = NanLedger.of(jnp.log(rate_of(places.total)), places.near, places.away)
        ledger = ledger.under(model.on_nan)
        status = first_that_applies(
            (~valid, Status.INVALID_PARAMETER),
            nans.case_of(ledger, log_pf, cov),
            (failures == 0, Status.NO_FAILURE),
            ((self._plan.target_cov is not None) & ~self._meets_target(state), Status.MAX_CALLS),
        )
        return MonteCarloResult(
            log_pf=log_pf,
            cov=cov,
            status=status,
            component_shares=model.by_component(state.component_failures.as_float() / failures),
            _samples=state.samples,
            _calls=state.calls,
            _nans=state.nans,
            _nan_ledger=ledger,
            _failures=state.failures,
        )

    def _describe(self, state: MonteCarloState) -> tuple[int, int | None, str]:
        calls, failures = int(state.samples.as_integer()), int(state.failures.as_integer())
        total = calls if state.done else self._plan.n_samples
        return calls, total, f"{failures:,} failures"


def _cov(state: MonteCarloState) -> Array:
    return jnp.sqrt(jnp.maximum(1 / state.failures.as_float() - 1 / state.samples.as_float(), 0))
