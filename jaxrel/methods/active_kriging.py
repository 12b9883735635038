"""Active Kriging: AK-MCS, which goes over to subset simulation for small probabilities."""

from typing import Literal

from jax import Array

from jaxrel.active.design import EarlierEvaluations
from jaxrel.methods.active_learning import active_learning
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.active_learning import ActiveLearningResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.fitting import Covariance
from jaxrel.surrogates.trend import Trend


@register
def active_kriging(
    key: Array,
    problem: Problem,
    *,
    target_cov: float = 0.05,
    max_calls: int | None = None,
    n_initial: int | None = None,
    batch_size: int = 1,
    n_probes: int = 4,
    learning: Literal["weighted_u", "u"] = "weighted_u",
    covariance: Covariance = "auto",
    trend: Trend = "linear",
    n_samples: int = 10_000,
    p0: float = 0.1,
    max_levels: int | None = None,
    random_directions: bool = True,
    evaluations: EarlierEvaluations | None = None,
    progress: bool | None = None,
) -> ActiveLearningResult:
    """Estimate pf on a Gaussian process, calling g where the sign of its prediction is in doubt.

    The doubt is measured by U = |mean| / std, after Echard, Gayton and Lemaire, "AK-MCS". This is
    `active_learning` with a Gaussian process, for a smooth g of up to about 20 inputs.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        target_cov: stop when `cov`, which includes the surrogate's error, is at most this.
        max_calls: never call g more often than this. By default 300, and 10 for each dimension.
        n_initial: the size of the first design. By default 10, and 2 for each dimension.
        batch_size: the fewest points evaluated at once. Set it to the executor's workers.
        n_probes: the most calls that look for failure nearer the origin than what was found.
        learning: "u" takes the sample of least U. "weighted_u" takes the one that settles the
            most probability among the samples of low U.
        covariance: the process's covariance function. With "auto", the likelihood chooses.
        trend: the process's trend. It is lowered while there are too few points for it.
        n_samples: the samples in each level of subset simulation on the surrogate. The Monte Carlo
            pool, which is used while it holds enough failures, is ten times that.
        p0: the probability of each such level.
        max_levels: their greatest number. By default, enough to reach pf = 1e-30.
        random_directions: whether their chains also try turning about the origin.
        evaluations: earlier calls of g as (x, values), such as a result's `design`.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 4 - u.sum() / 2**0.5, rel.Normal(0.0, 1.0, shape=2))
        >>> result = rel.active_kriging(jax.random.key(0), problem)
        >>> print(f"{result.beta:.1f}", result.n_calls < 30)
        4.0 True
    """
    return active_learning(
        key,
        problem,
        surrogate="gaussian_process",
        surrogate_options={"covariance": covariance, "trend": trend},
        learning=learning,
        target_cov=target_cov,
        max_calls=max_calls,
        n_initial=10 + 2 * checked_problem(problem).dimension if n_initial is None else n_initial,
        batch_size=batch_size,
        n_probes=n_probes,
        n_samples=n_samples,
        p0=p0,
        max_levels=max_levels,
        random_directions=random_directions,
        evaluations=evaluations,
        progress=progress,
    )
