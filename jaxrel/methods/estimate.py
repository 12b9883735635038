"""One call for those who do not want to choose a method."""

from __future__ import annotations

import dataclasses
import math
from collections import OrderedDict
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import checks
from jaxrel.active.design import EarlierEvaluations
from jaxrel.methods.active_learning import active_learning, first_design_size
from jaxrel.methods.importance.adaptive import AdaptiveImportanceSampler, AdaptiveState
from jaxrel.methods.importance.batches import Batches
from jaxrel.methods.importance.plan import batch_plan
from jaxrel.methods.importance.searches import (
    Goal,
    Searches,
    SearchRuns,
    is_clearly_above,
    pooled,
    scaled_search,
    subset_search,
    trusts_scaled,
)
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.active_learning import ActiveLearningResult
from jaxrel.results.importance import (
    PARTS,
    EstimateResult,
    MeanResult,
    final_part_of,
    log_variance_in,
)
from jaxrel.results.result import fields_of
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime.model import Model
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run

# For sampling. It is shared by three methods, and leaves each search under 100 samples.
_FEWEST_CALLS = 3000
# The default budget over target_cov². Pooled runs need up to about a fifth of it.
_CALLS_TIMES_VARIANCE = 20_000
_LOOSEST_BUDGETED_COV = 0.1  # A looser target does not make the searches cheaper.
_FEWEST_RUNS = 10  # of each search, for their scatter to mean something
_PATIENT_BATCHES = 20  # Poor weights get this many, which covers their restarts.
_WEIGHTED = PARTS.index("importance_sampling")

Option = TypeVar("Option")


