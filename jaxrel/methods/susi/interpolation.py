"""Subset simulation interpolation, as one call and as `init` and `step`."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.mcmc.level_method import LevelMethod
from jaxrel.mcmc.plan import FIRST_SPREAD, level_plan
from jaxrel.mcmc.proposals import KernelOption, checked_kernel
from jaxrel.methods.susi.axes import VariableAxis
from jaxrel.methods.susi.failures import Reservoir
from jaxrel.methods.susi.levels import Axis, next_level
from jaxrel.methods.susi.state import SusiPlan, SusiState, blank_state, curve_result
from jaxrel.methods.susi.variable import Variable, axis_for
from jaxrel.model.problem import Problem, checked_problem, has_black_box
from jaxrel.results.conditional import Curve
from jaxrel.results.functionals import curve_of
from jaxrel.results.susi import SusiResult
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.method import ResultT, Samples
from jaxrel.runtime.model import Model
from jaxrel.runtime.rare_outcomes import Drawn
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel.runtime.sampler import Sampler
from jaxrel_kernels.batching import part_size
from jaxrel_kernels.noise import words_of

_DEFAULT_SAMPLES = 5000  # half of subset simulation's, since a move evaluates each sample again
_FEWEST_SAMPLES = 20  # for four seeds at the default p0
# The prediction step's probes are enough for this many on each side of the share p0, and at least
# the second number. In a large level they are one in the third number of the samples.
_PROBES_A_SIDE = 5
_FEWEST_PROBES = 32
_SAMPLES_A_PROBE = 25
_COPIES_OF_SAMPLES = 3  # if they are kept: in the state, in the grid's order, and in physical space
# With bounds, a run goes on to them, unless q falls below this first.
DEFAULT_MIN_PF = 1e-12


@register
def susi(
    key: Array,
    problem: Problem,
    *,
    variable: Variable,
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
    kernel: KernelOption = "conditional",
    spread: float = FIRST_SPREAD,
    adaptive: bool = True,
    keep_samples: bool = False,
    progress: bool | None = None,
) -> SusiResult:
    """Estimate pf as a function of one variable, by subset simulation interpolation (SuSI).

    One run gives the curve q(y) = P(g ≤ 0 | variable = y), such as a fragility curve. Then pf = ∫
    q(y) f(y) dy costs no further call for any density f. The variable must be independent of the
    other inputs, and failure must be monotone in it.

    Levels of subset simulation reach failure at the variable's most dangerous value. Further levels
    each move the variable toward safety, so that about `p0` of the samples still fail. This is
    Algorithm 2 of Blandfort, "Subset Simulation and Interpolation".

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        variable: The random input or constant to vary: its name, its position in a list, or (name,
            flat index) for an element of an array.
        bounds: The range (low, high) of values to cover. A constant needs it. Without it, the run
            covers what matters for the variable's own distribution.
        whole: Whether the variable takes whole numbers only. By default, it does if it is discrete.
        failure_grows: Whether failure grows with the variable. By default this is found out.
        previous: An earlier result, whose curve then places the levels at no cost in calls.
        min_pf: Go on until q is below this, or the range ends. With `bounds` the default is 1e-12.
        n_samples: The samples in each level. By default it is 5000, or what `max_calls` allows.
        p0: The share of a level's samples that should go on to the next level.
        chain_length: The samples in a Markov chain. By default it is 10, or 1/`p0` if that is more.
        max_levels: Give up after this many levels.
        max_calls: The most calls of g. It is never exceeded.
        kernel: How the Markov chains move, as in `subset_simulation`. A kernel that asks for `g`
            gets it at the level's value of the variable.
        spread: The standard deviation of a proposed move in the first chains. It is 0.65 by
            default, and at most 1.
        adaptive: Whether the spread is adapted between levels.
        keep_samples: Whether the result has `conditional_samples`, which are points that fail at
            each value of its `grid`.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> inputs = {"R": rel.Normal(8.0, 0.8), "S": rel.Normal(3.0, 0.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.susi(jax.random.key(0), problem, variable="R")
        >>> print(f"{result.beta:.0f} {result.pf_for(rel.Normal(5.0, 0.8)):.2f}")
        5 0.02
    """
    method, problem = Susi.of(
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
        kernel=kernel,
        spread=spread,
        adaptive=adaptive,
        keep_samples=keep_samples,
    )
    return run(key, method, problem, progress=progress)


class SusiSampler(Sampler[SusiState, SusiResult]):
    """`susi` one level at a time, for a loop of your own or to see every level.

    It has the methods `init`, `step` and `result` of `protocol.Sampler`. The state has `done` and
    `n_steps`.

    Args:
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        variable: The random input or constant to vary: its name, its position in a list, or (name,
            flat index) for an element of an array.
        **options: The others of `susi`, except `progress`.
    """

    def __init__(self, problem: Problem, *, variable: Variable, **options: Any) -> None:
        options = checks.with_defaults("SusiSampler", options, susi)
        super().__init__(*Susi.of(problem, variable=variable, **options))


class CurveMethod(LevelMethod[SusiState, ResultT]):
    """What the methods share that record a curve of probabilities as their levels go."""

    plan: SusiPlan

    def init(self, model: Model) -> SusiState:
        return blank_state(self.plan, model.dimension, model.n_components)

    def is_done(self, model: Model, state: SusiState) -> Array:
        return state.is_last

    def describe(self, state: SusiState) -> str:
        return f"P = {math.exp(state.levels.log_probability):.1e}"

    def empty_storage(self, model: Model) -> Array:
        return jnp.zeros((self.plan.levels.n_samples, model.dimension))

    def is_small(self) -> bool:
        return super().is_small() and self.plan.levels.kernel.calls_in_proposal == 0

    def sample_counts(self) -> tuple[int, int]:
        return self.plan.levels.n_samples, self.plan.levels.n_samples

    def drawn(self, model: Model, state: SusiState) -> Drawn | None:
        # The sign of g does not mean failure where the seeds are, so g is not probed.
        return Drawn(state.levels.seeds, self.plan.levels.n_samples)


class Susi(CurveMethod[SusiResult]):
    """Levels along one variable. An earlier curve may be the `guide` that places them."""

    axis: VariableAxis
    guide: Curve | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        *,
        variable: Variable,
        bounds: tuple[float, float] | None,
        whole: bool | None,
        failure_grows: bool | None,
        previous: SusiResult | None,
        min_pf: float | None,
        **options: Any,
    ) -> tuple[Self, Problem]:
        """With the options of `susi`, checked; and the problem in which the variable can be set."""
        if previous is not None and (not isinstance(previous, SusiResult) or previous.log_pf.ndim):
            raise TypeError(
                f"previous must be the result of one susi run; got {type(previous).__name__}."
            )
        guide = None if previous is None else curve_of(previous)
        grows: Array | np.bool_ | None = None
        if failure_grows is not None:
            grows = np.bool_(checks.flag("failure_grows", failure_grows))
        elif guide is not None:
            grows = guide.sign < 0

        problem, axis = axis_for(checked_problem(problem), variable, bounds, whole, grows)
        if min_pf is None:
            min_pf = 1.0 if bounds is None else DEFAULT_MIN_PF
        plan = plan_along(problem, axis, min_pf=min_pf, **options)
        plan = dataclasses.replace(plan, is_deterministic=problem.dimension == 1)
        return cls(plan=plan, axis=axis, guide=guide), problem

    def init(self, model: Model) -> SusiState:
        failures = Reservoir.empty(self.plan.levels.n_samples, model.dimension)
        return super().init(model)._replace(failures=failures)

    def step_into(
        self, storage: Array, model: Model, key: Array, index: Array, state: SusiState
    ) -> tuple[SusiState, Samples]:
        state, population = next_level(
            self.plan, self.axis, self.guide, model, words_of(key), index, state, storage
        )
        return state, Samples(population.points, population.values)

    def result(self, model: Model, state: SusiState) -> SusiResult:
        has_reached_failure = state.levels.threshold <= 0
        result = curve_result(self.plan, model, state, self.axis.nominal, has_reached_failure)
        assert state.failures is not None
        points, scores = state.failures.drawn(self.axis.nominal, state.span.sign)
        physical = model.physical(self.axis.at_scores(points, scores))
        normal = points.at[:, self.axis.column].set(scores)
        return dataclasses.replace(result, failure_samples=physical, _normal_failures=normal)


def plan_along(
    problem: Problem,
    axis: Axis | None,
    *,
    min_pf: float,
    n_samples: int | None,
    p0: float,
    max_calls: int | None,
    kernel: KernelOption,
    keep_samples: bool = False,
    **options: Any,
) -> SusiPlan:
    """Check the options that SuSI's methods share. Without an axis, samples are evaluated once."""
    p0 = checks.fraction("p0", p0)
    min_pf = checks.fraction("min_pf", min_pf, one_allowed=True)
    if max_calls is not None:
        max_calls = checks.whole_number("max_calls", max_calls, 1)
    if n_samples is None and max_calls is not None:
        decades = max(-np.log10(min_pf) + 1, 9) if axis is None else axis.decades_in_budget
        chosen = checked_kernel(kernel, problem.dimension, has_black_box(problem))
        in_chains = (1 - p0) * (1 + chosen.calls_in_proposal)
        calls_a_sample = 1 + decades / -np.log10(p0) * (in_chains + (axis is not None))
        n_samples = max(int(max_calls / calls_a_sample), _FEWEST_SAMPLES)
    elif n_samples is None:
        n_samples = _DEFAULT_SAMPLES
    n_samples = checks.whole_number("n_samples", n_samples, _FEWEST_SAMPLES)
    options |= {"n_samples": n_samples, "p0": p0, "kernel": kernel}
    levels = level_plan(problem.dimension, has_black_box(problem), **options)
    # Every sample is evaluated again after a move, so all levels must be of one size.
    size = levels.n_kept + levels.n_new
    at_once = size if has_black_box(problem) else part_size(size, levels.samples_at_once)
    levels = dataclasses.replace(levels, n_samples=size, samples_at_once=at_once)

    for_both_sides = round(_PROBES_A_SIDE / min(p0, 1 - p0))
    n_probes = min(max(for_both_sides, _FEWEST_PROBES, size // _SAMPLES_A_PROBE), size)
    first_calls = size + (0 if axis is None else axis.n_survey_calls(n_probes))
    if max_calls is not None and max_calls < first_calls:
        raise ValueError(
            f"max_calls={max_calls} does not cover the first level, which takes up to "
            f"{first_calls} calls. Raise max_calls, or lower n_samples."
        )
    if keep_samples := checks.flag("keep_samples", keep_samples):
        n_numbers = (levels.max_levels + 1) * levels.n_seeds * problem.dimension
        n_bytes = _COPIES_OF_SAMPLES * n_numbers * jnp.result_type(float).itemsize
        require_memory(n_bytes, "keep_samples=True", "Lower n_samples or max_levels.")
    return SusiPlan(levels, n_probes, max_calls, min_pf, keeps_samples=keep_samples)
