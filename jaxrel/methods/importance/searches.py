"""Small runs of subset simulation or of the scaled search: one to explore, or many pooled."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.mcmc.level import SubsetState
from jaxrel.methods.subset_simulation import SubsetSimulation
from jaxrel.methods.susi.robust import RobustSusi
from jaxrel.methods.susi.state import SusiState
from jaxrel.model.problem import Problem
from jaxrel.results.importance import MeanResult, as_one_term, is_counted
from jaxrel.results.pooling import RunPool
from jaxrel.results.result import Result
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime.calls import Calls
from jaxrel.runtime.conclusion import completed
from jaxrel.runtime.loop import run_to_end
from jaxrel.runtime.method import Method
from jaxrel.runtime.model import Model, calls_so_far, for_inner_run, uncounted
from jaxrel_kernels.loops import loop_until_done, unless
from jaxrel_kernels.noise import key_of, substream

# A search need only find the failure regions, so it is a fifth of its method's default size.
_SUBSET_SAMPLES = 2000
_SCALED_SAMPLES = 1000
# Calls for each sample, with which a run gets down to about 1e-9.
_SUBSET_CALLS = 9
_SCALED_CALLS = 26
_MOST_OVERRUN = 5  # The scaled search may take this many times those calls, for a smaller pf.
# Two estimates disagree if their logarithms differ by more than chance does once in 700 times, and
# by more than the bias of a small run on top.
_STANDARD_ERRORS = 3.0
_SMALL_BIAS = 0.1
_FEWEST_SAMPLES = 20  # for two seeds

SearchMethod = SubsetSimulation | RobustSusi


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exploration:
    """A method that looks for failure, and the most calls that one run of it takes."""

    method: SearchMethod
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
    max_calls = min(max_calls, _MOST_OVERRUN * _SCALED_CALLS * n_samples)
    return Exploration(RobustSusi.of(problem, n_samples=n_samples, max_calls=max_calls), max_calls)


class SearchRuns(NamedTuple):
    """One search's runs so far."""

    pool: RunPool
    first: MeanResult
    failures: Array  # of the latest run that found any, in standard normal space
    has_failures: Array
    calls: Calls

    @property
    def n_runs(self) -> Array:
        """As a float."""
        return self.pool.mean.n_runs

    @property
    def cov(self) -> Array:
        """Of their mean."""
        return self.pool.mean.stopping_cov


class Goal(NamedTuple):
    """When the searches have had enough runs."""

    fewest_runs: Array | int
    target_cov: Array | float
    max_calls: Array | float  # of all their runs


@dataclasses.dataclass(frozen=True)
class Searches:
    """Subset simulation, and perhaps then the scaled search, inside compiled code."""

    model: Model
    searches: tuple[Exploration, ...]

    def no_runs(self) -> tuple[SearchRuns, ...]:
        """The state of each search before its first run."""
        return tuple(self._no_runs(search.method) for search in self.searches)

    def _no_runs(self, method: SearchMethod) -> SearchRuns:
        state: Any = method.init(self.model)
        first = jax.eval_shape(lambda: as_one_term(method.result(self.model, state)))
        return SearchRuns(
            pool=RunPool.empty(self.model.n_components),
            first=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), first),
            failures=_seeds(state),
            has_failures=jnp.bool_(False),
            calls=Calls.zero(),
        )

    def advanced(
        self, stream: Array, runs: tuple[SearchRuns, ...], goal: Goal, when: Array
    ) -> tuple[SearchRuns, ...]:
        """With up to as many more runs as there are searches, if `when`."""

        def add_run(
            index: Array, runs: tuple[SearchRuns, ...], _: None
        ) -> tuple[tuple[SearchRuns, ...], None]:
            key = key_of(substream(stream, index, 0))
            chosen, _is_wanted = self.next_search(runs, goal)
            after = tuple(
                unless(
                    chosen != number, own, partial(_with_run, search.method, self.model, key, own)
                )
                for number, (search, own) in enumerate(zip(self.searches, runs, strict=True))
            )
            return after, None

        def is_done(runs: tuple[SearchRuns, ...]) -> Array:
            return ~(when & self.next_search(runs, goal)[1])

        n_searches = jnp.int32(len(runs))
        return loop_until_done(add_run, is_done, (runs, None), jnp.int32(0), n_searches)[0]

    def next_search(self, runs: tuple[SearchRuns, ...], goal: Goal) -> tuple[Array, Array]:
        """Whose run is next, and whether one is wanted and affordable."""
        if len(runs) == 1:
            return jnp.int32(0), runs[0].n_runs == 0
        subset, scaled = runs

        def is_short(own: SearchRuns) -> Array:
            return (own.n_runs == 0) | (own.has_failures & (own.n_runs < goal.fewest_runs))

        # First both get their fewest runs, by turns. Then the better one goes on to the target.
        needs_subset = is_short(subset)
        # If a tenth of plain samples fail, no other region is worth looking for.
        is_valid = subset.first.status != Status.INVALID_PARAMETER.value
        needs_scaled = is_short(scaled) & ~is_common(subset) & is_valid
        is_filling = needs_subset | needs_scaled
        fills_scaled = needs_scaled & (~needs_subset | (scaled.n_runs < subset.n_runs))
        is_scaled = jnp.where(is_filling, fills_scaled, trusts_scaled(subset, scaled))
        is_wanted = is_filling | (jnp.where(is_scaled, scaled.cov, subset.cov) > goal.target_cov)
        most_calls = [float(search.most_calls) for search in self.searches]
        longest = jnp.where(is_scaled, most_calls[1], most_calls[0])
        spent = subset.calls.joined(scaled.calls).total.as_float()
        return is_scaled.astype(jnp.int32), is_wanted & (spent + longest <= goal.max_calls)


