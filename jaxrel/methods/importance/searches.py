"""Small runs of subset simulation or of the scaled search: one to explore, or many pooled."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods.run import steps_until_done
from jaxrel.methods.sampler import Sampler, Samples
from jaxrel.methods.subset.method import SubsetSampler
from jaxrel.methods.susi.robust import RobustSampler
from jaxrel.model.batched import Model
from jaxrel.model.problem import Problem
from jaxrel.results.importance import MeanResult
from jaxrel.results.pooled import counted_logs
from jaxrel.results.result import Result
from jaxrel.results.status import Status, first_that_applies
from jaxrel.results.subset import SubsetResult, last_level
from jaxrel_kernels.counting import Count
from jaxrel_kernels.moments import Moments
from jaxrel_kernels.noise import key_of, stream_of

_SUBSET_SAMPLES, _SCALED_SAMPLES = 2000, 1000
# Calls for each sample, with which a run gets down to about 1e-9.
_SUBSET_CALLS, _SCALED_CALLS = 9, 26
_STANDARD_ERRORS, _SMALL_BIAS = 3.0, 0.1
_NO_LIMIT = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Search:
    """A kind of run, without its problem."""

    kind: type[Sampler]
    plan: Any
    extras: Any
    most_calls: int


def subset_search(problem: Problem, max_calls: int | None) -> Search:
    """As large as `max_calls` for one run suggests."""
    n_samples = min(_SUBSET_SAMPLES, max((max_calls or _NO_LIMIT) // _SUBSET_CALLS, 20))
    plan = SubsetSampler(problem, n_samples=n_samples, max_calls=max_calls)._plan
    return Search(SubsetSampler, plan, None, n_samples + (plan.max_levels - 1) * plan.n_new)


def scaled_search(problem: Problem, max_calls: int) -> Search:
    """Likewise, for `robust_susi`."""
    n_samples = min(_SCALED_SAMPLES, max_calls // _SCALED_CALLS)
    max_calls = min(max_calls, 5 * _SCALED_CALLS * n_samples)
    sampler = RobustSampler(problem, n_samples=n_samples, max_calls=max_calls)
    return Search(RobustSampler, sampler._plan, sampler._extras, max_calls)


class PoolState(NamedTuple):
    """The runs so far."""

    n_steps: Array
    done: Array
    moments: Moments
    own_variance: Array  # the sum of the runs' own cov²
    by_component: Array  # in the moments' unit
    first: MeanResult
    failures: Array  # of the latest run that found any, in standard normal space
    has_failures: Array
    n_unsound: Array
    calls: Count
    nans: Count


class Goal(NamedTuple):
    """When to stop."""

    earlier: PoolState | None
    fewest_runs: Array
    target_cov: Array
    max_calls: Array  # with those of earlier runs
    log_rival: Array  # Go beyond the fewest runs only while clearly above this, unless it is NaN.
    rival_variance: Array

    @classmethod
    def one_run(cls) -> "Goal":
        numbers = np.array([1, np.inf, np.inf, np.nan, 0], jnp.result_type(float))
        return cls(None, *numbers)


class Pool(Sampler[PoolState, MeanResult]):
    """Each step is a whole run. Its plan is a `Search`, and its extra leaves are a `Goal`."""

    _UNIT = "run"
    _plan: Search
    _extras: Goal

    @property
    def _inner(self) -> Sampler:
        return self._plan.kind._unflatten(self._plan.plan, [self._problem, self._plan.extras])

    def _blank(self) -> tuple[PoolState, None]:
        if (earlier := self._extras.earlier) is not None:
            return earlier._replace(n_steps=jnp.int32(0), done=jnp.bool_(False)), None
        inner = self._inner._blank()[0]
        first = jax.eval_shape(lambda: _as_mean(self._inner._result(Model(self._problem), inner)))
        return PoolState(
            n_steps=jnp.int32(0),
            done=jnp.bool_(False),
            moments=Moments.zero(),
            own_variance=jnp.zeros(()),
            by_component=jnp.zeros(self._n_components),
            first=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), first),
            failures=_seeds(inner),
            has_failures=jnp.bool_(False),
            n_unsound=jnp.int32(0),
            calls=Count.zero(),
            nans=Count.zero(),
        ), None

    def _sample_counts(self) -> tuple[int, int]:
        return 0, 0

    def _step(
        self, model: Model, stream: Array, index: Array, state: PoolState, storage: None
    ) -> tuple[PoolState, Samples]:
        inner, goal = self._inner, self._extras
        # A run's steps count in the same word as the runs, so each run's stream is scrambled.
        stream = stream_of(key_of(stream))
        last = steps_until_done(inner, model, stream, inner._blank(), jnp.int32(0), _NO_LIMIT)[0]
        run = _as_mean(inner._result(model, last))
        estimated = ~jnp.isnan(run.log_pf)
        moments = state.moments.plus(counted_logs(run)[None])
        shares = jnp.array(list(run.component_shares.values()), float)
        by_component = state.by_component * jnp.exp(state.moments.log_unit - moments.log_unit)
        is_sound = run.ok | (run.status == Status.POOR_MIXING.value)
        state = PoolState(
            n_steps=index + 1,
            done=state.done,
            moments=moments,
            own_variance=state.own_variance + jnp.where(estimated, run.cov**2, 0),
            by_component=by_component
            + jnp.nan_to_num(shares * jnp.exp(run.log_pf - moments.log_unit)),
            first=jax.tree.map(
                lambda new, old: jnp.where(state.moments.count == 0, new, old), run, state.first
            ),
            failures=jnp.where(estimated, _seeds(last), state.failures),
            has_failures=state.has_failures | estimated,
            n_unsound=state.n_unsound + (~is_sound).astype(jnp.int32),
            calls=state.calls.joined(run._calls),
            nans=state.nans.joined(run._nans),
        )
        variance = jnp.log1p(_cov(state) ** 2) + goal.rival_variance
        leads = jnp.isnan(goal.log_rival) | is_clearly_above(
            moments.log_mean, goal.log_rival, variance
        )
        has_enough = (moments.count >= goal.fewest_runs) & ~(
            leads & (_cov(state) > goal.target_cov)
        )
        is_spent = state.calls.as_float() + self._plan.most_calls > goal.max_calls
        done = has_enough | is_spent | jnp.isnan(moments.first)
        return state._replace(done=done), Samples(state.failures[:0], shares[:0])

    def _result(self, model: Model, state: PoolState) -> MeanResult:
        return pooled(model, state)

    def _describe(self, state: PoolState) -> tuple[int, int | None, str]:
        n_steps = int(state.n_steps)
        return n_steps, n_steps if state.done else None, self._plan.kind.__name__


def pooled(model: Model, state: PoolState) -> MeanResult:
    """The mean of the runs. A lone run keeps its own error and status."""
    moments, cov = state.moments, _cov(state)
    estimated = moments.first > 0
    log_pf = jnp.where(estimated, moments.log_mean, jnp.nan)
    many = MeanResult(
        log_pf=log_pf,
        cov=jnp.where(estimated, cov, jnp.inf),
        status=first_that_applies(
            (moments.count == 0, Status.MAX_CALLS),
            (estimated & model.warns_of_nan & (state.nans.as_float() > 0), Status.MODEL_NAN),
            (state.n_unsound > 0, Status.RUNS_FAILED),
        ),
        component_shares=model.by_component(state.by_component / moments.first),
        n_terms=moments.count,
        _calls=state.calls,
        _nans=state.nans,
        _log_probability=log_pf,
        _log_variance=jnp.log1p(cov**2),
        _freedom=moments.freedom,
        _n_independent=jnp.zeros(()),
    )
    return jax.tree.map(partial(jnp.where, moments.count == 1), state.first, many)


def is_common(subset: PoolState) -> Array:
    """Whether the first subset simulation ended with its plain samples."""
    return (subset.first._n_independent > 0) & subset.has_failures


def is_clearly_above(log_first: Array, log_second: Array, variance: Array) -> Array:
    """For two estimates, and the variance of the difference of their logarithms."""
    return log_first - log_second > _SMALL_BIAS + _STANDARD_ERRORS * jnp.sqrt(variance)


def _cov(state: PoolState) -> Array:
    """The larger of the scatter and the runs' own claims, so that a lucky scatter stops nothing."""
    return jnp.fmax(state.moments.cov, jnp.sqrt(state.own_variance) / state.moments.count)


def _seeds(state: Any) -> Array:
    return getattr(state, "levels", state).seeds


def _as_mean(run: Any) -> MeanResult:
    if isinstance(run, SubsetResult):
        log_probability, variance, freedom, _ = last_level(run._rows, run.n_levels)
        is_counted = (run.status == Status.STALLED.value) | (
            (run.n_levels == 1) & (run.log_pf <= 0)
        )
        n_independent = jnp.where(is_counted, run._n_independent, 0).astype(float)
    else:
        log_probability, variance, freedom = run._log_bound, run._log_variance, run._freedom
        n_independent = jnp.zeros(())
    is_invalid = run.status == Status.INVALID_PARAMETER.value
    return MeanResult(
        **run._fields_of(Result),
        n_terms=jnp.ones(()),
        _log_probability=jnp.where(is_invalid, jnp.nan, log_probability),
        _log_variance=variance,
        _freedom=freedom,
        _n_independent=n_independent,
    )
