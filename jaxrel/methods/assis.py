"""ASSIS: sequential subspace importance sampling with active learning.

Equations and algorithms are those of Ehre, Papaioannou, Sudret and Straub.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.active.bounds import PfBounds
from jaxrel.active.criteria import u_function
from jaxrel.active.design import EarlierEvaluations, ExperimentalDesign
from jaxrel.active.presets import is_paper, with_preset
from jaxrel.active.report import report
from jaxrel.methods.sis.on_surrogate import lifted
from jaxrel.methods.sis.published import PUBLISHED_SETTINGS, PublishedAssis
from jaxrel.methods.sis.subspace import LearningOptions, Ssis, SsisOptions
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.surrogate import SurrogateResult
from jaxrel.runtime.registry import register
from jaxrel.surrogates.scaling import size_of
from jaxrel.surrogates.truncation import Truncation

# Calls are chosen among this many samples, each of which needs its derivatives by all parameters.
_POOL = 1000
# A surrogate that never settles must not run for ever.
_DEFAULT_CALLS_AFTER_FIRST_DESIGN = 800
_LEVELS_IN_PUBLISHED_BUDGET = 10
# One round may leave pf as it was by chance.
_SETTLED_ROUNDS = 2
# Below this U a sign is nearly a toss-up.
_TOSS_UP = 0.5


@register
@with_preset(**PUBLISHED_SETTINGS, batch_size=1, tolerance=0.02)
def assis(
    key: Array,
    problem: Problem,
    *,
    preset: Literal["paper"] | None = None,
    target_cov: float = 0.1,
    max_calls: int | None = None,
    n_initial: int | None = None,
    n_per_level: int | None = 24,
    batch_size: int = 8,
    n_probes: int = 4,
    tolerance: float = 0.05,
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
    """Estimate pf for a costly g whose many inputs act through a few directions (ASSIS).

    This is adaptive sequential subspace importance sampling. `sis` runs on a sparse polynomial
    chaos in a few directions, which partial least squares finds. At each level g is called at
    samples of that level and where the surrogate is least sure, and the run starts again. It needs
    somewhat more calls than there are inputs. After Ehre, Papaioannou, Sudret and Straub,
    "Sequential active learning of low-dimensional model representations for reliability analysis".

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        preset: With "paper", it runs the published algorithm, and the defaults change to the
            paper's settings. Options that you give still stand.
        target_cov: Go on until `cov`, the estimate's coefficient of variation with the surrogate's
            error included, is at most this. The preset has no such rule.
        max_calls: The most calls of g. By default it is 800 more than `n_initial`. The preset adds
            the random samples of ten levels to that.
        n_initial: The number of calls before the first fit. By default it is 5 for each dimension,
            from 50 up to 500, and at least 1.15 for each.
        n_per_level: The random samples evaluated at each level. Active learning may add as many.
            With None, it is `n_initial`.
        batch_size: The calls in a round of active learning. Each goes to its own cluster of
            samples.
        n_probes: The most calls that are spent looking for a hidden failure region, nearer the
            origin than what was found.
        tolerance: Learning in a level ends when the largest standard deviation is below this share
            of g's size. At the limit state, it ends when rounds change pf by less than this.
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
        >>> result = rel.assis(jax.random.key(0), rel.problems.get("linear", d=20).problem)
        >>> print(f"{result.beta:.1f}", result.n_calls < 300)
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
    if max_calls is None:
        max_calls = options.n_initial + _DEFAULT_CALLS_AFTER_FIRST_DESIGN
        max_calls += _LEVELS_IN_PUBLISHED_BUDGET * options.n_per_level * is_paper(preset)
    design = ExperimentalDesign(key, problem, max_calls, evaluations, progress)
    learning = LearningOptions(
        target_cov=checks.fraction("target_cov", target_cov),
        batch_size=checks.whole_number("batch_size", batch_size, 1, 1000),
        tolerance=checks.fraction("tolerance", tolerance),
    )
    kind = PublishedAssis if is_paper(preset) else _Assis
    return report(design, kind(design, options, learning).run(), SurrogateResult)


class _Assis(Ssis):
    """SSIS with Algorithm 5.1, at each level and after the last."""

    def is_known(self, bounds: PfBounds) -> bool:
        """Whether these bounds meet `target_cov`, or leave no failure to look for."""
        return bounds.meets(self.learning.target_cov) or bounds.rules_out_failure

    def learn_level(self, n_levels: int) -> None:
        """Call g at the largest σ (equation 5.13), until that is small beside g's values (5.14)."""
        design = self.design
        pool = self.points_from(self.run_sis(n_levels), _POOL)
        limit = design.n_calls + self.options.n_per_level
        while design.n_calls < limit and not design.was_cut_short:
            mean, std = self.model.with_parameter_error(pool)
            if std.max() <= self.learning.tolerance * size_of(mean):
                return
            if not self.evaluate_best(pool, std):
                return

    def learn_limit_state(self) -> PfBounds:
        """Call g at the largest σ/|μ| = 1/U (equation 5.13), until pf has settled (5.14).

        Its bounds must also meet `target_cov`.
        """
        design = self.design
        n_settled = 0
        while True:
            candidates, bounds = self.candidates_and_bounds()
            is_settled = self.is_known(bounds) and n_settled >= _SETTLED_ROUNDS
            if is_settled or design.was_cut_short or design.is_offline:
                return bounds
            design.record_stage(0.0, *bounds)
            candidates = candidates.sampled(design.random, candidates.log_worth(), _POOL)
            pool = lifted(design.random, self.model, candidates.points)
            mean, std = self.model.with_parameter_error(pool)
            self.evaluate_best(pool, _merit_at_limit_state(mean, std))
            # Both estimates come from the same samples, so that chance does not decide.
            weights = np.exp(candidates.log_weights - candidates.log_weights.max())
            before = weights @ (mean <= 0)
            now = weights @ (self.model.mean(pool @ self.model.frame) <= 0)
            n_settled = n_settled + 1 if abs(now - before) <= self.learning.tolerance * now else 0


def _merit_at_limit_state(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Equation 5.13, but among toss-ups the largest σ wins, and not a μ that is 0 by chance."""
    u = u_function(mean, std)
    return np.where(u < _TOSS_UP, 1 / _TOSS_UP + std / size_of(std), 1 / np.maximum(u, _TOSS_UP))
