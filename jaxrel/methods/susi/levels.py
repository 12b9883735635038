"""One level of SuSI: subset simulation until failure is reached, then moves of the variable.

These are steps A2-1 and A2-2 of Algorithm 2 in Blandfort, "Subset Simulation and Interpolation".
With F(y) the failure region at the variable's value y, a move from yᵢ to yᵢ₊₁ gives
q(yᵢ₊₁) = q(yᵢ) · P(F(yᵢ₊₁) | F(yᵢ)).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.mcmc.level import Filled, SubsetState, close_level, fill_level, record_level
from jaxrel.mcmc.threshold import Threshold, next_threshold
from jaxrel.methods.susi.axes import ScaleAxis, VariableAxis
from jaxrel.methods.susi.knots import Knot, crossing_positions
from jaxrel.methods.susi.prediction import MAX_TRIALS, MAX_TRIMS, EvaluateAt, predict
from jaxrel.methods.susi.state import (
    SusiPlan,
    SusiState,
    covers,
    ended,
    variance_so_far,
    with_failures,
    with_samples,
)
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
_FEWEST_TRIALS = 2  # of the prediction step, which a level must afford: a guess and one correction
# Chains in a region that holds more probability than this say nothing of the spread to come.
_WIDE = 0.4
_FIRST_STRIDES = 8  # The first guess is this part of the range. The prediction step corrects it.
_LOG_IMPOSSIBLE = -60.0  # stands for log 0, which could not be interpolated
_FEW_ROUNDINGS = 1000  # Across a shorter step, in units of rounding, g need not even be monotone.


class _Move(NamedTuple):
    """A level's samples, evaluated again at the coordinate `there`."""

    values: Array
    failed_components: Array
    cut: Threshold
    there: Array
    is_extinct: Array  # No sample fails there; `cut` then keeps them all, to stay finite.
    nested_share: Array  # of this level's samples, that also fail at the level before


def calls_in_level(plan: SusiPlan) -> int:
    """The least that a level needs."""
    to_predict = (1 + _FEWEST_TRIALS) * plan.n_probes + MAX_TRIMS
    return plan.calls_in_chains + plan.levels.n_samples + to_predict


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
    old = state.levels
    sign = state.span.sign

    # Sample the last region, and cut it as subset simulation would.
    filled = _filled(plan, axis, model, stream, level, state, storage)
    population = filled.population
    plain = next_threshold(plan.levels, population)
    n_calls = record_level(plan.levels, model, level, plain)

    # Once all of that region fails, move the variable instead.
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
    levels = _closed(plan, axis, model, state, level, filled, move, (plain.n_nan, n_calls))
    state = _allowing_for_overlap(plan, axis, state._replace(levels=levels), move)

    # The level's end is the next knot of q. Until the variable moves, it is the first.
    start = state.recording.latest
    end = _knot_after(plan, axis, state, move)
    critical = crossing_positions(start.position, end.position, population.values, move.values)
    if _drops(axis, model):
        critical = jnp.where(move.values == jnp.inf, jnp.nan, critical)
    if_moving = partial(jax.tree.map, partial(jnp.where, is_moving))
    recording = if_moving(state.recording.extended(end, critical), state.recording.restarted(end))

    state, has_arrived = _with_coverage(plan, axis, state, move, if_moving(start, end), end)
    is_stalled = ~(levels.threshold <= 0) & (plain.n_survivors == plan.levels.n_samples)
    state = state._replace(
        recording=recording,
        here=move.there,
        before=state.here,
        stride=if_moving(_next_stride(plan, state, old, move), state.stride),
    )
    if plan.keeps_samples:
        do_fail = (levels.threshold <= 0) & ~move.is_extinct
        seeds = jnp.where(do_fail, axis.placed(levels.seeds, move.there, sign), jnp.nan)
        state = with_samples(state, recording.last, seeds)
    finished = has_arrived | is_stalled | move.is_extinct
    state = ended(plan, model, state, finished, calls_in_level(plan))
    if isinstance(axis, VariableAxis):
        # Before the variable moves, a sample that is safe is so at every value.
        unmoved = jnp.where(population.values <= 0, jnp.inf, jnp.nan).astype(critical.dtype)
        critical = jnp.where(is_moving, critical, unmoved)
        gathered = population.points, critical, old.log_probability
        state = with_failures(state, axis.nominal, stream, *gathered)
    return state, population


def _filled(
    plan: SusiPlan,
    axis: Axis,
    model: Model,
    stream: Array,
    level: Array,
    state: SusiState,
    storage: Array,
) -> Filled:
    """The level's samples. Its chains, and a kernel that asks for g, see g where the seeds are."""
    placed = partial(axis.placed, coordinate=state.here, sign=state.span.sign)

    def evaluate(points: Array) -> Evaluation:
        return uncounted(model).evaluate(placed(points))

    def g(point: Array) -> Array:
        return uncounted(model).differentiable_at(placed(point[None])[0])

    return fill_level(plan.levels, evaluate, stream, state.levels, level == 0, storage, g)


def _closed(
    plan: SusiPlan,
    axis: Axis,
    model: Model,
    state: SusiState,
    level: Array,
    filled: Filled,
    move: _Move,
    nan_counts: nans.Counts,
) -> SubsetState:
    """The level's share and the next seeds, from the samples' values after the move."""
    old = state.levels
    moved = filled.population._replace(values=move.values, failed_components=move.failed_components)
    filled = filled._replace(population=moved)
    levels = close_level(plan.levels, old, level, filled, move.cut, skips=_drops(axis, model))
    log_weight = old.log_probability + axis.log_weight(state.here, move.there, state.span.sign)
    is_wide = old.log_probability > float(np.log(_WIDE))
    return levels._replace(
        nan_ledger=nans.after_chains(old.nan_ledger, nan_counts, log_weight),
        spread=jnp.where(is_wide, old.spread, levels.spread),
    )


