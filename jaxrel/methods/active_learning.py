"""Active learning with any surrogate, learning function and stopping rule."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array

from jaxrel import checks
from jaxrel.active.design import EarlierEvaluations, ExperimentalDesign
from jaxrel.active.emulator import Emulator
from jaxrel.active.first_design import wide_design
from jaxrel.active.forms import fitters_for
from jaxrel.active.learning import Merit, learning_function_for
from jaxrel.active.levels import subset_plan
from jaxrel.active.loop import LearningOptions, default_budget
from jaxrel.active.modes import BestInEachMode
from jaxrel.active.report import report
from jaxrel.active.run import learn_and_estimate
from jaxrel.active.samplers import FallingThreshold, PoolOrSubsets
from jaxrel.active.stopping import Stop, rules_for
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.active_learning import ActiveLearningResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.trend import SPARE_POINTS


@register
def active_learning(
    key: Array,
    problem: Problem,
    *,
    surrogate: Any = "auto",
    learning: str | Merit = "weighted_u",
    stop: Stop | Sequence[Stop] = "cov",
    surrogate_options: Mapping[str, Any] | None = None,
    target_cov: float = 0.05,
    max_calls: int | None = None,
    n_initial: int | None = None,
    batch_size: int = 1,
    n_probes: int = 4,
    correct: bool = False,
    n_samples: int = 5000,
    p0: float = 0.1,
    max_levels: int | None = None,
    random_directions: bool = True,
    evaluations: EarlierEvaluations | None = None,
    progress: bool | None = None,
) -> ActiveLearningResult:
    """Estimate pf for a costly g, with your choice of surrogate, learning function and stop.

    A surrogate is a cheap approximation of g. Each round fits it to the calls so far, samples
    candidate points where g may fail, asks `stop`, and calls g where `learning` points. A system
    gets a surrogate for each component.

    Your own `learning` and `stop` are functions of one argument, a `Round`. Its NumPy arrays
    `points`, `weights`, `mean` and `std` have a row for each candidate, and it also has `pf`,
    `pf_low`, `pf_high`, `pf_history` and `n_calls`. `mean` has g's sign and no units: the values so
    far have a standard deviation of 1 on its scale.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        surrogate: "gaussian_process", "pc_kriging" or "polynomial_chaos", each also with "pls_"
            before it, or "rotated_gaussian_process". With "auto", leave-one-out errors choose. Your
            own is a function `fit(x, y)` of standard normal points, or an object with such a
            method. It returns a model whose `predict(x)` gives (mean, std).
        learning: Where to call g next: "weighted_u", "u", "eff", "expected_improvement", or GPSS's
            "expected_improvement_by_mode". Your own function returns each candidate's merit, and g
            is called at the greatest.
        stop: When to stop: "cov", "u", "eff", "beta_bounds" or "variance_floor", or your own
            function, which returns True to stop. Of a list of rules, all must hold.
        surrogate_options: Options for the surrogate's `fit`, as in `rel.surrogates`.
        target_cov: The rule "cov" holds when `cov`, the estimate's coefficient of variation with
            the surrogate's error included, is at most this. Sampling gets about a third of it.
        max_calls: The most calls of g. By default it is 300, plus 10 for each dimension. With 0,
            only `evaluations` are used.
        n_initial: The number of calls before the first fit. By default it is 8, plus 1.25 for each
            dimension.
        batch_size: The fewest points that are evaluated at once. Set it to the number of the
            executor's workers.
        n_probes: The most calls that are spent looking for a hidden failure region, nearer the
            origin than what was found.
        correct: Whether to finish by importance sampling with true calls, once that reaches
            `target_cov` sooner than learning does.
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
        >>> least_u = lambda seen: -abs(seen.mean) / seen.std
        >>> result = rel.active_learning(jax.random.key(0), problem, learning=least_u)
        >>> print(f"{result.beta:.1f}", result.n_calls < 30)
        4.0 True
    """
    problem = checked_problem(problem)
    dimension = problem.dimension
    design = ExperimentalDesign(
        key, problem, default_budget(max_calls, dimension), evaluations, progress
    )
    plan = subset_plan(dimension, n_samples, p0, max_levels)
    pick = learning_function_for(learning)
    sampler = FallingThreshold if isinstance(pick, BestInEachMode) else PoolOrSubsets
    options = LearningOptions(
        sampler=sampler(design, plan, random_directions),
        learning=pick,
        rules=rules_for(stop, target_cov),
        target_cov=target_cov,
        batch_size=batch_size,
        n_probes=n_probes,
        corrects=checks.flag("correct", correct),
    )
    emulator = Emulator(design, fitters_for(design, surrogate, surrogate_options))
    n_initial = first_design_size(dimension) if n_initial is None else n_initial
    n_initial = checks.whole_number("n_initial", n_initial, 2, 10_000)
    first = wide_design(design.random, n_initial, design.squeezes)
    outcome, fields = learn_and_estimate(design, first, emulator, options, plan, random_directions)
    return report(design, outcome, ActiveLearningResult, **fields)


def first_design_size(dimension: int, max_calls: int | None = None) -> int:
    """A linear trend, and some points over to judge it by. A small budget keeps some to learn."""
    size = 8 + dimension + dimension // 4
    if not max_calls:
        return size
    least = dimension + 1 + SPARE_POINTS
    return min(size, max(max_calls // 2, least if least < max_calls else 2))
