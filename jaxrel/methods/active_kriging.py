"""Active Kriging: AK-MCS, which goes over to subset simulation for small probabilities."""

from __future__ import annotations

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
    """Estimate pf for a costly, smooth g of up to about 20 inputs, by active Kriging (AK-MCS).

    It fits a Gaussian process, and calls g where the sign of the prediction is in doubt. The doubt
    is measured by U = |mean| / std, after Echard, Gayton and Lemaire, "AK-MCS". This is a setting
    of `active_learning`.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        target_cov: Go on until `cov`, the estimate's coefficient of variation with the surrogate's
            error included, is at most this.
        max_calls: The most calls of g. By default it is 300, plus 10 for each dimension. With 0,
            only `evaluations` are used.
        n_initial: The number of calls before the first fit. By default it is 10, plus 2 for each
            dimension.
        batch_size: The fewest points that are evaluated at once. Set it to the number of the
            executor's workers.
        n_probes: The most calls that are spent looking for a hidden failure region, nearer the
            origin than what was found.
        learning: Where to call g next. "u" takes the sample of least U. "weighted_u" takes the one
            that settles the most probability among the samples of low U.
        covariance: The process's covariance function: "squared_exponential", "matern52" or
            "matern32". With "auto", the likeliest is taken.
        trend: The process's trend: "constant", "linear" or "quadratic". It is lowered while there
            are too few points for it.
        n_samples: The samples in each level of subset simulation on the surrogate. The Monte Carlo
            pool, which is used while it holds enough failures, is ten times that.
        p0: The probability of each level of that subset simulation within the one before.
        max_levels: The most such levels. By default, enough to reach pf = 1e-30.
        random_directions: Whether the Markov chains on the surrogate also try a random direction at
            the same distance from the origin, which carries them between failure regions.
        evaluations: Earlier calls of g as `(x, values)`, such as a result's `design` or what
            `read_journal` gives. They do not count toward `max_calls`.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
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