def _knot_after(plan: SusiPlan, axis: Axis, state: SusiState, move: _Move) -> Knot:
    """q at the move's end, as the product of the levels' shares (step A2-3)."""
    sign = state.span.sign
    end = Knot(
        position=sign * axis.value(move.there, sign),
        log_q=state.levels.log_probability + state.log_correction,
        log_variance=variance_so_far(state.levels) + state.extra_variance,
    )
    # Half a sample is the usual estimate for none. Without other inputs, none is certain.
    half_a_sample = float(np.log(0.5 / plan.levels.n_samples))
    log_share = _LOG_IMPOSSIBLE if plan.is_deterministic else half_a_sample
    extinct = Knot(end.position, end.log_q + log_share, end.log_variance + 1)
    return jax.tree.map(partial(jnp.where, move.is_extinct), extinct, end)


def _with_coverage(
    plan: SusiPlan, axis: Axis, state: SusiState, move: _Move, start: Knot, end: Knot
) -> tuple[SusiState, Array]:
    """With the part of pf between the two knots; and whether the curve now reaches far enough."""
    has_failures = state.levels.threshold <= 0
    is_at_end = move.there >= state.span.end
    if isinstance(axis, ScaleAxis):
        # One more level at scale 1 measures how far the last step was from nested.
        return state, has_failures & is_at_end & (state.here == move.there)
    log_pf, is_covered = covers(plan, axis.nominal, state, start, end)
    state = state._replace(log_pf_so_far=jnp.where(has_failures, log_pf, -jnp.inf))
    return state, has_failures & (is_at_end | is_covered)


def _next_stride(plan: SusiPlan, state: SusiState, old: SubsetState, move: _Move) -> Array:
    """The first guess at the next move: this one, scaled by the wanted fall of log q over its own.

    One level's fall is noisy, so the factor is kept between ⅓ and 2.
    """
    wanted = plan.levels.fall
    fall = jnp.clip(old.log_probability - state.levels.log_probability, 0.1 * wanted, 3 * wanted)
    return (move.there - state.here) * jnp.minimum(wanted / fall, 2)


def _drops(axis: Axis, model: Model) -> bool:
    """Whether skipped samples are left out of each level.

    Along the scale they are not: the share lost in a move then cancels that lost in looking back,
    also where g crashes at one scale and not at the next.
    """
    return model.on_nan == "skip" and isinstance(axis, VariableAxis)


def _surveyed(
    plan: SusiPlan, axis: Axis, model: Model, stream: Array, state: SusiState
) -> SusiState:
    """With the range to cover, and placed at its dangerous end y₁."""
    shape = plan.n_probes, model.dimension
    probes = standard_normal(substream(stream, -2, 1), shape, state.here.dtype)
    span, plain = axis.survey(model, probes)
    ledger = nans.of_plain_samples(plain)
    return state._replace(
        levels=state.levels._replace(nan_ledger=ledger),
        span=span,
        here=span.start,
        before=span.start,
        stride=(span.end - span.start) / _FIRST_STRIDES,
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
    """Choose yᵢ₊₁, and see which samples still fail there. At the range's end, all are kept."""
    span = state.span
    here = state.here
    dtype = here.dtype

    def evaluate(points: Array, coordinate: Array) -> Evaluation:
        placed = axis.placed(points, coordinate, span.sign)
        return recorded(model, uncounted(model).evaluate(placed))

    def look_back() -> Array:
        found = evaluate(population.points[-plan.n_probes :], state.before)
        fails = found.values <= 0
        if _drops(axis, model):
            fails |= found.values == jnp.inf
        return jnp.mean(fails, dtype=dtype)

    has_moved = here - state.before > _FEW_ROUNDINGS * jnp.finfo(dtype).eps * jnp.abs(here)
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
    """The prediction step: version (a) by trials, or (b) from an earlier curve."""
    span = state.span
    levels = plan.levels
    do_nearly_all_fail = state.levels.log_probability > float(np.log(_NEARLY_ALL))
    is_first_drop = (state.here == span.start) & do_nearly_all_fail
    share = jnp.where(is_first_drop, _FIRST_SHARE, jnp.full_like(state.here, np.exp(-levels.fall)))
    guess = state.here + state.stride
    max_trials = jnp.int32(MAX_TRIALS)
    if plan.max_calls is not None:
        spare = plan.max_calls - calls_in_level(plan) - calls_before
        affordable = _FEWEST_TRIALS + spare // plan.n_probes
        max_trials = jnp.minimum(MAX_TRIALS, affordable).astype(jnp.int32)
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
        do_all_nest = move.nested_share > 1 - 0.5 / plan.n_probes
        return state._replace(span=state.span._replace(is_monotone=is_monotone & do_all_nest))
    share = jnp.clip(move.nested_share, 1 / plan.n_probes, 1)
    # Chains that start in the overlap understate what lies outside it, so count that in full.
    variance = jnp.log(share) ** 2 + (1 / share - 1) / plan.n_probes
    return state._replace(
        span=state.span._replace(is_monotone=is_monotone & (share > 0.5)),
        log_correction=state.log_correction - jnp.log(share),
        extra_variance=state.extra_variance + variance,
        # The share is of the move before this one, whose knots are already recorded.
        recording=state.recording.raised(-jnp.log(share), variance),
    )
