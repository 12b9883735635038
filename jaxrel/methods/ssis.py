"""Sequential subspace importance sampling: the method and its options."""

from __future__ import annotations

from typing import Literal

from jax import Array

from jaxrel.active.design import EarlierEvaluations, ExperimentalDesign
from jaxrel.active.presets import is_paper, with_preset
from jaxrel.active.report import report
from jaxrel.methods.sis.published import PUBLISHED_SETTINGS, PublishedSsis
from jaxrel.methods.sis.subspace import Ssis, SsisOptions
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.surrogate import SurrogateResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.truncation import Truncation


@register
@with_preset(**PUBLISHED_SETTINGS)
def ssis(
    key: Array,
    problem: Problem,
    *,
    preset: Literal["paper"] | None = None,
    max_calls: int | None = None,
    n_initial: int | None = None,
    n_per_level: int | None = 60,
    n_probes: int = 4,
    variant: Literal["W", "R"] = "W",
    max_directions: int = 10,
    max_degree: int = 7,
    q_norm: float = 0.75,
    n_samples: int = 10_000,
    weight_cov: float = 1.5,
    burn_in: int = 10,
    shift: bool = True,
    max_levels: int = 100,
    random_directions: bool = True,
    evaluations: EarlierEvaluations | None = None,
    progress: bool | None = None,
) -> SurrogateResult:
    """Estimate pf as `assis` does, but in a few large batches and without active learning (SSIS).

    This is sequential subspace importance sampling. Each level calls g at `n_per_level` random
    samples of its density, all in one batch. That suits a cluster, but nothing checks the
    surrogate, so look at the result's interval.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        preset: With "paper", it runs the published algorithm, and the defaults change to the
            paper's settings. Options that you give still stand.
        max_calls: The most calls of g. By default there is no limit.
        n_initial: The number of calls before the first fit. By default it is 5 for each dimension,
            from 50 up to 500, and at least 1.15 for each.
        n_per_level: The random samples that are evaluated at each level. With None, it is
            `n_initial`.
        n_probes: The most calls that are spent looking for a hidden failure region, nearer the
            origin than what was found.
        variant: "W" for one expansion in all the directions together, or "R" for a sum of one
            polynomial for each direction.
        max_directions: The most directions that the surrogate may depend on.
        max_degree: The expansion's greatest degree.
        q_norm: Which terms an expansion may have. 1 bounds a term's total degree, and less leaves
            out more interactions.
        n_samples: The samples in each level of `sis`, which runs on the surrogate.
        weight_cov: The coefficient of variation of each level's weights, as in `sis`.
        burn_in: The steps that a chain takes before its first sample, as in `sis`.
        shift: Whether a level's density may aim at a threshold above 0, as in `sis`.
        max_levels: Give up after this many levels.
        random_directions: Whether the Markov chains of subset simulation on the surrogate also try
            a random direction at the same distance from the origin, which carries them between
            failure regions.
        evaluations: Earlier calls of g as `(x, values)`, such as a result's `design` or what
            `read_journal` gives. They do not count toward `max_calls`.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> result = rel.ssis(jax.random.key(0), rel.problems.get("linear", d=20).problem)
        >>> print(f"{result.beta:.1f}", result.n_calls < 500)
        4.0 True
    """
    problem = checked_problem(problem)
    options = SsisOptions.checked(
        problem.dimension,
        as_published=is_paper(preset),
        n_initial=n_initial,
        n_per_level=n_per_level,
        n_probes=n_probes,
        random_directions=random_directions,
        variant=variant,
        max_directions=max_directions,
        truncation=Truncation.checked(max_degree, q_norm),
        sampling={
            "n_samples": n_samples,
            "weight_cov": weight_cov,
            "burn_in": burn_in,
            "shift": shift,
            "max_levels": max_levels,
        },
    )
    design = ExperimentalDesign(key, problem, max_calls, evaluations, progress)
    kind = PublishedSsis if is_paper(preset) else Ssis
    return report(design, kind(design, options).run(), SurrogateResult)
