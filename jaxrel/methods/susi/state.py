"""What the methods of this folder carry from level to level, and how they end."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.mcmc.level import SubsetState, before_first_level
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.methods.susi.axes import Nominal, Span, log_mass_safer_than
from jaxrel.methods.susi.failures import Reservoir, log_chances_of
from jaxrel.methods.susi.knots import Knot, Recording
from jaxrel.results import conditional
from jaxrel.results.functionals import is_outside
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.status import Status, first_that_applies
from jaxrel.results.subset import is_poorly_mixed, log_variance_of
from jaxrel.results.susi import SusiResult, chain_table
from jaxrel.runtime.model import Model, uncounted

# A run goes on until what it has not covered is at most this share of pf.
_TOLERANCE = 0.01


@dataclasses.dataclass(frozen=True)
class SusiPlan:
    """Everything that shapes the compiled program."""

    levels: LevelPlan
    n_probes: int
    max_calls: int | None
    min_pf: float
    is_deterministic: bool = False  # The variable is the only random input.
    negated: bool = False
    keeps_samples: bool = False

    @property
    def calls_in_chains(self) -> int:
        """Of a level after the first, with those that the kernel makes itself."""
        return self.levels.n_new * (1 + self.levels.kernel.calls_in_proposal)


class SusiState(NamedTuple):
    """None of it is public."""

    is_last: Array
    levels: SubsetState
    recording: Recording
    span: Span
    here: Array  # the axis's coordinate at which the seeds fail
    before: Array  # the one before that
    stride: Array  # the guess at the next move
    log_correction: Array  # of log q, for levels that do not nest
    extra_variance: Array  # likewise
    log_pf_so_far: Array  # a lower bound, from the part of the curve that is known
    ending: Array  # a Status: why it stopped, should that be too early
    samples: Array | None  # if they are kept: the seeds that fail at each row of the recording
    failures: Reservoir | None = None  # for a variable that has a law or a value of its own


def blank_state(plan: SusiPlan, dimension: int, n_components: int) -> SusiState:
    """The state in which nothing has been sampled."""
    zero = jnp.zeros(())
    samples_shape = plan.levels.max_levels + 1, plan.levels.n_seeds, dimension
    return SusiState(
        is_last=jnp.bool_(False),
        levels=before_first_level(plan.levels, dimension, n_components),
        recording=Recording.blank(plan.levels.max_levels),
        span=Span(zero, zero, zero, jnp.bool_(True)),
        here=zero,
        before=zero,
        stride=zero,
        log_correction=zero,
        extra_variance=zero,
        log_pf_so_far=zero - jnp.inf,
        ending=jnp.int32(Status.MAX_LEVELS),
        samples=jnp.full(samples_shape, zero + jnp.nan) if plan.keeps_samples else None,
    )


def with_samples(state: SusiState, row: Array, points: Array) -> SusiState:
    """With the `points` that fail at the end of this row of the recording; NaN for none."""
    assert state.samples is not None
    return state._replace(samples=lax.dynamic_update_index_in_dim(state.samples, points, row, 0))


def with_failures(
    state: SusiState,
    nominal: Nominal,
    stream: Array,
    points: Array,
    critical: Array,
    log_level: Array,
) -> SusiState:
    """With a level's samples, which stop failing at these positions; +inf for those that go on.

    After the last level, those are known to fail up to its end.
    """
    assert state.failures is not None
    end = state.recording.latest.position
    critical = jnp.where(state.is_last & (critical == jnp.inf), end, critical)
    n_used = len(state.failures.points)
    log_chances = log_chances_of(nominal, critical[-n_used:], state.span.sign)
    return state._replace(failures=state.failures.plus(stream, points, log_chances, log_level))


def variance_so_far(levels: SubsetState) -> Array:
    """Of the logarithm of the latest level's probability."""
    return log_variance_of(LevelRecord.unpacked(levels.history), levels.n_levels)


def covers(
    plan: SusiPlan, nominal: Nominal, state: SusiState, start: Knot, end: Knot
) -> tuple[Array, Array]:
    """After a level from `start` to `end`: a lower bound on log pf, and whether that is enough.

    What lies beyond y adds at most P(beyond y) · q(y). Step A2-2 of Blandfort's Algorithm 2 holds
    that below a fixed error, and this holds it below a share of pf.
    """
    sign = state.span.sign
    log_before, log_after = (
        log_mass_safer_than(nominal, sign * k.position, sign) for k in (start, end)
    )
    # q is at least its end value on the whole dangerous side of the end.
    log_dangerous = jnp.log(-jnp.expm1(log_after))
    within = jnp.log(jnp.maximum(jnp.exp(log_before) - jnp.exp(log_after), 0))
    log_pf = jnp.maximum(
        jnp.logaddexp(state.log_pf_so_far, within + end.log_q), log_dangerous + end.log_q
    )
    negligible = log_after + end.log_q <= log_pf + float(np.log(_TOLERANCE))
    return log_pf, negligible & (end.log_q <= float(np.log(plan.min_pf)))