def _with_run(method: SearchMethod, model: Model, key: Array, runs: SearchRuns) -> SearchRuns:
    # Each search keeps counts of its own, which `estimate` reports as its parts'.
    inner = for_inner_run(model)
    result, last = run_to_end(key, cast(Method[Any, Result], method), inner)
    run = as_one_term(result)
    has_estimate = ~jnp.isnan(run.log_pf)
    return SearchRuns(
        pool=runs.pool.plus(jax.tree.map(lambda x: x[None], run)),
        first=jax.tree.map(partial(jnp.where, runs.n_runs == 0), run, runs.first),
        failures=jnp.where(has_estimate, _seeds(last), runs.failures),
        has_failures=runs.has_failures | has_estimate,
        calls=runs.calls.joined(calls_so_far(inner)),
    )


def trusts_scaled(subset: SearchRuns, scaled: SearchRuns) -> Array:
    """Whether the scaled search finds clearly more, or as much with less scatter for its cost."""
    logs = [each.pool.mean.moments.log_mean for each in (subset, scaled)]
    variance = jnp.log1p(subset.cov**2) + jnp.log1p(scaled.cov**2)
    costs = [each.calls.total.as_float() * each.cov**2 for each in (subset, scaled)]
    is_as_good = (
        (costs[1] < costs[0])
        & ~is_clearly_above(logs[0], logs[1], variance)
        & (scaled.pool.n_unsound == 0)
    )
    is_alone = scaled.pool.mean.has_estimate & ~subset.pool.mean.has_estimate
    return is_clearly_above(logs[1], logs[0], variance) | is_as_good | is_alone


def pooled(model: Model, runs: SearchRuns) -> MeanResult:
    """The mean of the runs. A lone run keeps its own error and status."""
    pool = runs.pool
    many = MeanResult(
        log_pf=pool.mean.log_pf,
        cov=runs.cov,
        status=first_that_applies(
            (runs.n_runs == 0, Status.MAX_CALLS),
            (pool.n_unsound > 0, Status.RUNS_FAILED),
        ),
        component_shares=model.by_component(pool.component_shares),
        n_terms=runs.n_runs,
        _nan_ledger=pool.nan_ledger,
        _log_probability=pool.mean.log_pf,
        _log_variance=jnp.log1p(runs.cov**2),
        _freedom=pool.mean.moments.freedom,
        _n_independent=jnp.zeros(()),
    )
    many = completed(Model(uncounted(model), runs.calls), many)
    return jax.tree.map(partial(jnp.where, runs.n_runs == 1), runs.first, many)


def is_common(subset: SearchRuns) -> Array:
    """Whether the first subset simulation ended with its plain samples."""
    return is_counted(subset.first) & subset.has_failures


def is_clearly_above(log_first: Array, log_second: Array, variance: Array) -> Array:
    """For two estimates, and the variance of the difference of their logarithms."""
    return log_first - log_second > _SMALL_BIAS + _STANDARD_ERRORS * jnp.sqrt(variance)


def _seeds(state: SubsetState | SusiState) -> Array:
    return state.levels.seeds if isinstance(state, SusiState) else state.seeds
