"""Small runs of subset simulation or of the scaled search: one to explore, or many pooled."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods.subset_simulation import SubsetSimulation
from jaxrel.methods.susi.robust import RobustSusi
from jaxrel.model.problem import Problem
from jaxrel.results.importance import MeanResult
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.pooled import counted_logs
from jaxrel.results.result import Result, fields_of, nan_ledger_of
from jaxrel.results.status import Status, first_that_applies
from jaxrel.results.subset import SubsetResult, last_level
from jaxrel.runtime.calls import Calls
from jaxrel.runtime.conclusion import completed
from jaxrel.runtime.loop import run_to_end
from jaxrel.runtime.method import Method
from jaxrel.runtime.model import Model, calls_so_far, for_inner_run, uncounted
from jaxrel_kernels.loops import loop_until_done, unless
from jaxrel_kernels.moments import Moments
from jaxrel_kernels.noise import key_of, substream

_SUBSET_SAMPLES = 2000
_SCALED_SAMPLES = 1000
# Calls for each sample, with which a run gets down to about 1e-9.
_SUBSET_CALLS = 9
_SCALED_CALLS = 26
_STANDARD_ERRORS = 3.0
_SMALL_BIAS = 0.1
_FEWEST_SAMPLES = 20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exploration:
    """A method that looks for failure, and the most calls that one run of it takes."""

    method: SubsetSimulation | RobustSusi
    most_calls: int = dataclasses.field(metadata={"static": True})


def subset_search(problem: Problem, max_calls: int | None) -> Exploration:
    """As large as `max_calls` for one run suggests."""
    n_samples = _SUBSET_SAMPLES
    if max_calls:
        n_samples = min(n_samples, max(max_calls // _SUBSET_CALLS, _FEWEST_SAMPLES))
    method = SubsetSimulation.of(problem, n_samples=n_samples, max_calls=max_calls)
    return Exploration(method, n_samples + (method.plan.max_levels - 1) * method.plan.n_new)


def scaled_search(problem: Problem, max_calls: int) -> Exploration:
    """Likewise, for `robust_susi`."""
    n_samples = min(_SCALED_SAMPLES, max_calls // _SCALED_CALLS)
    max_calls = min(max_calls, 5 * _SCALED_CALLS * n_samples)
    return Exploration(RobustSusi.of(problem, n_samples=n_samples, max_calls=max_calls), max_calls)


class Runs(NamedTuple):
    """One search's runs so far."""

    moments: Moments
    own_variance: Array  # the sum of the runs' own cov²
    by_component: Array  # in the moments' unit
    first: MeanResult
    failures: Array  # of the latest run that found any, in standard normal space
    has_failures: Array
    n_unsound: Array
    calls: Calls
    nan_ledger: NanLedger  # with the sum of the runs' probabilities

    @property
    def cov(self) -> Array:
        """The larger of the scatter and the runs' own claims, so that luck stops nothing."""
        return jnp.fmax(self.moments.cov, jnp.sqrt(self.own_variance) / self.moments.n_terms)


class Goal(NamedTuple):
    """When the searches have had enough runs."""

    fewest_runs: Any
    target_cov: Any
    max_calls: Any  # of all their runs


@dataclasses.dataclass(frozen=True)
class Pool:
    """Subset simulation, and perhaps then the scaled search, inside compiled code."""

    model: Model
    searches: tuple[Exploration, ...]

    def no_runs(self) -> tuple[Runs, ...]:
        """The state of each search before its first run."""
        return tuple(self._no_runs(search.method) for search in self.searches)

    def _no_runs(self, method: Method[Any, Any]) -> Runs:
        state = method.init(self.model)
        first = jax.eval_shape(lambda: _as_mean(method.result(self.model, state)))
        return Runs(
            moments=Moments.zero(),
            own_variance=jnp.zeros(()),
            by_component=jnp.zeros(self.model.n_components),
            first=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), first),
            failures=_seeds(state),
            has_failures=jnp.bool_(False),
            n_unsound=jnp.int32(0),
            calls=Calls.zero(),
            nan_ledger=NanLedger.empty(),
        )

    def advanced(
        self, stream: Array, runs: tuple[Runs, ...], goal: Goal, when: Array
    ) -> tuple[Runs, ...]:
        """With up to as many more runs as there are searches, if `when`."""

        def add_run(index: Array, runs: tuple[Runs, ...], _: None) -> tuple[Any, None]:
            key = key_of(substream(stream, index, 0))
            turn, _is_wanted = self.turn(runs, goal)
            after = tuple(
                unless(turn != number, own, partial(_with_run, search.method, self.model, key, own))
                for number, (search, own) in enumerate(zip(self.searches, runs, strict=True))
            )
            return after, None

        def is_done(runs: tuple[Runs, ...]) -> Array:
            return ~(when & self.turn(runs, goal)[1])

        n_searches = jnp.int32(len(runs))
        return loop_until_done(add_run, is_done, (runs, None), jnp.int32(0), n_searches)[0]

    def turn(self, runs: tuple[Runs, ...], goal: Goal) -> tuple[Array, Array]:
        """Whose run is next, and whether one is wanted and affordable."""
        if len(runs) == 1:
            return jnp.int32(0), runs[0].moments.n_terms == 0
        subset, scaled = runs
        is_short = [
            (each.moments.n_terms == 0)
            | (each.has_failures & (each.moments.n_terms < goal.fewest_runs))
            for each in runs
        ]
        # If a tenth of plain samples fail, no other region is worth looking for.
        is_short[1] &= ~is_common(subset) & (subset.first.status != Status.INVALID_PARAMETER.value)
        fills_scaled = is_short[1] & (
            ~is_short[0] | (scaled.moments.n_terms < subset.moments.n_terms)
        )
        is_filling = is_short[0] | is_short[1]
        is_scaled = jnp.where(is_filling, fills_scaled, trusts_scaled(subset, scaled))
        is_wanted = is_filling | (jnp.where(is_scaled, scaled.cov, subset.cov) > goal.target_cov)
        most_calls = [float(search.most_calls) for search in self.searches]
        longest = jnp.where(is_scaled, most_calls[1], most_calls[0])
        spent = subset.calls.joined(scaled.calls).total.as_float()
        return is_scaled.astype(jnp.int32), is_wanted & (spent + longest <= goal.max_calls)


