"""Sequential subspace importance sampling: the method and its options."""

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
