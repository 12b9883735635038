"""SSIS and ASSIS: sequential importance sampling on a polynomial chaos in a subspace."""

from typing import Any, Literal

from jax import Array

from jaxrel import checks
from jaxrel.active.experiment import Experiment
from jaxrel.active.report import report
from jaxrel.methods.sis.plan import sis_plan
from jaxrel.methods.sis.sequence import Learning, Sequence
from jaxrel.methods.sis.sequential import sis
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.surrogate import SurrogateResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.pls_pce import Fitter
from jaxrel.surrogates.truncation import Truncation


@register
def ssis(
    key: Array,
    problem: Problem,
    *,
    max_calls: int | None = None,
    n_initial: int | None = None,
    n_per_level: int = 60,
    variant: Literal["W", "R"] = "W",
    max_directions: int = 10,
    max_degree: int = 7,
    q_norm: float = 0.75,
    n_samples: int = 10_000,
    weight_cov: float = 1.5,
    burn_in: int = 10,
    max_levels: int = 100,
    evaluations: Any = None,
    progress: bool | None = None,
) -> SurrogateResult:
    """Sequential subspace importance sampling: `assis` without active learning.

    Each level adds `n_per_level` random samples of its density to the design, all in one batch.
    That suits a cluster, but nothing checks the surrogate, so look at the interval. The options are
    those of `assis`.

    Example:
        >>> import jax, jaxrel as rel
        >>> result = rel.ssis(jax.random.key(0), rel.problems.get("linear", d=20).problem)
        >>> print(f"{result.beta:.1f}", result.n_calls < 500)
        4.0 True
    """
    experiment, sequence = _prepared(
        key,
        problem,
        None,
        max_calls=max_calls,
        n_initial=n_initial,
        n_per_level=n_per_level,
        variant=variant,
        max_directions=max_directions,
        max_degree=max_degree,
        q_norm=q_norm,
        n_samples=n_samples,
        weight_cov=weight_cov,
        burn_in=burn_in,
        max_levels=max_levels,
        evaluations=evaluations,
        progress=progress,
    )
    return report(experiment, sequence.run())


@register
def assis(
    key: Array,
    problem: Problem,
    *,
    target_cov: float = 0.1,
    max_calls: int | None = None,
    n_initial: int | None = None,
    n_per_level: int = 24,
    batch_size: int = 8,
    tolerance: float = 0.05,
    variant: Literal["W", "R"] = "W",
    max_directions: int = 10,
    max_degree: int = 7,
    q_norm: float = 0.75,
    n_samples: int = 10_000,
    weight_cov: float = 1.5,
    burn_in: int = 10,
    max_levels: int = 100,
    evaluations: Any = None,
    progress: bool | None = None,
) -> SurrogateResult:
    """Adaptive sequential subspace importance sampling, for expensive models of many inputs.

    `sis` runs on a sparse polynomial chaos in a few directions, which partial least squares finds.
    At each level g is called at samples of that level and where the surrogate is least sure, and
    the run starts again. After Ehre, Papaioannou, Sudret and Straub, "Sequential active learning of
    low-dimensional model representations for reliability analysis". It needs somewhat more calls
    than there are inputs.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        target_cov: go on until `cov`, which includes the surrogate's error, is at most this.
        max_calls: never call g more often than this. By default, 800 more than `n_initial`.
        n_initial: the size of the first design. By default 5 for each dimension, from 50 up to
            500, and at least 1.15 for each.
        n_per_level: the random samples evaluated at each level. Active learning may add as many.
        batch_size: the clusters in a round of active learning, each of which gets one call.
        tolerance: learning ends, in a level, when the largest standard deviation is below this
            share of g's size; and at the limit state, when a round changes pf by less than this.
        variant: "W", a multivariate expansion, or "R", a sum of one polynomial for each direction.
        max_directions: the subspace's greatest dimension.
        max_degree: the expansion's greatest degree.
        q_norm: 1 bounds a term's total degree, and less leaves out more interactions.
        n_samples, weight_cov, burn_in, max_levels: as in `sis`, which runs on the surrogate.
        evaluations: earlier calls of g as (x, values), such as a result's `design`.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> result = rel.assis(jax.random.key(0), rel.problems.get("linear", d=20).problem)
        >>> print(f"{result.beta:.1f}", result.n_calls < 300)
        4.0 True
    """
    learning = Learning(
        checks.whole_number("batch_size", batch_size, 1, 1000),
        checks.fraction("tolerance", tolerance),
        checks.fraction("target_cov", target_cov),
    )
    experiment, sequence = _prepared(
        key,
        problem,
        learning,
        max_calls=max_calls,
        n_initial=n_initial,
        n_per_level=n_per_level,
        variant=variant,
        max_directions=max_directions,
        max_degree=max_degree,
        q_norm=q_norm,
        n_samples=n_samples,
        weight_cov=weight_cov,
        burn_in=burn_in,
        max_levels=max_levels,
        evaluations=evaluations,
        progress=progress,
    )
    return report(experiment, sequence.run())


def _prepared(
    key: Array,
    problem: Problem,
    learning: Learning | None,
    *,
    max_calls: int | None,
    n_initial: int | None,
    n_per_level: int,
    variant: str,
    max_directions: int,
    max_degree: int,
    q_norm: float,
    evaluations: Any,
    progress: bool | None,
    **sampling: Any,
) -> tuple[Experiment, Sequence]:
    problem = checked_problem(problem)
    dimension = problem.dimension
    if n_initial is None:
        n_initial = max(min(max(5 * dimension, 50), 500), round(1.15 * dimension))
    n_initial = checks.whole_number("n_initial", n_initial, 2)
    if max_calls is None and learning:
        max_calls = n_initial + 800
    experiment = Experiment(key, problem, max_calls, evaluations, progress)
    width = min(checks.whole_number("max_directions", max_directions, 1, 20), dimension)
    plan = sis_plan(width, False, **checks.with_defaults("sis", sampling, sis))
    is_additive = checks.one_of("variant", variant, ("W", "R")) == "R"
    fitter = Fitter(experiment.squeezes, width, Truncation.checked(max_degree, q_norm), is_additive)
    n_per_level = checks.whole_number("n_per_level", n_per_level, 1)
    return experiment, Sequence(experiment, plan, fitter, n_initial, n_per_level, learning)
