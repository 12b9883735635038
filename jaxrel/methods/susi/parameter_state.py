"""The distribution of a capacity or a demand from one run, against any counterpart."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.inputs.from_scipy import as_distribution
from jaxrel.inputs.parameters import as_float
from jaxrel.mcmc.level import SubsetState, close_and_count, fill_level
from jaxrel.mcmc.plan import FIRST_SPREAD
from jaxrel.mcmc.proposals import KernelOption
from jaxrel.mcmc.threshold import next_threshold
from jaxrel.methods.susi.axes import Nominal
from jaxrel.methods.susi.failures import Reservoir
from jaxrel.methods.susi.interpolation import DEFAULT_MIN_PF, CurveMethod, plan_along
from jaxrel.methods.susi.knots import Knot
from jaxrel.methods.susi.state import (
    SusiState,
    covers,
    curve_result,
    ended,
    variance_so_far,
    with_failures,
    with_samples,
)
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.susi import SusiResult
from jaxrel.runtime.method import Samples
from jaxrel.runtime.model import Model, uncounted
from jaxrel.runtime.run import run
from jaxrel_kernels.moves import Population
from jaxrel_kernels.noise import words_of


def parameter_state(
    key: Array,
    problem: Problem,
    *,
    demand: Any = None,
    capacity: Any = None,
    min_pf: float = DEFAULT_MIN_PF,
    n_samples: int | None = None,
    p0: float = 0.1,
    chain_length: int | None = None,
    max_levels: int | None = None,
    max_calls: int | None = None,
    kernel: KernelOption = "conditional",
    spread: float = FIRST_SPREAD,
    adaptive: bool = True,
    keep_samples: bool = False,
    progress: bool | None = None,
) -> SusiResult:
    """Estimate P(capacity ≤ demand), where only one of the two needs the model.

    Subset simulation finds the whole tail of that one. So the result's `conditional` and `pf_for`
    serve any other distribution of its counterpart, and `lifetime` adds time, with no further call.
    This is Algorithm 3 of Blandfort, "Subset Simulation and Interpolation".

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: A `Problem` whose function returns the capacity or the demand itself, and not a
            margin.
        demand: A distribution or a number, if the function returns the capacity.
        capacity: A distribution or a number, if the function returns the demand.
        min_pf: Follow the tail down to this probability, which is 1e-12 by default, or further if
            the counterpart needs it.
        n_samples: The samples in each level. By default it is 5000, or what `max_calls` allows.
        p0: The share of a level's samples that should go on to the next level.
        chain_length: The samples in a Markov chain. By default it is 10, or 1/`p0` if that is more.
        max_levels: Give up after this many levels.
        max_calls: The most calls of g. It is never exceeded.
        kernel: How the Markov chains move, as in `subset_simulation`. A kernel that asks for `g`
            gets the capacity, or minus the demand.
        spread: The standard deviation of a proposed move in the first chains. It is 0.65 by
            default, and at most 1.
        adaptive: Whether the spread is adapted between levels.
        keep_samples: Whether the result has `conditional_samples`, as in `susi`.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(sum, [rel.Normal(4.0, 0.6), rel.Normal(4.0, 0.8)])
        >>> result = rel.parameter_state(jax.random.key(0), problem, demand=3.0)
        >>> print(f"{result.beta:.0f} {result.conditional(8.0):.1f}")
        5 0.5
    """
    if (demand is None) == (capacity is None):
        raise TypeError(
            "Give demand= if the problem's function returns a capacity, or else capacity=."
        )
    name, counterpart = ("capacity", capacity) if demand is None else ("demand", demand)
    if checks.is_traced(counterpart) and isinstance(counterpart, Array):
        counterpart = as_float(counterpart)
    elif np.asarray(counterpart).dtype.kind in "iuf" and np.isfinite(counterpart).all():
        counterpart = np.asarray(counterpart, np.float64)
    else:
        counterpart = as_distribution(f"{name}, unless it is a finite number,", counterpart)
    if counterpart.shape:
        raise ValueError(f"{name} must be a scalar. For many, use the result's pf_for.")
    plan = plan_along(
        checked_problem(problem),
        None,
        min_pf=min_pf,
        p0=p0,
        chain_length=chain_length,
        max_levels=max_levels,
        n_samples=n_samples,
        max_calls=max_calls,
        kernel=kernel,
        spread=spread,
        adaptive=adaptive,
        keep_samples=keep_samples,
    )
    plan = dataclasses.replace(plan, negated=demand is None)
    return run(key, ParameterState(plan=plan, counterpart=counterpart), problem, progress=progress)


class ParameterState(CurveMethod[SusiResult]):
    """SuSI for g = capacity − y, where each sample's critical y is known without another call."""

    counterpart: Nominal

    def init(self, model: Model) -> SusiState:
        failures = Reservoir.empty(self.plan.levels.n_samples, model.dimension)
        return super().init(model)._replace(failures=failures)

    def step_into(
        self, storage: Array, model: Model, key: Array, index: Array, state: SusiState
    ) -> tuple[SusiState, Samples]:
        plan = self.plan
        old = state.levels
        evaluate = partial(uncounted(model).evaluate, negated=plan.negated)
        g = partial(uncounted(model).differentiable_at, negated=plan.negated)
        filled = fill_level(plan.levels, evaluate, words_of(key), old, index == 0, storage, g)
        values = filled.population.values
        cut = next_threshold(plan.levels, filled.population, target=-jnp.inf)
        levels = close_and_count(plan.levels, model, old, index, filled, cut)
        sign = jnp.full_like(state.here, 1 if plan.negated else -1)
        state = state._replace(levels=levels, span=state.span._replace(sign=sign))

        first, critical = _critical_positions(values, skips=model.on_nan == "skip")
        zero = jnp.zeros_like(state.here)
        top = state.recording.restarted(Knot(first, zero, zero))
        recording = jax.tree.map(partial(jnp.where, index == 0), top, state.recording)
        is_stalled = (cut.n_survivors == len(values)) | (cut.threshold == -jnp.inf)
        end = _knot_after(levels, len(values), is_stalled)

        log_pf, is_covered = covers(plan, self.counterpart, state, recording.latest, end)
        state = state._replace(recording=recording.extended(end, critical), log_pf_so_far=log_pf)
        if plan.keeps_samples:
            state = _with_conditional_samples(state, filled.population, index == 0, is_stalled)
        state = ended(plan, model, state, is_covered | is_stalled, plan.calls_in_chains)
        critical = jnp.where(cut.survives & ~state.is_last, jnp.inf, critical)
        gathered = filled.population.points, critical, old.log_probability
        state = with_failures(state, self.counterpart, words_of(key), *gathered)
        return state, Samples(filled.population.points, values)

    def result(self, model: Model, state: SusiState) -> SusiResult:
        result = curve_result(self.plan, model, state, self.counterpart, jnp.bool_(True))
        assert state.failures is not None
        points, scores = state.failures.drawn(self.counterpart, state.span.sign)
        # The counterpart is no input, but has its share of α. So it gets a last coordinate.
        normal = jnp.column_stack([points, scores])
        physical = model.physical(points)
        return dataclasses.replace(result, failure_samples=physical, _normal_failures=normal)