@register
def estimate(
    key: Array,
    problem: Problem,
    *,
    target_cov: float = 0.05,
    max_calls: int | None = None,
    evaluations: EarlierEvaluations | None = None,
    batch_size: int = 1,
    progress: bool | None = None,
) -> EstimateResult | ActiveLearningResult:
    """Estimate the failure probability pf to a wanted precision, choosing the method for you.

    Start with this function. Two searches, subset simulation and that of `robust_susi`, look for
    the failure regions. Importance sampling around what they found then runs to `target_cov`. If a
    few of its weights dominate, many runs of the searches are averaged instead.

    With `max_calls` below 3000, or with `evaluations`, it learns a surrogate of g instead, which it
    chooses and checks by leave-one-out errors. If the surrogate stays in doubt, true calls correct
    its pf. Such a run cannot be under `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        target_cov: Stop when `cov`, the coefficient of variation of the estimate, is at most this.
        max_calls: The most calls of g. By default it is 20,000 / `target_cov`² and at least 2
            million, though most problems take 20,000 to 50,000. With `evaluations` the default is
            that of `active_learning`, and 0 uses those alone.
        evaluations: Earlier calls of g as `(x, values)`, such as a result's `design` or what
            `read_journal` gives.
        batch_size: For a surrogate, the fewest points that are evaluated at once. Set it to the
            number of the executor's workers. Sampling evaluates hundreds at once in any case.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Returns:
        An `EstimateResult`, or an `ActiveLearningResult` if it used a surrogate.

    Examples:
        >>> import jax, jaxrel as rel
        >>> result = rel.estimate(jax.random.key(0), rel.problems.get("hidden_branch").problem)
        >>> print(f"{result.beta:.1f}", result.method)
        4.5 importance_sampling
    """
    problem = checked_problem(problem)
    target_cov = checks.fraction("target_cov", target_cov)
    batch_size = checks.whole_number("batch_size", batch_size, 1, 1000)
    if max_calls is not None:
        max_calls = checks.whole_number("max_calls", max_calls, 0)
    if evaluations is not None or (max_calls is not None and max_calls < _FEWEST_CALLS):
        return active_learning(
            key,
            problem,
            target_cov=target_cov,
            max_calls=max_calls,
            n_initial=first_design_size(problem.dimension, max_calls),
            batch_size=batch_size,
            correct=True,
            evaluations=evaluations,
            progress=progress,
        )
    if max_calls is None:
        max_calls = math.ceil(_CALLS_TIMES_VARIANCE / min(target_cov, _LOOSEST_BUDGETED_COV) ** 2)
    subset = subset_search(problem, max_calls // 4)
    scaled = scaled_search(problem, max_calls // 3)
    left = max_calls - subset.most_calls - scaled.most_calls
    plan = batch_plan(problem, target_cov=target_cov, max_calls=left)
    method = Estimator(searches=(subset, scaled), plan=plan, max_calls=float(max_calls))
    return run(key, method, problem, progress=progress)


class Estimator(AdaptiveImportanceSampler[EstimateResult]):
    """After the batches, further steps pool runs of the searches if that is called for."""

    @property
    def _target(self) -> float:
        return self.plan.target_cov or 0.0

    def _batches(self, model: Model, runs: tuple[SearchRuns, ...]) -> Batches:
        batches = super()._batches(model, runs)
        subset, scaled = runs
        variance = jnp.where(subset.has_failures, subset.first.cov, scaled.first.cov) ** 2
        # Pooling needs this many calls times cov², so importance sampling may too.
        spent = subset.calls.joined(scaled.calls).total.as_float()
        slowest = subset.calls.total.as_float() * variance + _FEWEST_RUNS * spent * self._target**2
        patience = jnp.minimum(
            _PATIENT_BATCHES * batches.plan.batch_size, batches.start.max_calls / 2
        )
        return dataclasses.replace(
            batches, start=batches.start._replace(patience=patience, slowest=slowest)
        )

    def _goal(self, state: AdaptiveState, index: Array) -> tuple[Goal, Array]:
        left = self.max_calls - state.weighted.calls.total.as_float()
        exploring, is_first = super()._goal(state, index)
        goal = jax.tree.map(
            partial(jnp.where, is_first), exploring, Goal(_FEWEST_RUNS, self._target, left)
        )
        return goal, is_first | state.weighted.done

    def is_done(self, model: Model, state: AdaptiveState) -> Array:
        parts, choice = self._parts(model, state)
        is_settled = (choice == _WEIGHTED) & (parts[_WEIGHTED].cov <= self._target)
        has_estimate = ~jnp.isnan(_chosen(choice, parts).log_pf)
        goal, _ = self._goal(state, state.n_steps)
        _, can_pool = Searches(model, self.searches).next_search(state.runs, goal)
        return state.weighted.done & (is_settled | ~has_estimate | ~can_pool)

    def _parts(self, model: Model, state: AdaptiveState) -> tuple[list[MeanResult], Array]:
        """The result of each of `PARTS`, and the number of the one to go by."""
        batches = self._batches(model, state.runs)
        subset, scaled = (pooled(model, runs) for runs in state.runs)
        sampled = MeanResult(**fields_of(batches.result(state.weighted), MeanResult))
        is_scaled = trusts_scaled(*state.runs)
        is_too_low = _exceeds(subset, sampled) | _exceeds(scaled, sampled)
        is_sound = ~(batches.is_heavy(state.weighted) | is_too_low)
        to_beat = jnp.maximum(jnp.where(is_scaled, scaled.cov, subset.cov), self._target)
        is_weighted = is_sound & ~jnp.isnan(sampled.log_pf) & (sampled.cov <= to_beat)
        choice = jnp.where(is_weighted, _WEIGHTED, is_scaled.astype(jnp.int32))
        return [subset, scaled, sampled], choice

    def describe(self, state: AdaptiveState) -> str:
        is_pooling = state.weighted.done and state.runs[0].n_runs > 1
        return "pooling runs" if is_pooling else super().describe(state)

    def drawn(self, model: Model, state: AdaptiveState) -> None:
        return None  # The scaled search draws rare outcomes.

    def has_derivative(self, result: EstimateResult) -> Array:
        return final_part_of(result) == _WEIGHTED

    def result(self, model: Model, state: AdaptiveState) -> EstimateResult:
        parts, choice = self._parts(model, state)
        final = _chosen(choice, parts)
        is_contradicted = jnp.stack([_exceeds(part, final) for part in parts]).any()
        status = first_that_applies(
            (~final.ok, final.status),
            (is_contradicted, Status.DISAGREEMENT),
            (~(final.cov <= self._target), Status.MAX_CALLS),
        )
        failures = _chosen(choice, _failures_of_parts(state))
        some_fell_short = jnp.stack([_exceeds(final, part) for part in parts]).any()
        return EstimateResult(
            **fields_of(dataclasses.replace(final, status=status), MeanResult),
            parts=OrderedDict(zip(PARTS, parts, strict=True)),
            agreed=~is_contradicted & ~some_fell_short,
            failure_samples=model.physical(failures),
            _normal_failures=failures,
            _final=choice,
        )


def _failures_of_parts(state: AdaptiveState) -> list[Array]:
    """Equally many for each of `PARTS`, so that one can be chosen inside compiled code."""
    n_kept = max(len(state.runs[0].failures), len(state.weighted.failures) // 2)
    failures = [each.failures for each in state.runs] + [state.weighted.some_failures(n_kept)]
    return [own[np.arange(n_kept) * len(own) // n_kept] for own in failures]


def _chosen(choice: Array, options: list[Option]) -> Option:
    return jax.tree.map(partial(lax.select_n, choice), *options)


def _exceeds(first: MeanResult, second: MeanResult) -> Array:
    variance = log_variance_in(first) + log_variance_in(second)
    return is_clearly_above(first.log_pf, second.log_pf, variance)
