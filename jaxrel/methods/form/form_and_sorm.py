"""FORM and SORM as calls."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np

from jaxrel import checks
from jaxrel.methods.form.probability import conclude
from jaxrel.methods.form.search import DesignPointSearch, FormPlan, SearchState, default_starts
from jaxrel.methods.form.systems.cut_sets import cut_sets_of
from jaxrel.methods.form.systems.system_form import SystemForm
from jaxrel.model.on_demand import to_normal
from jaxrel.model.problem import Problem, checked_problem, has_black_box, inputs_of, limit_state_of
from jaxrel.results.form import FormResult
from jaxrel.runtime.gradient.surface import Surface
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.model import Model
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel.settings import float64

_STARTS = 17  # the origin and eight opposite pairs
_BLACK_BOX_STARTS = 9  # four pairs, since each iteration of each costs d + 1 calls
_USUAL_ITERATIONS = 10  # only to judge how many starts a budget allows
_UNUSED_KEY: Any = np.zeros(2, np.uint32)


@register
def form(
    problem: Problem,
    *,
    n_starts: int | None = None,
    starts: Any = None,
    tolerance: float = 1e-3,
    step: float | None = None,
    max_iterations: int = 100,
    max_calls: int | None = None,
    progress: bool | None = None,
) -> FormResult:
    """Find the likeliest way to fail, and approximate pf, by the first-order reliability method.

    The design point is the point of g = 0 that is nearest the origin of standard normal space. With
    β its distance, pf ≈ Φ(−β). With several design points, pf is that of the union of their
    half-spaces. The method does not know its own error. For an error bar, pass the result to
    `importance_sampling` as `start`.

    Args:
        problem: The `Problem`. g must be smooth. Its gradients are automatic, or finite differences
            for a black box.
        n_starts: The number of searches for design points, of which the first starts at the origin.
            By default it is 17, or 9 for a black box.
        starts: Further starting points of your own, in the form that g receives, with a leading
            axis.
        tolerance: How far from a design point a search may end, in standard deviations.
        step: The step of a black box's forward differences, in standard deviations. By default the
            differences are chosen from the noise that g shows.
        max_iterations: The most steps of each search.
        max_calls: The most calls of g. A value with its derivatives counts as one call.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Returns:
        A `FormResult`. A system is linearised at the joint design point of each minimal cut set,
        and gives a `SystemFormResult`.

    Examples:
        >>> import jaxrel as rel
        >>> inputs = {"R": rel.Normal(8.0, 0.8), "S": rel.Normal(3.0, 0.6)}
        >>> result = rel.form(rel.Problem(lambda x: x["R"] - x["S"], inputs))
        >>> print(f"{result.beta:.3f} {result.importance['R']:.2f}")
        5.000 0.64
    """
    sizes = n_starts, starts, tolerance, step, max_iterations, max_calls
    search = _searches(problem, None, *sizes)
    limit_state = limit_state_of(problem)
    if (cut_sets := cut_sets_of(limit_state)) is None:
        return run(_UNUSED_KEY, search, problem, progress=progress)
    system = SystemForm(search=search, cut_sets=cut_sets, names=tuple(limit_state.column_names))
    return run(_UNUSED_KEY, system, problem, progress=progress)


@register
def sorm(
    problem: Problem,
    *,
    formula: Literal["breitung", "hohenbichler"] = "breitung",
    n_starts: int | None = None,
    starts: Any = None,
    tolerance: float = 1e-3,
    step: float | None = None,
    max_iterations: int = 100,
    max_calls: int | None = None,
    progress: bool | None = None,
) -> FormResult:
    """Approximate pf by the second-order reliability method, which adds curvature to `form`.

    Each design point's Φ(−β) is multiplied by Π (1 + β κᵢ)^−½, for the principal curvatures κᵢ
    there. A black box's curvatures take d(d − 1) calls at each point, for d inputs.

    Args:
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        formula: "breitung" for the product above, or "hohenbichler", which has φ(β)/Φ(−β) in the
            place of β there.
        n_starts: The number of searches for design points, of which the first starts at the origin.
            By default it is 17, or 9 for a black box.
        starts: Further starting points of your own, in the form that g receives, with a leading
            axis.
        tolerance: How far from a design point a search may end, in standard deviations.
        step: The step of a black box's forward differences, in standard deviations. By default the
            differences are chosen from the noise that g shows.
        max_iterations: The most steps of each search.
        max_calls: The most calls of g. A value with its derivatives counts as one call.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jaxrel as rel
        >>> print(f"{rel.sorm(rel.problems.get('quadratic').problem).pf:.2e}")
        6.91e-06
    """
    formula = checks.one_of("formula", formula, ("breitung", "hohenbichler"))  # type: ignore[assignment]
    sizes = n_starts, starts, tolerance, step, max_iterations, max_calls
    return run(_UNUSED_KEY, _searches(problem, formula, *sizes), problem, progress=progress)


def form_within(
    problem: Problem, max_calls: float, n_starts: int | None
) -> DesignPointSearch | None:
    """`form` for use inside another method, with fewer starts if need be; None if none will fit."""
    is_black_box = has_black_box(problem)
    calls_a_start = _USUAL_ITERATIONS * (1 + problem.dimension * is_black_box)
    wanted = n_starts or (_BLACK_BOX_STARTS if is_black_box else _STARTS)
    n_starts = int(min(wanted, max_calls / calls_a_start))
    if not n_starts:
        return None
    options = checks.with_defaults("form", {"n_starts": n_starts}, form)
    options["max_calls"] = None if max_calls == math.inf else int(max_calls)
    return _searches(problem, None, **options)


def _searches(
    problem: Problem,
    formula: str | None,
    n_starts: int | None,
    starts: Any,
    tolerance: float,
    step: float | None,
    max_iterations: int,
    max_calls: int | None,
) -> DesignPointSearch:
    problem = checked_problem(problem)
    dimension = problem.dimension
    is_black_box = has_black_box(problem)
    if n_starts is None:
        n_starts = _BLACK_BOX_STARTS if is_black_box else _STARTS
    points = default_starts(checks.whole_number("n_starts", n_starts, 1, 1000), dimension)
    if starts is not None:
        with float64():
            points = np.concatenate([points, to_normal(inputs_of(problem), starts, "starts")[0]])
    if step is not None:
        step = checks.fraction("step", step)
    budget = math.inf if max_calls is None else checks.whole_number("max_calls", max_calls, 1)
    plan = FormPlan(
        formula=formula,
        max_iterations=checks.whole_number("max_iterations", max_iterations, 1),
        tolerance=checks.fraction("tolerance", tolerance),
        is_black_box=is_black_box,
        step=step if is_black_box else None,
        max_calls=float(budget),
    )
    n_first = len(points) * (1 + dimension if is_black_box else 1)
    if plan.max_calls < n_first:
        raise ValueError(
            f"max_calls={max_calls} does not cover the first iteration's {n_first} calls. "
            "Raise it, or lower n_starts."
        )
    n_rows = max(2 * n_first, len(points) ** 2, 0 if formula is None else 2 * dimension)
    require_memory(
        24 * n_rows * dimension,
        f"{len(points)} starts in {dimension:,} dimensions",
        "Lower n_starts, or use rel.estimate.",
    )
    return (Form if formula is None else Sorm)(plan=plan, starts=points)


class Sorm(DesignPointSearch):
    """It has no derivative, which would need those of the curvatures."""

    def result(self, model: Model, state: SearchState) -> FormResult:
        return conclude(model, self, state)[0]


class Form(DesignPointSearch):
    """The design points are also the surface that gives the derivative."""

    def result(self, model: Model, state: SearchState) -> FormResult:
        return conclude(model, self, state)[0]

    def result_and_surface(self, model: Model, state: SearchState) -> tuple[FormResult, Surface]:
        return conclude(model, self, state)[:2]