def _with_conditional_samples(
    state: SusiState, population: Population, is_first: Array, is_stalled: Array
) -> SusiState:
    """The seeds fail at the level's end. At the curve's start, plain samples do."""
    assert state.samples is not None
    seeds = state.levels.seeds
    do_fail = population.values[: len(seeds), None] < jnp.inf
    plain = jnp.where(do_fail, population.points[: len(seeds)], jnp.nan)
    state = with_samples(state, jnp.int32(0), jnp.where(is_first, plain, state.samples[0]))
    is_beyond_bound = is_stalled & (state.levels.threshold > -jnp.inf)
    return with_samples(state, state.recording.last, jnp.where(is_beyond_bound, jnp.nan, seeds))


def _position_of(value: Array) -> Array:
    """On the curve. It is finite, with room for the sums and differences of interpolation."""
    largest = jnp.finfo(value.dtype).max / 8
    return jnp.clip(-value, -largest, largest)


def _critical_positions(values: Array, *, skips: bool) -> tuple[Array, Array]:
    """The first position at which a sample stops failing, and each sample's; NaN if skipped."""
    critical = _position_of(values)
    if not skips:
        return critical.min(), critical
    critical = jnp.where(values == jnp.inf, jnp.nan, critical)
    return jnp.nan_to_num(jnp.nanmin(critical)), critical


def _knot_after(levels: SubsetState, n_samples: int, is_stalled: Array) -> Knot:
    """The level's threshold and its probability are a point of the distribution function."""
    end = Knot(_position_of(levels.threshold), levels.log_probability, variance_so_far(levels))
    # A level that is all one value has found a bound; half a sample stands for none beyond it.
    is_bound = is_stalled & (levels.threshold > -jnp.inf)
    beyond = Knot(
        jnp.nextafter(end.position, jnp.inf),
        end.log_q + float(np.log(0.5 / n_samples)),
        end.log_variance + 1,
    )
    return jax.tree.map(partial(jnp.where, is_bound), beyond, end)