def ended(
    plan: SusiPlan, model: Model, state: SusiState, finished: Array, next_calls: int
) -> SusiState:
    """`state`, stopped if it is `finished` or cannot afford `next_calls`."""
    is_spent = jnp.bool_(False)
    if plan.max_calls is not None:
        is_spent = model.n_calls + next_calls > plan.max_calls
    is_at_limit = state.levels.n_levels >= plan.levels.max_levels
    ending = first_that_applies(
        (finished, Status.OUT_OF_RANGE), (is_spent, Status.MAX_CALLS), (True, Status.MAX_LEVELS)
    )
    return state._replace(is_last=finished | is_spent | is_at_limit, ending=ending)


def status_of(state: SusiState, estimated: Array, is_short: Array) -> Array:
    """`is_short` says that the run stopped before it had covered what it was asked about."""
    history = LevelRecord.unpacked(state.levels.history)
    return first_that_applies(
        (~estimated & (state.ending == Status.OUT_OF_RANGE.value), Status.STALLED),
        (~estimated, state.ending),
        (~state.span.is_monotone, Status.NOT_MONOTONE),
        (is_short, state.ending),
        (is_poorly_mixed(history), Status.POOR_MIXING),
    )


def freedom_of(state: SusiState) -> Array:
    """The degrees of freedom of the variance estimate."""
    return LevelRecord.unpacked(state.levels.history).freedom[state.levels.n_levels - 1]


def log_unseen(plan: SusiPlan, state: SusiState) -> Array:
    """After a level that is all one safe plateau: a 97.5% bound on the share that fails."""
    levels = state.levels
    is_flat = LevelRecord.unpacked(levels.history).nominal_share[levels.n_levels - 1] == 1
    n_independent = min(plan.levels.n_chains, plan.levels.n_seeds)
    log_share = float(np.log1p(-(0.025 ** (1 / n_independent))))
    return jnp.where(is_flat & (levels.threshold > 0), log_share, jnp.zeros_like(state.here))


def curve_result(
    plan: SusiPlan, model: Model, state: SusiState, nominal: Nominal, reached: Array
) -> SusiResult:
    """The curve, and pf for the variable's `nominal` distribution or value."""
    curve = state.recording.as_curve(state.span.sign)
    log_pf, log_inside = (
        conditional.log_pf_for(curve, nominal, x) for x in ("cubic", conditional.INSIDE)
    )
    variance = conditional.log_variance_of(
        lambda c: conditional.log_pf_for(c, nominal, "cubic"), curve
    )
    valid = uncounted(model).has_valid_parameters()
    estimate = jnp.where(reached, log_pf, jnp.nan)
    cov = jnp.sqrt(jnp.expm1(variance))
    return SusiResult(
        log_pf=estimate,
        cov=cov,
        status=status_of(state, ~jnp.isnan(estimate), is_outside(log_pf, log_inside, cov)),
        n_levels=state.levels.n_levels,
        conditional_samples=_physical_samples(model, state, valid),
        _chains=chain_table(LevelRecord.unpacked(state.levels.history)),
        _nan_ledger=state.levels.nan_ledger,
        _curve=curve,
        _log_inside=log_inside,
        _log_bound=jnp.where(valid, log_pf + jnp.where(reached, 0, log_unseen(plan, state)), 0),
        _log_variance=variance,
        _freedom=freedom_of(state),
    )


def _physical_samples(model: Model, state: SusiState, is_valid: Array) -> Any:
    """A row for each value of the result's grid, whose last one repeats."""
    if state.samples is None:
        return None
    rows = jnp.minimum(jnp.arange(len(state.samples), dtype=jnp.int32), state.recording.last)
    points = state.samples[rows].reshape(-1, model.dimension)
    is_known = is_valid & ~jnp.isnan(points[:, 0])

    def by_row(values: Array) -> Array:
        known = jnp.where(is_known.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)
        return known.reshape(len(rows), -1, *values.shape[1:])

    return jax.tree.map(by_row, model.physical(jnp.nan_to_num(points)))
