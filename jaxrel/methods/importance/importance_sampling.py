"""Importance sampling as one call."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods.importance.adaptive import AdaptiveImportanceSampler, AdaptiveState
from jaxrel.methods.importance.plan import DEFAULT_COMPONENTS, DEFAULT_REFINEMENTS, batch_plan
from jaxrel.methods.importance.searches import subset_search
from jaxrel.methods.importance.starts import start_from
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.importance import ImportanceResult, MeanResult
from jaxrel.results.result import Result, fields_of
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime.model import Model, uncounted
from jaxrel.runtime.rare_outcomes import Drawn
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run

_FEWEST_CALLS = 200  # half for the search, and half for the batches


@register
def importance_sampling(
    key: Array,
    problem: Problem,
    *,
    start: Result | Sequence[Result] | None = None,
    n_samples: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    n_components: int = DEFAULT_COMPONENTS,
    n_refinements: int = DEFAULT_REFINEMENTS,
    max_directions: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> ImportanceResult:
    """Estimate pf precisely by sampling around known failures or design points.

    Use it to put an error bar on a result of FORM, or to sharpen an earlier run. pf is the mean of
    1[g(u) ≤ 0] · φ(u)/q(u) over fresh samples u of a proposal density q. That is a Gaussian
    mixture, which is fitted to the failures, widened for safety, and refined by cross-entropy. In
    many dimensions it is fitted in the subspace that g's gradients pick out.

    The estimator is (3.2) of Ehre, Papaioannou, Sudret and Straub, "Sequential active learning of
    low-dimensional model representations for reliability analysis".

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        start: A result of `form` or `sorm`, a result with `failure_samples`, or a list of such
            results. By default, a small subset simulation is run.
        n_samples: The samples behind the estimate, which are 10,000 by default. With `target_cov`
            it is the most that are drawn, and 1e8 by default.
        target_cov: Stop after the first batch at which `cov`, the coefficient of variation of the
            estimate, is at most this.
        max_calls: The most calls of g, including those of the search and the refinements.
        n_components: The number of Gaussians in the proposal, which is 8 by default.
        n_refinements: The number of batches that are spent on refitting the proposal, which is 2 by
            default.
        max_directions: The most directions in which the proposal is fitted. By default it is all of
            up to 16 dimensions, and otherwise 8.
        batch_size: The samples in a batch. By default they are 2000, and on an accelerator more if
            the run needs many.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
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
        return Drawn(state.weighted.some_failures(size), size, uncounted(model), is_weighted=True)
