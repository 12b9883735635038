"""Importance sampling as one call."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods.importance.adaptive import AdaptiveImportanceSampler, AdaptiveState
from jaxrel.methods.importance.batches import BatchPlan, some_failures
from jaxrel.methods.importance.searches import subset_search
from jaxrel.methods.importance.starts import start_from
from jaxrel.model.problem import Problem, checked_problem, has_black_box
from jaxrel.results.importance import ImportanceResult, MeanResult
from jaxrel.results.result import fields_of
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.model import Model, uncounted
from jaxrel.runtime.rare_outcomes import Drawn
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel_kernels.batching import part_size, points_at_once

_DEFAULT_SAMPLES = 10_000
_DEFAULT_SAMPLES_FOR_TARGET = 100_000_000
_DEFAULT_BATCH = 2000
_DEFAULT_COMPONENTS = 8
_DEFAULT_REFINEMENTS = 2
_WHOLE_SPACE = 16
_DEFAULT_RANK = 8
_FEWEST_CALLS = 200
_FEWEST_BATCHES = 3
_RESTARTS = 2


@register
def importance_sampling(
    key: Array,
    problem: Problem,
    *,
    start: Any = None,
    n_samples: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    n_components: int = _DEFAULT_COMPONENTS,
    n_refinements: int = _DEFAULT_REFINEMENTS,
    max_directions: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> ImportanceResult:
    """Estimate pf as the mean of 1[g(u) ≤ 0] · φ(u)/q(u), over fresh samples u of a proposal q.

    q is a defensive Gaussian mixture, fitted to failures or design points and refined by
    cross-entropy. In many dimensions it is fitted in the subspace that g's gradients pick out.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        start: a result of `form` or `sorm`, a result with `failure_samples`, or a list of such
            results. By default, a small subset simulation is run.
        n_samples: the samples behind the estimate: 10,000, or at most 1e8 with `target_cov`.
        target_cov: stop after the first batch at which `cov` is at most this.
        max_calls: never call g more often than this, the search and refinements included.
        n_components: the number of Gaussians that are fitted.
        n_refinements: the batches that are spent on refining them.
        max_directions: the most directions to fit in. By default all of up to 16, and else 8.
        batch_size: the samples in a batch; 2000 by default.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 5 - u, rel.Normal(0.0, 1.0))
        >>> print(f"{rel.importance_sampling(jax.random.key(0), problem).beta:.1f}")
        5.0
    """
    problem = checked_problem(problem)
    if max_calls is not None:
        max_calls = checks.whole_number("max_calls", max_calls, _FEWEST_CALLS)
    given = None if start is None else start_from(problem, start)
    search = None if given else subset_search(problem, max_calls and max_calls // 2)
    plan = batch_plan(
        problem,
        n_samples=n_samples,
        target_cov=target_cov,
        max_calls=max_calls and max_calls - (search.most_calls if search else 0),
        n_components=n_components,
        n_refinements=n_refinements,
        max_directions=max_directions,
        batch_size=batch_size,
    )
    method = ImportanceSampling(
        searches=(search,) if search else (),
        plan=plan,
        max_calls=float(max_calls or math.inf),
        start=given,
    )
    return run(key, method, problem, progress=progress)


def batch_plan(
    problem: Problem,
    *,
    target_cov: float | None,
    max_calls: int | None,
    n_samples: int | None = None,
    n_components: int = _DEFAULT_COMPONENTS,
    n_refinements: int = _DEFAULT_REFINEMENTS,
    max_directions: int | None = None,
    batch_size: int | None = None,
) -> BatchPlan:
    """See `importance_sampling`. `max_calls` is the least that is left after any search."""
    dimension = problem.dimension
    if target_cov is not None:
        target_cov = checks.fraction("target_cov", target_cov)
    if n_samples is None:
        n_samples = _DEFAULT_SAMPLES if target_cov is None else _DEFAULT_SAMPLES_FOR_TARGET
    n_samples = checks.whole_number("n_samples", n_samples, 2, 10**11)
    n_refinements = checks.whole_number("n_refinements", n_refinements, 0, 1000)
    if max_directions is None:
        max_directions = dimension if dimension <= _WHOLE_SPACE else _DEFAULT_RANK
    rank = min(checks.whole_number("max_directions", max_directions, 1, 100), dimension)
    if batch_size is None:
        affordable = math.inf if max_calls is None else max_calls // (2 * n_refinements + 4)
        batch_size = int(max(min(_DEFAULT_BATCH, affordable), 2))
    batch_size = part_size(n_samples, checks.whole_number("batch_size", batch_size, 2, 2**24))
    n_components = checks.whole_number("n_components", n_components, 1, 100)
    require_memory(
        batch_size * (4 * dimension + rank * (rank + 4 * n_components)) * 8,
        f"batch_size={batch_size:,} in {dimension:,} dimensions",
        "Lower batch_size.",
    )
    n_batches = n_samples // batch_size
    plan = BatchPlan(
        batch_size=batch_size,
        points_at_once=batch_size if has_black_box(problem) else points_at_once(dimension),
        n_refinements=n_refinements,
        n_batches=n_batches,
        fewest_batches=min(_FEWEST_BATCHES, n_batches),
        n_restarts=0 if target_cov is None else _RESTARTS,
        n_components=n_components,
        rank=rank,
        target_cov=target_cov,
    )
    if max_calls is not None and max_calls < plan.calls_to_refine(dimension) + batch_size:
        raise ValueError(
            f"max_calls leaves {max_calls} calls after the search, and refining the proposal and "
            f"one batch take {plan.calls_to_refine(dimension) + batch_size}. Raise max_calls."
        )
    return plan


class ImportanceSampling(AdaptiveImportanceSampler[ImportanceResult]):
    """The estimate is that of the weighted batches."""

    def result(self, model: Model, state: AdaptiveState) -> ImportanceResult:
        result = self._batches(model, state.runs).result(state.weighted)
        if not state.runs:
            return result
        # Without an estimate from the batches, the search's own is all there is.
        found = state.runs[0].first
        has_none = jnp.isnan(result.log_pf)
        fields = jax.tree.map(
            partial(jnp.where, has_none),
            fields_of(found, MeanResult),
            fields_of(result, MeanResult),
        )
        status = first_that_applies(
            (jnp.isnan(found.log_pf), found.status),
            (has_none & ~found.ok, found.status),
            (has_none, Status.HEAVY_WEIGHTS),
            (True, result.status),
        )
        return dataclasses.replace(result, **fields | {"status": status, "n_terms": result.n_terms})

    def drawn(self, model: Model, state: AdaptiveState) -> Drawn:
        size = self.plan.batch_size
        return Drawn(some_failures(state.weighted, size), size, uncounted(model), is_weighted=True)
