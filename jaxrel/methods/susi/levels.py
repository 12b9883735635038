"""One level of SuSI: subset simulation until failure is reached, then moves of the variable."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.mcmc.level import close_level, fill_level, record_level
from jaxrel.mcmc.threshold import Threshold, next_threshold
from jaxrel.methods.susi.axes import ScaleAxis, VariableAxis
from jaxrel.methods.susi.knots import Knot, crossing_positions
from jaxrel.methods.susi.prediction import MAX_TRIALS, MAX_TRIMS, EvaluateAt, predict
from jaxrel.methods.susi.state import SusiPlan, SusiState, covers, ended, variance_so_far
from jaxrel.results.conditional import Curve, log_q_at
from jaxrel.runtime import nans
from jaxrel.runtime.model import Model, recorded, uncounted
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moves import Evaluation, Population
from jaxrel_kernels.noise import standard_normal, substream

Axis = VariableAxis | ScaleAxis

# From where nearly everything fails, a short first step finds where q begins to fall.
_NEARLY_ALL = 0.97
_FIRST_SHARE = 0.85
_FEWEST_TRIALS = 2
_WIDE = 0.4


class _Move(NamedTuple):
    values: Array
    failed_components: Array
    cut: Threshold
    there: Array
    is_extinct: Array  # No sample fails there; `cut` then keeps them all, to stay finite.
    nested_share: Array  # of this level's samples, that also fail at the level before


def calls_in_level(plan: SusiPlan) -> int:
    """The least that a level needs."""
    return (
        plan.levels.n_new + plan.levels.n_samples + (1 + _FEWEST_TRIALS) * plan.n_probes + MAX_TRIMS
    )


def next_level(
    plan: SusiPlan,
    axis: Axis,
    guide: Curve | None,
    model: Model,
    stream: Array,
    level: Array,
    state: SusiState,
    storage: Array,
) -> tuple[SusiState, Population]:
    """Sample level number `level`, counting from 0."""
    state = model.cond(
        level == 0, partial(_surveyed, plan, axis, model, stream, state), lambda: state
    )
    calls_before = model.n_calls
    span = state.span
    old = state.levels
    evaluate = partial(axis.evaluate, uncounted(model), coordinate=state.here, sign=span.sign)
    filled = fill_level(plan.levels, evaluate, stream, old, level, storage)
    population = filled.population
    plain = next_threshold(plan.levels, population)
    n_calls = record_level(plan.levels, model, level, plain)

    is_moving = old.threshold <= 0
    stay = _Move(
        values=population.values,
        failed_components=population.failed_components,
        cut=plain,
        there=state.here,
        is_extinct=jnp.bool_(False),
        nested_share=jnp.ones(()),
    )
    move = model.cond(
        is_moving,
        lambda: _move(plan, axis, guide, model, state, population, stay, calls_before),
        lambda: stay,
    )
    moved = population._replace(values=move.values, failed_components=move.failed_components)
    filled = filled._replace(population=moved)
    levels = close_level(plan.levels, old, level, filled, move.cut, skips=_drops(axis, model))
    log_weight = old.log_probability + axis.log_weight(state.here, move.there, span.sign)
    ledger = nans.after_chains(old.nan_ledger, (plain.n_nan, n_calls), log_weight)
    levels = levels._replace(nan_ledger=ledger)

    # Chains in a region that holds most of the probability say nothing of the spread to come.
    is_wide = old.log_probability > float(np.log(_WIDE))
    levels = levels._replace(spread=jnp.where(is_wide, old.spread, levels.spread))
    state = _allowing_for_overlap(plan, axis, state._replace(levels=levels), move)
    start = state.recording.latest
    end = Knot(
        span.sign * axis.value(move.there, span.sign),
        levels.log_probability + state.log_correction,
        variance_so_far(levels) + state.extra_variance,
    )
    # Half a sample is the usual estimate for none. Without other inputs, none is certain.
    floor = -60.0 if plan.is_deterministic else float(np.log(0.5 / plan.levels.n_samples))
    extinct = Knot(end.position, end.log_q + floor, end.log_variance + 1)
    end = jax.tree.map(partial(jnp.where, move.is_extinct), extinct, end)
    critical = crossing_positions(start.position, end.position, population.values, move.values)
    if _drops(axis, model):
        critical = jnp.where(move.values == jnp.inf, jnp.nan, critical)
    recording = jax.tree.map(
        partial(jnp.where, is_moving),
        state.recording.extended(end, critical),
        state.recording.restarted(end),
    )

    has_failures = levels.threshold <= 0
    at_end = move.there >= span.end
    if isinstance(axis, ScaleAxis):
        # One more level at scale 1 measures how far the last step was from nested.
        finished = at_end & (state.here == move.there)
    else:
        log_pf, is_covered = covers(
            plan, axis.nominal, state, jax.tree.map(partial(jnp.where, is_moving), start, end), end
        )
        state = state._replace(log_pf_so_far=jnp.where(has_failures, log_pf, -jnp.inf))
        finished = at_end | is_covered
    is_stalled = ~has_failures & (plain.n_survivors == plan.levels.n_samples)
    fall = jnp.clip(
        old.log_probability - levels.log_probability, 0.1 * plan.levels.fall, 3 * plan.levels.fall
    )
    state = state._replace(
        recording=recording,
        here=move.there,
        before=state.here,
        stride=jnp.where(
            is_moving,
            (move.there - state.here) * jnp.minimum(plan.levels.fall / fall, 2),
            state.stride,
        ),
    )
    finished = (has_failures & finished) | is_stalled | move.is_extinct
    return ended(plan, model, state, finished, calls_in_level(plan)), population


def _drops(axis: Axis, model: Model) -> bool:
    """Whether skipped samples are left out of each level.

    Along the scale they are not: the share lost in a move then cancels that lost in looking back,
    also where g crashes at one scale and not at the next.
    """
    return model.on_nan == "skip" and isinstance(axis, VariableAxis)


def _surveyed(
    plan: SusiPlan, axis: Axis, model: Model, stream: Array, state: SusiState
) -> SusiState:
    shape = plan.n_probes, model.dimension
    span, plain = axis.survey(
        model, standard_normal(substream(stream, -2, 1), shape, state.here.dtype)
    )
    ledger = nans.of_plain_samples(plain)
    return state._replace(
        levels=state.levels._replace(nan_ledger=ledger),
        span=span,
        here=span.start,
        before=span.start,
        stride=(span.end - span.start) / 8,
    )


def _move(
    plan: SusiPlan,
    axis: Axis,
    guide: Curve | None,
    model: Model,
    state: SusiState,
    population: Population,
    stay: _Move,
    calls_before: Array,
) -> _Move:
    span = state.span
    here = state.here
    dtype = here.dtype

    def evaluate(points: Array, coordinate: Array) -> Evaluation:
        return recorded(model, axis.evaluate(uncounted(model), points, coordinate, span.sign))

    def look_back() -> Array:
        found = evaluate(population.points[-plan.n_probes :], state.before)
        fails = found.values <= 0
        if _drops(axis, model):
            fails |= found.values == jnp.inf
        return jnp.mean(fails, dtype=dtype)

    # Across a step of a few roundings, g need not even be monotone.
    has_moved = here - state.before > 1000 * jnp.finfo(dtype).eps * jnp.abs(here)
    nested_share = model.cond(has_moved, look_back, lambda: stay.nested_share)
    everyone = jnp.ones_like(stay.cut.survives)
    kept = stay.cut._replace(
        threshold=jnp.zeros((), dtype),
        survives=everyone,
        n_survivors=jnp.int32(len(everyone)),
        is_nominal=jnp.bool_(False),
    )

    def go() -> _Move:
        there = _next_coordinate(
            plan, axis, guide, model, state, population, evaluate, calls_before
        )
        found = evaluate(population.points, there)
        n_failing, _ = sums(found.values <= 0, everyone)
        cut = kept._replace(
            survives=(found.values <= 0) | (n_failing == 0),
            n_survivors=jnp.where(n_failing == 0, kept.n_survivors, n_failing),
        )
        return _Move(
            found.values,
            found.failed_components,
            cut,
            there,
            n_failing == 0,
            nested_share,
        )

    return model.cond(
        here < span.end, go, lambda: stay._replace(cut=kept, nested_share=nested_share)
    )


def _next_coordinate(
    plan: SusiPlan,
    axis: Axis,
    guide: Curve | None,
    model: Model,
    state: SusiState,
    population: Population,
    evaluate: EvaluateAt,
    calls_before: Array,
) -> Array:
    span = state.span
    levels = plan.levels
    is_first_drop = (state.here == span.start) & (
        state.levels.log_probability > float(np.log(_NEARLY_ALL))
    )
    share = jnp.where(is_first_drop, _FIRST_SHARE, jnp.full_like(state.here, np.exp(-levels.fall)))
    guess = state.here + state.stride
    max_trials = jnp.int32(MAX_TRIALS)
    if plan.max_calls is not None:
        spare = plan.max_calls - calls_in_level(plan) - calls_before
        max_trials = jnp.minimum(MAX_TRIALS, _FEWEST_TRIALS + spare // plan.n_probes).astype(
            jnp.int32
        )
    if guide is not None and isinstance(axis, VariableAxis):
        wanted = log_q_at(guide, axis.value(state.here, span.sign), "cubic") + jnp.log(share)
        position = jnp.interp(-wanted, -guide.log_q.ravel(), guide.position.ravel())
        guided = axis.coordinate(guide.sign * position, span.sign)
        is_known = (wanted > guide.log_q[-1, -1]) & (guided > state.here)
        guess = jnp.where(is_known, guided, guess)
        max_trials = jnp.where(is_known, 0, max_trials)

    return predict(
        model,
        evaluate,
        population,
        plan.n_probes,
        here=state.here,
        end=span.end,
        guess=guess,
        share=share,
        max_trials=max_trials,
        whole=axis.whole,
    )


def _allowing_for_overlap(plan: SusiPlan, axis: Axis, state: SusiState, move: _Move) -> SusiState:
    """P(next)/P(last) = P(next | last) / P(last | next), and the divisor is 1 only if they nest."""
    is_monotone = state.span.is_monotone
    if isinstance(axis, VariableAxis):
        return state._replace(
            span=state.span._replace(
                is_monotone=is_monotone & (move.nested_share > 1 - 0.5 / plan.n_probes)
            )
        )
    share = jnp.clip(move.nested_share, 1 / plan.n_probes, 1)
    return state._replace(
        span=state.span._replace(is_monotone=is_monotone & (share > 0.5)),
        log_correction=state.log_correction - jnp.log(share),
        # Chains that start in the overlap understate what lies outside it, so count that in full.
        extra_variance=state.extra_variance + jnp.log(share) ** 2 + (1 / share - 1) / plan.n_probes,
    )
