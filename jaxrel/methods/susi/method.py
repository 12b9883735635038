"""Subset simulation interpolation, as one call and as `init` and `step`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.methods.rare_outcomes import Drawn
from jaxrel.methods.sampler import Sampler, Samples
from jaxrel.methods.subset.method import DEFAULTS
from jaxrel.methods.subset.plan import make_plan
from jaxrel.methods.susi.levels import Axis, next_level
from jaxrel.methods.susi.state import SusiPlan, SusiState, blank_state, curve_result
from jaxrel.methods.susi.variable import axis_for
from jaxrel.model.batched import Model
from jaxrel.model.problem import Problem, checked_problem, has_black_box
from jaxrel.results.susi import SusiResult
from jaxrel_kernels.batching import part_size

_DEFAULT_SAMPLES = 5000
_FEWEST_SAMPLES = 20
# With bounds, a run goes on to them, unless q falls below this first.
DEFAULT_MIN_PF = 1e-12


def susi(
    key: Array,
    problem: Problem,
    *,
    variable: str | int | tuple[str, int],
    bounds: tuple[float, float] | None = None,
    whole: bool | None = None,
    failure_grows: bool | None = None,
    previous: SusiResult | None = None,
    min_pf: float | None = None,
    n_samples: int | None = None,
    p0: float = 0.2,
    chain_length: int | None = None,
    max_levels: int | None = None,
    max_calls: int | None = None,
    progress: bool | None = None,
) -> SusiResult:
    """Estimate q(y) = P(g ≤ 0 | variable = y), and so pf = ∫ q(y) f(y) dy for any density f.

    Levels of subset simulation reach failure at the variable's most dangerous value. Further
    levels each move the variable toward safety, so that about `p0` of the samples still fail.
    This is Algorithm 2 of Blandfort, "Subset Simulation and Interpolation". The variable must be
    independent of the other inputs, and failure monotone in it.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        variable: a random input or a constant, named as in `Problem(correlation=)`.
        bounds: the range of values to cover; needed for a constant. Without it, the run covers
            what matters for the variable's own distribution.
        whole: whether the variable takes whole numbers only. By default, if it is discrete.
        failure_grows: whether failure grows with the variable. By default this is found out.
        previous: an earlier result, whose curve then places the levels at no cost in calls.
        min_pf: go on until q is below this, or the bounds are reached. 1e-12 with `bounds`.
        n_samples: the samples in each level. By default 5000, or what `max_calls` suggests.
        p0: the share of them that should go on to the next level.
        chain_length: as for `subset_simulation`.
        max_levels: give up after this many levels.
        max_calls: never call g more often than this.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> inputs = {"R": rel.Normal(8.0, 0.8), "S": rel.Normal(3.0, 0.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.susi(jax.random.key(0), problem, variable="R")
        >>> print(f"{result.beta:.0f} {result.pf_for(rel.Normal(5.0, 0.8)):.2f}")
        5 0.02
    """
    sampler = SusiSampler(
        problem,
        variable=variable,
        bounds=bounds,
        whole=whole,
        failure_grows=failure_grows,
        previous=previous,
        min_pf=min_pf,
        n_samples=n_samples,
        p0=p0,
        chain_length=chain_length,
        max_levels=max_levels,
        max_calls=max_calls,
    )
    return sampler._run(key, progress)


class LevelsAlongAxis(Sampler[SusiState, Any]):
    """What SuSI's samplers share. Their extra leaves are an axis and a guiding curve."""

    _UNIT = "level"
    _plan: SusiPlan

    def _blank(self) -> tuple[SusiState, Array]:
        dimension = self._problem.dimension
        state = blank_state(self._plan, dimension, self._n_components)
        return state, jnp.zeros((self._plan.levels.n_samples, dimension))

    def _step(
        self, model: Model, stream: Array, index: Array, state: SusiState, storage: Array
    ) -> tuple[SusiState, Samples]:
        axis, guide = self._extras
        state, population = next_level(
            self._plan, axis, guide, model, stream, index, state, storage
        )
        return state, Samples(population.points, population.values)

    def _sample_counts(self) -> tuple[int, int]:
        return self._plan.levels.n_samples, self._plan.levels.n_samples

    def _describe(self, state: SusiState) -> tuple[int, int | None, str]:
        level, probability = int(state.n_steps), np.exp(float(state.levels.log_probability))
        return level, level if state.done else None, f"P = {probability:.1e}"


class SusiSampler(LevelsAlongAxis):
    """`susi` one level at a time. It takes the same options, except `progress`."""

    def __init__(self, problem: Problem, *, variable: Any, **options: Any) -> None:
        options = checks.with_defaults("SusiSampler", options, susi)
        previous, grows = options.pop("previous"), options.pop("failure_grows")
        if previous is not None and not (
            isinstance(previous, SusiResult) and not previous.log_pf.ndim
        ):
            raise TypeError(
                f"previous must be the result of one susi run; got {type(previous).__name__}."
            )
        if grows is not None:
            grows = np.bool_(checks.flag("failure_grows", grows))
        elif previous is not None:
            grows = previous._curve.sign < 0

        bounds, min_pf = options.pop("bounds"), options.pop("min_pf")
        given = checked_problem(problem)
        problem, axis = axis_for(given, variable, bounds, options.pop("whole"), grows)
        if min_pf is None:
            min_pf = 1.0 if bounds is None else DEFAULT_MIN_PF
        plan = plan_along(problem, axis, min_pf=min_pf, **options)
        plan = dataclasses.replace(plan, is_deterministic=problem.dimension == 1)
        super().__init__(problem, plan, (axis, None if previous is None else previous._curve))

    def _result(self, model: Model, state: SusiState) -> SusiResult:
        return curve_result(
            self._plan, model, state, self._extras[0].nominal, state.levels.threshold <= 0
        )

    def _drawn(self, model: Model, state: SusiState) -> Drawn:
        return Drawn(state.levels.seeds, self._plan.levels.n_samples)


def plan_along(
    problem: Problem,
    axis: Axis | None,
    *,
    min_pf: float,
    n_samples: int | None,
    p0: float,
    max_calls: int | None,
    **options: Any,
) -> SusiPlan:
    """Check the options that SuSI's methods share. Without an axis, samples are evaluated once."""
    p0, min_pf = checks.fraction("p0", p0), checks.fraction("min_pf", min_pf, one_allowed=True)
    if max_calls is not None:
        max_calls = checks.whole_number("max_calls", max_calls, 1)
    if n_samples is None:
        decades = max(-np.log10(min_pf) + 1, 9) if axis is None else axis.decades_in_budget
        calls_a_sample = 1 + decades / -np.log10(p0) * (1 - p0 + (axis is not None))
        n_samples = (
            _DEFAULT_SAMPLES
            if max_calls is None
            else max(int(max_calls / calls_a_sample), _FEWEST_SAMPLES)
        )
    n_samples = checks.whole_number("n_samples", n_samples, _FEWEST_SAMPLES)
    options |= {"n_samples": n_samples, "p0": p0}
    levels = make_plan(problem.dimension, has_black_box(problem), **(DEFAULTS | options))
    # Every sample is evaluated again after a move, so all levels must be of one size.
    size = levels.n_kept + levels.n_new
    at_once = size if has_black_box(problem) else part_size(size, levels.samples_at_once)
    levels = dataclasses.replace(levels, n_samples=size, samples_at_once=at_once)

    n_probes = min(max(round(5 / min(p0, 1 - p0)), 32, size // 25), size)
    first_calls = size + (0 if axis is None else axis.n_survey_calls(n_probes))
    if max_calls is not None and max_calls < first_calls:
        raise ValueError(
            f"max_calls={max_calls} does not cover the first level, which takes up to "
            f"{first_calls} calls. Raise max_calls, or lower n_samples."
        )
    return SusiPlan(levels, n_probes, max_calls, min_pf)
