"""The probability of failure along each of many lines, on which position is standard normal.

Each line keeps a sorted table of knots, at which g is known. In each round it gets one more, in the
cell that leaves the most probability in doubt. That walks outward, closes in on each root, and
looks into dips that may hide two roots. It uses nothing but the public protocol.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.runtime.method import Samples
from jaxrel.runtime.model import Model
from jaxrel_kernels import tails
from jaxrel_kernels.fusion import computed_once

REACH = 12.0  # Beyond this position lies a probability of 2e-33, and float32 ends soon after.
_MOST_KNOTS = 72  # enough for ±7 at the finest spacing, and a few roots
# A step toward a root that is not yet bracketed goes a little past it.
_OVERSHOOT = 0.1
# The shortest such step. It grows with each knot, or a g that only nears 0 would hold the line up.
_SHORTEST_STEP = 0.02
_STEP_GROWTH = 1.5
_LONGEST_STRETCH = 2.5  # of a step, where a line's points move more slowly than its position
_NAN_RESOLUTION = 0.05  # The edge of a region of NaN is found to within this.
# Crashes that strike a fifth of all calls at random strike this many in a row once in 400,000.
_N_ATTEMPTS = 8
_NUDGE = 1e-3

Path = Callable[[Array], Array]
"""One position on each line (n,) -> the points there (n, dimension)."""


class Knots(NamedTuple):
    """Each table is (lines, knots), sorted by position. Unused knots lie at +inf."""

    positions: Array
    values: Array
    slopes: Array  # of g along the line; NaN where there are no gradients
    is_nan: Array
    strides: Array  # of the step to the knot, if g gave no hint where to put it; else 0

    @classmethod
    def none(cls, n_lines: int) -> "Knots":
        unknown = jnp.full((n_lines, _MOST_KNOTS), jnp.nan)
        unused = jnp.full_like(unknown, jnp.inf)
        return cls(
            unused, unknown, unknown, jnp.zeros(unknown.shape, bool), jnp.zeros_like(unknown)
        )

    def beside_cells(self, side: int) -> "Knots":
        """(lines, knots + 1): the knot at the low end of each cell if `side` is −1, or the high."""
        beyond = side * jnp.inf, jnp.nan, jnp.nan, False, 0.0
        return Knots(*(_padded(table, side, end) for table, end in zip(self, beyond, strict=True)))

    def with_knot(self, new: "Knots", where: Array) -> "Knots":
        """With one more, whose tables are (lines,), on the lines `where` that is true."""
        slot = jnp.sum(self.positions < new.positions[:, None], axis=1, dtype=jnp.int32)
        slot = jnp.where(where, slot, _MOST_KNOTS)[:, None]
        slots = jnp.arange(_MOST_KNOTS, dtype=jnp.int32)[None]

        def inserted(table: Array, entry: Array) -> Array:
            moved = jnp.where(slots == slot, entry[:, None], jnp.roll(table, 1, axis=1))
            return jnp.where(slots < slot, table, moved)

        return jax.tree.map(inserted, self, new)


class Cells(NamedTuple):
    """The stretches between a line's knots, the two open ends included: (lines, knots + 1)."""

    low: Array
    high: Array
    low_fails: Array  # At an open end, g keeps the sign that it has at the last knot.
    high_fails: Array
    root: Array  # where the sign changes, if it does
    log_doubt: Array  # the probability that may be on the wrong side of 0
    next_position: Array  # where a knot would do most to settle that
    next_stride: Array
    low_stride: Array  # of the knot at the low end
    nan_share: Array  # 0, ½ or 1

    @property
    def failing_span(self) -> tuple[Array, Array]:
        """The ends of the part that fails. They are equal if none does."""
        start = jnp.where(self.low_fails, self.low, self.root)
        end = jnp.where(self.high_fails, self.high, self.root)
        return start, end

    @property
    def log_failing(self) -> Array:
        """The probability of the part that fails."""
        return _log_mass(*self.failing_span)