def _with_run(method: Method[Any, Any], model: Model, key: Array, runs: Runs) -> Runs:
    # Each search keeps counts of its own, which `estimate` reports as its parts'.
    inner = for_inner_run(model)
    result, last = run_to_end(key, method, inner)
    run = _as_mean(result)
    estimated = ~jnp.isnan(run.log_pf)
    moments = runs.moments.plus(counted_logs(run)[None])
    shares = jnp.array(list(run.component_shares.values()), float)
    gain = jnp.nan_to_num(shares * jnp.exp(run.log_pf - moments.log_unit))
    # These are judged from all the runs together.
    excused = Status.OK, Status.POOR_MIXING, Status.MODEL_NAN, Status.NAN_NEAR_FAILURE
    is_sound = jnp.isin(run.status, np.array(excused, np.int32))
    ledger = nan_ledger_of(run)
    return Runs(
        moments=moments,
        own_variance=runs.own_variance + jnp.where(estimated, run.cov**2, 0),
        by_component=runs.by_component * jnp.exp(runs.moments.log_unit - moments.log_unit) + gain,
        first=jax.tree.map(partial(jnp.where, runs.moments.n_terms == 0), run, runs.first),
        failures=jnp.where(estimated, _seeds(last), runs.failures),
        has_failures=runs.has_failures | estimated,
        n_unsound=runs.n_unsound + (~is_sound).astype(jnp.int32),
        calls=runs.calls.joined(calls_so_far(inner)),
        nan_ledger=runs.nan_ledger.plus(ledger.log_probability, ledger.near, ledger.away),
    )


def trusts_scaled(subset: Runs, scaled: Runs) -> Array:
    """Whether the scaled search finds clearly more, or as much with less scatter for its cost."""
    logs = [each.moments.log_mean for each in (subset, scaled)]
    variance = jnp.log1p(subset.cov**2) + jnp.log1p(scaled.cov**2)
    costs = [each.calls.total.as_float() * each.cov**2 for each in (subset, scaled)]
    is_as_good = (
        (costs[1] < costs[0])
        & ~is_clearly_above(logs[0], logs[1], variance)
        & (scaled.n_unsound == 0)
    )
    is_alone = (scaled.moments.first > 0) & ~(subset.moments.first > 0)
    return is_clearly_above(logs[1], logs[0], variance) | is_as_good | is_alone


def pooled(model: Model, runs: Runs) -> MeanResult:
    """The mean of the runs. A lone run keeps its own error and status."""
    moments = runs.moments
    cov = runs.cov
    estimated = moments.first > 0
    log_pf = jnp.where(estimated, moments.log_mean, jnp.nan)
    total = runs.nan_ledger
    log_mean = total.log_probability - jnp.log(jnp.maximum(moments.n_terms, 1))
    ledger = NanLedger.of(log_mean, total.near, total.away)
    many = MeanResult(
        log_pf=log_pf,
        cov=cov,
        status=first_that_applies(
            (moments.n_terms == 0, Status.MAX_CALLS),
            (runs.n_unsound > 0, Status.RUNS_FAILED),
        ),
        component_shares=model.by_component(runs.by_component / moments.first),
        n_terms=moments.n_terms,
        _nan_ledger=ledger,
        _log_probability=log_pf,
        _log_variance=jnp.log1p(cov**2),
        _freedom=moments.freedom,
        _n_independent=jnp.zeros(()),
    )
    many = completed(Model(uncounted(model), runs.calls), many)
    return jax.tree.map(partial(jnp.where, moments.n_terms == 1), runs.first, many)


def is_common(subset: Runs) -> Array:
    """Whether the first subset simulation ended with its plain samples."""
    return (subset.first._n_independent > 0) & subset.has_failures


def is_clearly_above(log_first: Array, log_second: Array, variance: Array) -> Array:
    """For two estimates, and the variance of the difference of their logarithms."""
    return log_first - log_second > _SMALL_BIAS + _STANDARD_ERRORS * jnp.sqrt(variance)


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
        log_probability = run._log_bound
        variance = run._log_variance
        freedom = run._freedom
        n_independent = jnp.zeros(())
    is_invalid = run.status == Status.INVALID_PARAMETER.value
    return MeanResult(
        **fields_of(run, Result),
        n_terms=jnp.ones(()),
        _log_probability=jnp.where(is_invalid, jnp.nan, log_probability),
        _log_variance=variance,
        _freedom=freedom,
        _n_independent=n_independent,
    )
