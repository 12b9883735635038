"""Stochastic spectral embedding-based reliability: the method and its options."""

from __future__ import annotations

from typing import Literal

from jax import Array

from jaxrel import checks
from jaxrel.active.design import EarlierEvaluations, ExperimentalDesign
from jaxrel.active.input_tables import marginals_of
from jaxrel.active.levels import subset_plan
from jaxrel.active.presets import is_paper, with_preset
from jaxrel.active.report import report
from jaxrel.methods.sser.expansion import Setting
from jaxrel.methods.sser.partitioning import Partitioning, SserOptions
from jaxrel.methods.sser.published import PublishedPartitioning
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.sser import SserResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.truncation import Truncation


@register
@with_preset(global_fit=False, n_probes=0, q_norm=1.0, n_replications=500, random_directions=False)
def sser(
    key: Array,
    problem: Problem,
    *,
    preset: Literal["paper"] | None = None,
    tolerance: float = 0.03,
    max_calls: int | None = None,
    n_initial: int | None = None,
    n_per_domain: int | None = None,
    n_probes: int = 4,
    global_fit: bool = True,
    max_degree: int = 4,
    q_norm: float = 0.75,
    max_interaction: int = 3,
    n_replications: int = 200,
    n_samples: int = 5000,
    p0: float = 0.1,
    max_levels: int | None = None,
    random_directions: bool = True,
    evaluations: EarlierEvaluations | None = None,
    progress: bool | None = None,
) -> SserResult:
    """Estimate pf for a costly g by stochastic spectral embedding (SSER).

    The surrogate is made of polynomial expansions in ever smaller boxes around the limit state.

    Each round splits the box whose share of pf is least certain, calls g in both halves, and
    expands what the surrogate still misses there. After Wagner, Marelli, Papaioannou, Straub and
    Sudret, "Rare event estimation using stochastic spectral embedding". It suits a g with kinks or
    several failure regions, and one that depends mainly on a few of many inputs.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        preset: With "paper", it runs the published algorithm, and the defaults change to the
            paper's settings. Options that you give still stand.
        tolerance: Stop when the 95% bounds on β have been at most this share of β apart for three
            rounds running.
        max_calls: The most calls of g. By default it is 50 times `n_per_domain`.
        n_initial: The number of calls before the first fit. By default it is twice `n_per_domain`.
        n_per_domain: The calls in each new box. By default it is 12, plus 0.6 for each dimension,
            up to 100. The executor gets as many at a time.
        n_probes: The most calls that are spent looking for a hidden failure region, nearer the
            origin than what was found. As many look beyond the sides of the boxes that fail.
        global_fit: Whether a new box may take an expansion of g from all calls, if that predicts
            better than one of its residuals. Without it, the surrogate is a pure embedding.
        max_degree: An expansion's greatest degree.
        q_norm: Which terms an expansion may have. 1 bounds a term's total degree, and less leaves
            out more interactions.
        max_interaction: The most inputs in one term, up to 4.
        n_replications: The number of bootstrap replications that measure an expansion's error.
        n_samples: The samples of the surrogate in a box, or in each level of subset simulation
            where failure is rare.
        p0: The probability of each such level within the one before.
        max_levels: The most such levels. By default, enough to reach pf = 1e-30.
        random_directions: Whether the Markov chains of subset simulation on the surrogate also try
            a random direction at the same distance from the origin, which carries them between
            failure regions.
        evaluations: Earlier calls of g as `(x, values)`, such as a result's `design` or what
            `read_journal` gives. They do not count toward `max_calls`.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> result = rel.sser(jax.random.key(0), rel.problems.get("piecewise_linear").problem)
        >>> print(f"{result.beta:.1f}", f"{result.partition.share.sum():.1f}")
        4.0 1.0
    """
    problem = checked_problem(problem)
    if n_per_domain is None:
        n_per_domain = min(round(12 + 0.6 * problem.dimension), 100)
    n_per_domain = checks.whole_number("n_per_domain", n_per_domain, 4)
    budget = 50 * n_per_domain if max_calls is None else max_calls
    plan = subset_plan(problem.dimension, n_samples, p0, max_levels)
    design = ExperimentalDesign(key, problem, budget, evaluations, progress)
    setting = Setting(
        design.random,
        marginals_of(problem),
        Truncation.checked(max_degree, q_norm, max_interaction),
        checks.whole_number("n_replications", n_replications, 20, 5000),
        plan,
        is_turning=checks.flag("random_directions", random_directions),
        is_weighted=not is_paper(preset),
    )
    n_initial = 2 * n_per_domain if n_initial is None else n_initial
    options = SserOptions(
        n_initial=checks.whole_number("n_initial", n_initial, 2),
        n_per_domain=n_per_domain,
        n_probes=n_probes,
        tolerance=checks.fraction("tolerance", tolerance),
        has_global_fit=checks.flag("global_fit", global_fit),
    )
    kind = PublishedPartitioning if is_paper(preset) else Partitioning
    outcome, partition = kind(design, setting, options).run()
    return report(design, outcome, SserResult, partition=partition)