class Integrals(NamedTuple):
    """For each line (n,), logs of probabilities along it."""

    log_pf: Array
    log_doubt: Array  # a bound on the error of that, from roots and ends that are not exact
    log_nan: Array  # where g is NaN
    log_recovery: Array  # beyond the places where g turns safe again
    log_thin: Array  # in the failing stretches that a walk might have stepped over
    log_thin_by_walk: Array  # the same, as the walk's knots alone would estimate it


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """The search for the roots on a batch of lines.

    Attributes:
        is_scanned: (n,) whether to walk the whole line. On the others, the search ends at one root
            with failure beyond it, unless g heads for 0 again.
        spacing: of the knots on that walk, as a distance in standard normal space.
        tolerance: the doubt that may be left in a cell, over the larger of the line's own
            probability and exp(`log_scale`).
        lowest: the position below which there is nothing to look at.
    """

    model: Model
    path: Path
    is_scanned: Array
    spacing: Array
    tolerance: float
    log_scale: Array
    max_calls: float
    lowest: float = -REACH

    def knots_from(self, first_positions: Array) -> tuple[Knots, Array]:
        """The finished tables, and whether the budget ran out before they were."""
        n_lines = len(first_positions)
        Round = tuple[Knots, Array, Array, Array, Array]

        def goes_on(carry: Round) -> Array:
            _, _, _, is_open, _ = carry
            return is_open.any() & (self.model.n_calls + n_lines <= self.max_calls)

        def add_knots(carry: Round) -> Round:
            knots, positions, strides, is_open, n_crashes = carry
            new = self._knots_at(positions + _NUDGE * n_crashes.astype(float), strides, is_open)
            # A crash that is to be skipped says nothing, unless points beside it crash too.
            is_retried = new.is_nan & (self.model.on_nan == "skip") & (n_crashes + 1 < _N_ATTEMPTS)
            knots = knots.with_knot(new, is_open & ~is_retried)
            following, following_strides, is_wanted = self._next_positions(knots)
            return (
                knots,
                jnp.where(is_retried, positions, following),
                jnp.where(is_retried, strides, following_strides),
                is_open & (is_retried | is_wanted),
                jnp.where(is_retried, n_crashes + 1, 0),
            )

        start = (
            Knots.none(n_lines),
            first_positions,
            jnp.where(self.is_scanned, self.spacing, 0),
            jnp.ones(n_lines, bool),
            jnp.zeros(n_lines, jnp.int32),
        )
        knots, _, _, is_open, _ = self.model.while_loop(goes_on, add_knots, start)
        return knots, is_open.any()

    def _knots_at(self, positions: Array, strides: Array, where: Array) -> Knots:
        points, tangents = jax.jvp(self.path, (positions,), (jnp.ones_like(positions),))
        if (with_gradients := self.model.gradients(points, where)) is None:
            found = self.model.evaluate(points, where)
            slopes = jnp.full_like(positions, jnp.nan)
        else:
            found, gradients = with_gradients
            slopes = jnp.sum(gradients * tangents, axis=1)
        return Knots(positions, found.values, slopes, found.is_nan, strides)

    def _next_positions(self, knots: Knots) -> tuple[Array, Array, Array]:
        """For each line, with its stride, and whether the line needs it and has room for it."""
        cells = self.cells_of(knots)
        worst = jnp.argmax(cells.log_doubt, axis=1, keepdims=True)
        log_doubt, position, stride = (
            jnp.take_along_axis(table, worst, axis=1)[:, 0]
            for table in (cells.log_doubt, cells.next_position, cells.next_stride)
        )
        log_own = _rough_log_mass(*cells.failing_span).max(axis=1)
        is_needed = log_doubt > math.log(self.tolerance) + jnp.maximum(log_own, self.log_scale)
        is_wanted = is_needed & (knots.positions[:, -1] == jnp.inf)
        return jnp.where(is_wanted, position, 0), stride, is_wanted

    def cells_of(self, knots: Knots) -> Cells:
        """What the knots say of each cell, and where to look next in it."""
        left = knots.beside_cells(-1)
        right = knots.beside_cells(1)
        low = left.positions
        high = right.positions
        is_first = low == -jnp.inf
        is_last = (high == jnp.inf) & (low < jnp.inf)
        low_fails = jnp.where(is_first, right.values, left.values) <= 0
        high_fails = jnp.where(is_last, left.values, right.values) <= 0

        # Newton's step from each end of the cell; without gradients, the secant of the cell beyond.
        chord = (right.values - left.values) / (high - low)
        left_slope = _usable_or(left.slopes, _padded(chord, -1, jnp.nan)[:, :-1])
        right_slope = _usable_or(right.slopes, _padded(chord, 1, jnp.nan)[:, 1:])
        from_left = low - left.values / left_slope
        from_right = high - right.values / right_slope

        crosses = low_fails != high_fails
        newton = jnp.where(jnp.abs(left.values) < jnp.abs(right.values), from_left, from_right)
        root, error, refined = _bracketed_root(low, high, low - left.values / chord, newton)
        # A convex g can dip through 0 only between the zeros of the two tangents.
        may_dip = (low < from_left) & (from_left < from_right) & (from_right < high)
        has_nan_edge = (left.is_nan != right.is_nan) & (high - low > _NAN_RESOLUTION)
        has_nan_edge &= self.model.on_nan in ("warn", "skip")

        has_failure = jnp.any(knots.values <= 0, axis=1, keepdims=True)
        has_safety = jnp.any(knots.values > 0, axis=1, keepdims=True)
        is_scanned = self.is_scanned[:, None]
        goes_up = is_last & (low < REACH) & (is_scanned | ~has_failure | (from_left > low))
        goes_down = (high > self.lowest) & (is_scanned | ~has_safety | (from_right < high))
        longest_up, longest_down, shortest = self._step_limits(knots)
        step_up = _step_toward(from_left - low, shortest, longest_up)
        step_down = _step_toward(high - from_right, shortest, longest_down)
        blind_up = jnp.where(is_last & (step_up == longest_up), step_up, 0)
        blind_down = jnp.where(is_first & (step_down == longest_down), step_down, 0)

        # (which cells, the stretch in doubt, the next position), the first that applies
        nowhere = jnp.zeros_like(low)
        cases = [
            (goes_up, low, high, jnp.minimum(low + step_up, REACH)),
            (is_first & goes_down, low, high, jnp.maximum(high - step_down, self.lowest)),
            (is_first | (high == jnp.inf), nowhere, nowhere, nowhere),
            (crosses, jnp.maximum(root - error, low), jnp.minimum(root + error, high), refined),
            (may_dip, from_left, from_right, (from_left + from_right) / 2),
            (has_nan_edge, low, high, (low + high) / 2),
        ]
        start = end = position = nowhere
        for applies, own_start, own_end, own_position in reversed(cases):
            start = jnp.where(applies, own_start, start)
            end = jnp.where(applies, own_end, end)
            position = jnp.where(applies, own_position, position)

        low_is_nan = jnp.where(is_first, right.is_nan, left.is_nan)
        high_is_nan = jnp.where(is_last, left.is_nan, right.is_nan)
        return Cells(
            low=low,
            high=high,
            low_fails=low_fails,
            high_fails=high_fails,
            root=jnp.where(crosses, root, 0),
            log_doubt=computed_once(lambda: _rough_log_mass(start, end)),
            next_position=position,
            next_stride=blind_up + blind_down,
            low_stride=left.strides,
            nan_share=(low_is_nan.astype(float) + high_is_nan.astype(float)) / 2,
        )

    def _step_limits(self, knots: Knots) -> tuple[Array, Array, Array]:
        """Each (n, 1): the longest step upward and downward, and the shortest."""

        def longest_from(position: Array) -> Array:
            _, tangents = jax.jvp(self.path, (position,), (jnp.ones_like(position),))
            speed = jnp.linalg.norm(tangents, axis=1, keepdims=True)
            return self.spacing * jnp.minimum(1 / speed, _LONGEST_STRETCH)

        is_used = knots.positions < jnp.inf
        last = jnp.max(knots.positions, axis=1, where=is_used, initial=-REACH)
        first = jnp.minimum(knots.positions[:, 0], REACH)
        n_knots = jnp.sum(is_used, axis=1, keepdims=True, dtype=float)
        return (
            longest_from(last),
            longest_from(first),
            _SHORTEST_STEP * _STEP_GROWTH ** (n_knots - 1),
        )

    def integrals(self, cells: Cells) -> Integrals:
        """The sums over each line's cells."""
        log_failing = cells.log_failing
        recovers = cells.low_fails & ~cells.high_fails
        begins = cells.high_fails & ~cells.low_fails
        # A stretch of width w holds a knot of a walk with chance w / stride. So the strides of the
        # knots within it add up to w on average, counting the stretches that were never seen.
        walked = jnp.cumsum(cells.low_stride, axis=1)
        width = cells.root - jax.lax.cummax(jnp.where(begins, cells.root, -jnp.inf), axis=1)
        strides = walked - jax.lax.cummax(jnp.where(begins, walked, 0), axis=1)
        is_thin = recovers & (width < _LONGEST_STRETCH * self.spacing)
        log_density = jnp.where(is_thin, tails.log_density(cells.root - width / 2), -jnp.inf)
        total = partial(jax.nn.logsumexp, axis=1)
        return Integrals(
            log_pf=jnp.minimum(total(log_failing), 0),
            log_doubt=total(cells.log_doubt),
            log_nan=total(_log_mass(cells.low, cells.high) + jnp.log(cells.nan_share)),
            log_recovery=total(jnp.where(recovers, tails.log_cdf(-jnp.abs(cells.root)), -jnp.inf)),
            log_thin=total(log_density + jnp.log(jnp.clip(width, 0, REACH))),
            log_thin_by_walk=total(log_density + jnp.log(jnp.maximum(strides, 0))),
        )

    def failure_samples(self, key: Array, cells: Cells) -> Array:
        """(n, dimension): on each line that fails, a draw from its failing part."""
        cell_key, place_key = jax.random.split(key)
        chosen = jax.random.categorical(cell_key, cells.log_failing, axis=1)[:, None]
        start, end = (jnp.take_along_axis(x, chosen, axis=1)[:, 0] for x in cells.failing_span)
        # By inversion, in the tail where the stretch's probability does not cancel.
        side = jnp.where(start + end > 0, -1, 1).astype(float)
        log_before = tails.log_cdf(jnp.minimum(side * start, side * end))
        share = jax.random.uniform(place_key, start.shape, start.dtype, 0.001, 0.999)
        log_cdf = jnp.logaddexp(log_before, jnp.log(share) + _log_mass(start, end))
        return self.path(jnp.where(start < end, side * tails.from_log_cdf(log_cdf), 0))

    def nearest_to_failure(self, knots: Knots) -> Samples:
        """Each line's knot of least |g|."""
        size = jnp.nan_to_num(jnp.abs(knots.values), nan=jnp.inf)
        nearest = jnp.argmin(size, axis=1, keepdims=True)
        positions, values = (jnp.take_along_axis(x, nearest, axis=1)[:, 0] for x in knots[:2])
        return Samples(self.path(jnp.minimum(positions, REACH)), values)


