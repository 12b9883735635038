"""Line sampling: pf as the mean, over parallel lines, of the probability along each."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.methods.form.form_and_sorm import form_within
from jaxrel.methods.form.search import DesignPointSearch
from jaxrel.methods.line_tally import FIRST_SPACING, LineBudget, LineTally
from jaxrel.methods.lines import REACH, Integrals, LineSearch
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.form import FormResult
from jaxrel.results.method_result import MethodResult
from jaxrel.results.result import Result
from jaxrel.runtime.loop import run_to_end
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel_kernels import tails

_MOST_LINES = 20_000
# This share of the lines is spread more widely, to meet failure that lies off to the side.
_WIDE_SHARE = 0.25
# One line in so many is walked from end to end, in the first batch and in later ones.
_FIRST_SCANNED = 3
_LATER_SCANNED = 20
_MOST_RECOVERY = 1e-3  # the share of pf at which second crossings make every line be walked
# Batches do not count until one turns the direction by less than this many radians over β.
_SETTLED = 0.3
_MOST_WARM_UPS = 12
_SCORE_RANGE = 4.0  # about the median, so that lines that never fail have a finite say
# Known failures within this distance of the central line are as well covered as they can be.
_NEAR_AXIS = 1.0
_NEGLIGIBLE = 0.01  # a share of pf


class LineSamplingResult(MethodResult):
    """The result of `line_sampling`, which is a mean over lines.

    Attributes:
        n_lines: The number of lines behind the estimate.
        direction: The lines' last direction, as a unit vector in standard normal space.
        failure_samples: Points that fail, in the form that g receives, with a leading axis.
    """

    n_lines: Array
    _failure_correlation: ClassVar[float] = 1.0
    direction: Array


@register
def line_sampling(
    key: Array,
    problem: Problem,
    *,
    start: Result | None = None,
    direction: ArrayLike | None = None,
    n_starts: int | None = None,
    n_samples: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    batch_size: int = 40,
    progress: bool | None = None,
) -> LineSamplingResult:
    """Estimate pf by line sampling, which is precise in few calls for one smooth failure region.

    It works in any dimension. It finds the roots of g on parallel lines that point toward failure.
    With U = V + C·α, where V is standard normal across the direction α and C along it, pf = E[P(g(V
    + C·α) ≤ 0 | V)]. A line with one root c adds Φ(−c).

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        start: A result of `form` or `sorm`, or one with `failure_samples`. It gives the first
            direction, and the failures that the lines must not miss. By default `form` is run.
        direction: A first direction of your own in standard normal space, of shape (dimension,).
        n_starts: The number of searches that this `form` makes. They also look for other failure
            regions. With 0, `form` is not run.
        n_samples: The number of lines. With `target_cov` it is the most, by default 20,000 for a
            `target_cov` of 0.05.
        target_cov: Stop when `cov`, the coefficient of variation of the estimate, is at most this.
            It is 0.05 unless `n_samples` is given.
        max_calls: The most calls of g. A value with its gradient counts as one call.
        batch_size: The lines that are searched side by side, between updates of the direction.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> problem = rel.problems.get("truss").problem
        >>> print(f"{rel.line_sampling(jax.random.key(0), problem).beta:.1f}")
        3.0
    """
    problem = checked_problem(problem)
    budget = LineBudget.checked(
        problem.dimension, n_samples, target_cov, max_calls, batch_size, _MOST_LINES
    )
    if n_starts is not None:
        n_starts = checks.whole_number("n_starts", n_starts, 0)
    if start is not None and n_starts:
        raise TypeError("Give start or n_starts, not both: with a start, form is not run.")
    wants_form = start is None and n_starts != 0
    method = LineSampling(
        budget=budget,
        form=form_within(problem, budget.max_calls / 2, n_starts) if wants_form else None,
        known=None if start is None else _failures_of(start, problem),
        direction=None if direction is None else _checked_direction(direction, problem.dimension),
    )
    return run(key, method, problem, progress=progress)


class KnownFailures(NamedTuple):
    """Design points or failure samples, in standard normal space."""

    points: Array
    shares: Array  # of pf; 0 for a row that holds nothing
    toward: Array  # a vector that points to failure; 0 if there is none

    @classmethod
    def of_design_points(cls, result: FormResult) -> KnownFailures:
        points = jnp.nan_to_num(jnp.asarray(result.normal_points, float))
        shares = jnp.nan_to_num(jnp.asarray(result.shares, float))
        # If the origin fails, the design point lies on the way to safety.
        side = jnp.nan_to_num(jnp.sign(jnp.asarray(result.betas[0], float)))
        return cls(points, jnp.where(side > 0, shares, 0), side * points[0])


class LineState(NamedTuple):
    """What passes from one batch of lines to the next. Each batch's lines are set by the last's."""

    direction: Array
    tilt: Array  # the last batch's
    n_reversals: Array  # of the tilt, before batches counted
    beta: Array  # the typical line's reliability index, and so where to look for a root first
    has_seen_failure: Array
    is_counting: Array
    scans_all: Array
    spacing: Array
    tally: LineTally
    known: KnownFailures
    is_spent: Array


class LineSampling(Method[LineState, LineSamplingResult]):
    """A step is a batch of lines. Its direction is fixed before it is drawn, so it is unbiased."""

    unit: ClassVar[str] = "batch"

    budget: LineBudget
    form: DesignPointSearch | None
    known: KnownFailures | None
    direction: Array | np.ndarray | None

    def init(self, model: Model) -> LineState:
        origin = jnp.zeros(model.dimension)
        known = self.known or KnownFailures(origin[None], jnp.zeros(1), origin)
        if self.form is not None and (model.has_gradients or self.form.plan.is_black_box):
            design, _ = run_to_end(jax.random.key(0), self.form, model)  # It draws nothing.
            known = KnownFailures.of_design_points(design)
        known = jax.tree.map(partial(jnp.asarray, dtype=float), known)
        toward = known.toward if self.direction is None else jnp.asarray(self.direction, float)
        # With nothing to go by, any direction will do for a start that no input lies across.
        direction = _unit(jnp.where(toward.any(), toward, 1))
        return LineState(
            direction=direction,
            tilt=origin,
            n_reversals=jnp.zeros(()),
            beta=jnp.linalg.norm(known.toward),
            has_seen_failure=jnp.bool_(False),
            is_counting=jnp.bool_(False),
            scans_all=jnp.bool_(False),
            spacing=jnp.asarray(FIRST_SPACING),
            tally=LineTally.empty(model, self.budget.batch_size),
            known=known,
            is_spent=jnp.bool_(False),
        )

    def step(
        self, model: Model, key: Array, index: Array, state: LineState
    ) -> tuple[LineState, Samples]:
        line_key, offset_key, failure_key, tally_key = jax.random.split(key, 4)
        size = self.budget.batch_size
        feet = self._feet(line_key, state)
        log_weights = self._log_weights(state, feet)
        interval = jnp.where(index == 0, _FIRST_SCANNED, _LATER_SCANNED).astype(jnp.int32)
        is_scanned = (jnp.arange(size, dtype=jnp.int32) + index) % interval == 0
        is_scanned |= state.scans_all | ((index > 0) & ~state.has_seen_failure)
        search = LineSearch(
            model,
            lambda positions: feet + positions[:, None] * state.direction[None],
            is_scanned=is_scanned,
            spacing=state.spacing,
            tolerance=self.budget.root_tolerance,
            # While the direction is being found, each line's root matters however far out it is.
            log_scale=jnp.where(state.is_counting, self._log_scale(state) - log_weights, -jnp.inf),
            max_calls=self.budget.calls_for_roots(model),
        )
        # With knots at random places, a thin failure region is met by some of the walks.
        offsets = state.spacing * (jax.random.uniform(offset_key, (size,)) - 0.5)
        knots, is_spent = search.knots_from(state.beta + jnp.where(is_scanned, offsets, 0))

        def with_batch() -> LineState:
            cells = search.cells_of(knots)
            along = search.integrals(cells)
            weighted = Integrals(*(log_weights + each for each in along))
            failures = search.failure_samples(failure_key, cells)
            log_terms = self._log_terms(state, log_weights, weighted.log_pf)
            tally = state.tally.plus(model, tally_key, log_terms, weighted, failures)
            return self._updated(model, index, state, tally, feet, log_weights, along.log_pf)

        state = model.cond(is_spent, lambda: state._replace(is_spent=is_spent), with_batch)
        return state, search.nearest_to_failure(knots)

    def _updated(
        self,
        model: Model,
        index: Array,
        state: LineState,
        tally: LineTally,
        feet: Array,
        log_weights: Array,
        log_pfs: Array,
    ) -> LineState:
        """The direction, and the way of searching, for the next batch."""
        betas = -tails.from_log_cdf(log_pfs)
        is_failing = log_pfs > -jnp.inf
        typical = jnp.nanmedian(jnp.where(is_failing, jnp.clip(betas, -REACH, REACH), jnp.nan))
        typical = jnp.where(is_failing.any(), typical, state.beta)
        betas = jnp.clip(betas, typical - _SCORE_RANGE, typical + _SCORE_RANGE)
        tilt = _tilt(feet, jnp.exp(log_weights), betas)
        # At a corner the tilts overshoot, so each reversal shortens the steps (Kesten's rule).
        is_reversed = ~state.is_counting & (jnp.sum(tilt * state.tilt) < 0)
        n_reversals = state.n_reversals + is_reversed.astype(float)
        n_batches = jnp.where(state.is_counting, tally.n_lines / len(feet), 0)
        turn = tilt / (1 + n_reversals + n_batches)
        direction = _unit(state.direction + turn)
        is_settled = jnp.linalg.norm(turn) * jnp.maximum(jnp.abs(typical), 1) < _SETTLED
        is_counting = (
            state.is_counting | (is_settled & is_failing.any()) | (index >= _MOST_WARM_UPS)
        )

        # Lines that were searched with too little care may have missed something, so begin anew.
        recovers = tally.share_of_pf(tally.log_sums.log_recovery) > _MOST_RECOVERY
        spacing = tally.finer_spacing(state.spacing)
        restarts = ~state.is_counting | (recovers & ~state.scans_all) | (spacing < state.spacing)
        cosine = jnp.sum(direction * state.direction)
        beta = jnp.where(state.is_counting, state.beta, typical * cosine)
        has_seen_failure = state.has_seen_failure | is_failing.any()
        log_control = jnp.where(is_failing.mean(dtype=float) > 0.5, tails.log_cdf(-beta), -jnp.inf)
        empty = LineTally.empty(model, len(feet))._replace(
            log_offset=log_control + math.log(self._largest_weight - 1)
        )
        return state._replace(
            direction=direction,
            tilt=tilt,
            n_reversals=n_reversals,
            beta=beta,
            has_seen_failure=has_seen_failure,
            is_counting=is_counting,
            scans_all=state.scans_all | recovers,
            spacing=spacing,
            tally=jax.tree.map(partial(jnp.where, restarts), empty, tally),
        )

    def is_done(self, model: Model, state: LineState) -> Array:
        return state.is_spent | state.tally.is_enough(self.budget, self._is_heavy(state))

    def result(self, model: Model, state: LineState) -> LineSamplingResult:
        tally = state.tally
        return LineSamplingResult(
            **tally.result_fields(model, self.budget, self._is_heavy(state), state.is_spent),
            n_lines=tally.n_lines.astype(jnp.int32),
            direction=state.direction,
        )

    def is_small(self) -> bool:
        return self.budget.is_small

    def describe(self, state: LineState) -> str:
        return f"{int(state.tally.n_lines):,} lines, cov {float(state.tally.cov):.2g}"

    @property
    def _n_wide(self) -> int:
        return max(round(_WIDE_SHARE * self.budget.batch_size), 1)

    @property
    def _largest_weight(self) -> float:
        return self.budget.batch_size / (self.budget.batch_size - self._n_wide)

    def _feet(self, key: Array, state: LineState) -> Array:
        """(n, dimension): where each line meets the plane across the direction."""
        size = self.budget.batch_size
        points = jax.random.normal(key, (size, len(state.direction)))
        scales = jnp.where(jnp.arange(size) < self._n_wide, jnp.sqrt(_wide_variance(state)), 1)
        return scales[:, None] * _across(state.direction, points)

    def _log_weights(self, state: LineState, feet: Array) -> Array:
        """The standard normal density over that of the mixture which `_feet` draws from."""
        variance = _wide_variance(state)
        n_across = feet.shape[1] - 1
        squares = jnp.sum(feet**2, axis=1)
        log_ratio = (squares * (1 - 1 / variance) - n_across * jnp.log(variance)) / 2
        share = self._n_wide / self.budget.batch_size
        return -jnp.logaddexp(math.log1p(-share), math.log(share) + log_ratio)

    def _log_terms(self, state: LineState, log_weights: Array, log_weighted: Array) -> Array:
        """w·p + c·(wₘₐₓ − w), where c is the typical line's p, and the offset is c·(wₘₐₓ − 1).

        The weights w have mean 1, so this control leaves the mean alone. It takes out the scatter
        that they would add where all lines are alike.
        """
        log_control = state.tally.log_offset - math.log(self._largest_weight - 1)
        slack = jnp.maximum(self._largest_weight - jnp.exp(log_weights), 0)
        return jnp.logaddexp(log_weighted, log_control + jnp.log(slack))

    def _log_scale(self, state: LineState) -> Array:
        """log pf as far as it is known."""
        log_control = state.tally.log_offset - math.log(self._largest_weight - 1)
        return jnp.where(state.tally.n_lines > 0, state.tally.log_pf, log_control)

    def _is_heavy(self, state: LineState) -> Array:
        """Also if known failures lie on lines of which one more would move pf by its error."""
        tally = state.tally
        points = state.known.points
        feet = _across(state.direction, points)
        log_pfs = tails.log_cdf(-jnp.abs(jnp.sum(points * state.direction[None], axis=1)))
        ratios = jnp.exp(log_pfs - tally.log_pf)
        moves = jnp.exp(self._log_weights(state, feet)) * (ratios - 1) / tally.n_lines
        tolerated = jnp.maximum(tally.cov, _NEGLIGIBLE)
        is_unseen = (moves > tolerated) & (jnp.linalg.norm(feet, axis=1) > _NEAR_AXIS)
        return tally.is_heavy | (jnp.sum(state.known.shares, where=is_unseen) > tolerated)


def _wide_variance(state: LineState) -> Array:
    """With this, a wide line lies about as far out as failure at β to the side would."""
    return 1 + 2 * state.beta**2 / max(len(state.direction) - 1, 1)


def _tilt(feet: Array, weights: Array, betas: Array) -> Array:
    """What to add to the direction. For a plane with normal α + b, a line's β is β₀ − b·v.

    The regression of β on v is mostly noise where the lines are few for the dimension, so it is
    shrunk as James and Stein do.
    """
    weights /= weights.sum()
    terms = (weights * (jnp.sum(weights * betas) - betas))[:, None] * feet
    slope = terms.sum(axis=0)
    signal = jnp.sum(slope**2)
    noise = jnp.sum(terms**2)
    return jnp.where(signal > noise, 1 - noise / signal, 0) * slope


def _across(direction: Array, points: Array) -> Array:
    return points - jnp.sum(points * direction[None], axis=1, keepdims=True) * direction[None]


def _unit(vector: Array) -> Array:
    vector /= jnp.max(jnp.abs(vector))  # So that its squares stay in range.
    return vector / jnp.linalg.norm(vector)


def _failures_of(start: Any, problem: Problem) -> KnownFailures:
    """Check the `start` option."""
    samples = getattr(start, "failure_samples", None)
    is_usable = isinstance(start, FormResult) or (isinstance(start, Result) and samples is not None)
    if not is_usable or start.log_pf.ndim:
        raise TypeError(
            "start must be one result of form or sorm, or one with failure_samples; "
            f"got {type(start).__name__}."
        )
    mismatch = "start must come from a problem with the same random inputs."
    if isinstance(start, FormResult):
        known = KnownFailures.of_design_points(start)
    else:
        try:
            points = jnp.clip(jax.vmap(problem.to_normal)(samples), -REACH, REACH)
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(mismatch) from error
        is_found = ~jnp.isnan(points).any(axis=1)
        shares = is_found.astype(float) / jnp.maximum(is_found.sum(dtype=float), 1)
        points = jnp.nan_to_num(points)
        known = KnownFailures(points, shares, jnp.sum(shares[:, None] * points, axis=0))
    if known.points.shape[1] != problem.dimension:
        raise ValueError(mismatch)
    if not checks.is_traced(start) and np.isnan(start.log_pf):
        raise ValueError("start holds no failure and no design point. Leave it out.")
    return jax.lax.stop_gradient(known)


def _checked_direction(direction: ArrayLike, dimension: int) -> Array | np.ndarray:
    rule = f"direction must be {dimension} finite numbers in standard normal space, not all 0"
    vector: Array | np.ndarray
    if checks.is_traced(direction):
        vector = jnp.asarray(direction, float)
    else:
        try:
            vector = np.asarray(direction, np.float64)
        except (TypeError, ValueError):
            raise TypeError(f"{rule}; got {direction!r}.") from None
        if not (np.isfinite(vector).all() and vector.any()):
            raise ValueError(f"{rule}; got {direction!r}.")
    if vector.shape != (dimension,):
        raise ValueError(f"{rule}; got shape {vector.shape}.")
    return vector
