"""One call for those who do not want to choose a method."""

import dataclasses
import math
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods.importance.batches import ImportanceSampler, Plan, Start
from jaxrel.methods.importance.method import importance_sampling, make_plan
from jaxrel.methods.importance.searches import (
    Goal,
    Pool,
    PoolState,
    Runs,
    Search,
    is_clearly_above,
    one_run_each,
    pooled,
    scaled_search,
    subset_search,
    trusts_scaled,
)
from jaxrel.methods.importance.starts import start_after
from jaxrel.methods.run import Run, conduct, keys_of
from jaxrel.model.batched import Model
from jaxrel.model.problem import Problem, as_it_stands
from jaxrel.results.importance import PARTS, EstimateResult, MeanResult
from jaxrel.results.status import Status, first_that_applies
from jaxrel_kernels.counting import Count
from jaxrel_kernels.selection import evenly_spaced

_FEWEST_CALLS = 3000
# The default budget over target_cov². Pooled runs need up to about a fifth of it.
_CALLS_TIMES_VARIANCE = 20_000
_FEWEST_RUNS = 10
_PATIENT_BATCHES = 20


def estimate(
    key: Array,
    problem: Problem,
    *,
    target_cov: float = 0.05,
    max_calls: int | None = None,
    progress: bool | None = None,
) -> EstimateResult:
    """Estimate pf to a wanted precision, by whichever method proves sound.

    Subset simulation and the scaled search of `robust_susi` both look for failure regions.
    Importance sampling on what they found then runs to `target_cov`. If its weights are heavy,
    runs of the two searches are pooled instead.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        target_cov: stop when `cov` is at most this.
        max_calls: never call g more often than this; at least 3000. By default
            20,000 / `target_cov`², though most problems take 30,000 to 50,000 calls.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> result = rel.estimate(jax.random.key(0), rel.problems.get("hidden_branch").problem)
        >>> print(f"{result.beta:.1f}", result.method)
        4.5 importance_sampling
    """
    problem, target_cov = as_it_stands(problem), checks.fraction("target_cov", target_cov)
    if max_calls is None:
        max_calls = math.ceil(_CALLS_TIMES_VARIANCE / min(target_cov, 0.1) ** 2)
    elif checks.whole_number("max_calls", max_calls, 1) < _FEWEST_CALLS:
        raise ValueError(
            f"max_calls must be at least {_FEWEST_CALLS} for estimate; got {max_calls}. For fewer "
            "calls use a surrogate method, such as active_kriging or assis."
        )
    max_calls = int(max_calls)
    subset, scaled = subset_search(problem, max_calls // 4), scaled_search(problem, max_calls // 3)
    options = checks.with_defaults("", {"target_cov": target_cov}, importance_sampling)
    del options["start"]
    options["max_calls"] = max_calls - subset.most_calls - scaled.most_calls
    recipe = _Recipe((subset, scaled), make_plan(problem, **options), target_cov, float(max_calls))
    return conduct(recipe.follow, key, problem, None, progress, "step", has_derivative=True)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Recipe:
    searches: tuple[Search, Search]
    plan: Plan
    target_cov: float
    max_calls: float

    def follow(self, run: Run, key: Array, problem: Problem, _: None) -> EstimateResult:
        keys = keys_of(key, 3)
        pool = Pool(problem, self.searches, one_run_each())
        searched = run.finish(pool, keys[0])
        start, has_failures = _start(self, *searched.runs)
        sampler = ImportanceSampler(problem, self.plan, start)
        weighted = run.finish(sampler, keys[1], when=has_failures, decides=True)
        result, goes_on = _conclusion(self, sampler, weighted, *searched.runs)
        if checks.is_traced(goes_on) or goes_on:
            goal, searched, is_wanted = _reopened(self, pool, searched, weighted.calls)
            pool = Pool(problem, self.searches, goal)
            searched = run.finish(pool, keys[2], when=goes_on & is_wanted, after=searched)
            result = _conclusion(self, sampler, weighted, *searched.runs)[0]
        if run.surface is not None:
            is_weighted = result._final == PARTS.index("importance_sampling")
            run.surface = run.surface._replace(is_smooth=run.surface.is_smooth & is_weighted)
        return result


@jax.jit
def _start(recipe: _Recipe, subset: Runs, scaled: Runs) -> tuple[Start, Array]:
    spent = subset.calls.as_float() + scaled.calls.as_float()
    left = recipe.max_calls - spent
    variance = jnp.where(subset.has_failures, subset.first.cov, scaled.first.cov) ** 2
    # Pooling needs this many calls times cov², so importance sampling may too.
    slowest = subset.calls.as_float() * variance + _FEWEST_RUNS * spent * recipe.target_cov**2
    patience = jnp.minimum(_PATIENT_BATCHES * recipe.plan.batch_size, left / 2)
    start = start_after(subset, scaled)._replace(max_calls=left, patience=patience, slowest=slowest)
    return start, subset.has_failures | scaled.has_failures


@jax.jit
def _reopened(
    recipe: _Recipe, pool: Pool, state: PoolState, spent: Count
) -> tuple[Goal, PoolState, Array]:
    """The goal of pooling, the state to go on from, and whether the searches can."""
    goal = Goal(*jnp.array([_FEWEST_RUNS, recipe.target_cov, recipe.max_calls - spent.as_float()]))
    pool = Pool(pool._problem, recipe.searches, goal)
    return goal, PoolState(jnp.int32(0), jnp.bool_(False), state.runs), pool.turn(state.runs)[1]


@jax.jit
def _conclusion(
    recipe: _Recipe, sampler: ImportanceSampler, weighted: Any, *searches: Runs
) -> tuple[EstimateResult, Array]:
    """The result as things stand, and whether pooling runs could improve on it."""
    problem = sampler._problem
    model, sampled = Model(problem), sampler._result(Model(problem), weighted)
    subset, scaled = (pooled(model, state) for state in searches)
    parts = [subset, scaled, MeanResult(**sampled._fields_of(MeanResult))]

    def exceeds(first: MeanResult, second: MeanResult) -> Array:
        variance = first._log_variance + second._log_variance
        return is_clearly_above(first.log_pf, second.log_pf, variance)

    is_scaled = trusts_scaled(*searches)
    is_sound = ~sampler._is_heavy(weighted) & ~exceeds(subset, sampled) & ~exceeds(scaled, sampled)
    to_beat = jnp.maximum(jnp.where(is_scaled, scaled.cov, subset.cov), recipe.target_cov)
    is_weighted = is_sound & ~jnp.isnan(sampled.log_pf) & (sampled.cov <= to_beat)
    choice = jnp.where(is_weighted, 2, is_scaled.astype(jnp.int32))

    def chosen(*options: Any) -> Any:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves)[choice], *options)

    final = chosen(*parts)
    calls = subset._calls.joined(scaled._calls).joined(sampled._calls)
    nans = subset._nans.joined(scaled._nans).joined(sampled._nans)
    is_contradicted = jnp.stack([exceeds(part, final) for part in parts]).any()
    status = first_that_applies(
        (jnp.isnan(final.log_pf), final.status),
        # The scaled search goes where g need not be defined. If that matters, the others see it.
        (model.warns_of_nan & (nans.as_float() > scaled._nans.as_float()), Status.MODEL_NAN),
        (~final.ok, final.status),
        (is_contradicted, Status.DISAGREEMENT),
        (~(final.cov <= recipe.target_cov), Status.MAX_CALLS),
    )
    n_kept = len(searches[0].failures)
    samples = [model.physical(state.failures) for state in searches] + [sampled.failure_samples]
    samples = jax.tree.map(lambda x: x[evenly_spaced(len(x), n_kept, jnp.float32(0.5))], samples)
    result = EstimateResult(
        **final._fields_of(MeanResult) | {"status": status, "_calls": calls, "_nans": nans},
        parts=OrderedDict(zip(PARTS, parts, strict=True)),
        agreed=~is_contradicted & ~jnp.stack([exceeds(final, part) for part in parts]).any(),
        failure_samples=jax.tree.map(
            lambda x: jnp.where(jnp.isnan(final.log_pf), jnp.nan, x), chosen(*samples)
        ),
        _final=choice,
    )
    return result, ~jnp.isnan(final.log_pf) & ~(is_weighted & (final.cov <= recipe.target_cov))