def _bracketed_root(
    low: Array, high: Array, false_position: Array, newton: Array
) -> tuple[Array, Array, Array]:
    """The root in a cell, a bound on its error, and where to evaluate g next.

    The two estimates agree if g is nearly straight. At a jump they do not, so it is bisected.
    """
    error = jnp.abs(newton - false_position)
    is_smooth = (low <= newton) & (newton <= high) & (error < (high - low) / 4)
    middle = (low + high) / 2
    root = jnp.where(is_smooth, newton, middle)
    is_new = (low < root) & (root < high)
    return root, jnp.where(is_smooth, error, (high - low) / 2), jnp.where(is_new, root, middle)


def _step_toward(to_root: Array, shortest: Array, longest: Array) -> Array:
    """Outward, where g = 0 is predicted so far ahead. The distance is negative or NaN if not."""
    past_root = jnp.where(to_root >= 0, (1 + _OVERSHOOT) * to_root + shortest, jnp.inf)
    return jnp.minimum(past_root, longest)


def _usable_or(slopes: Array, secants: Array) -> Array:
    return jnp.where(jnp.isfinite(slopes), slopes, secants)


def _padded(table: Array, side: int, value: float) -> Array:
    """With one more column: before the first if `side` is −1, or after the last."""
    return jnp.pad(table, ((0, 0), (int(side < 0), int(side > 0))), constant_values=value)


def _log_mass(start: Array, end: Array) -> Array:
    """log(Φ(end) − Φ(start)). Rounding may make the difference of a tiny stretch negative."""
    log_mass = tails.log_mass(start, end)
    return jnp.where((start < end) & ~jnp.isnan(log_mass), log_mass, -jnp.inf)


def _rough_log_mass(start: Array, end: Array) -> Array:
    """The same to within a factor of about 2, at a tenth of the cost."""
    nearest = jnp.abs(jnp.clip(0, start, end))
    width = jnp.minimum(end - start, 1.25 / jnp.maximum(nearest, 0.5))  # as by Mills's ratio
    return jnp.where(start < end, jnp.log(width) + tails.log_density(nearest), -jnp.inf)
