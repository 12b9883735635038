"""Where failure lies at each time. The times share the search: each starts from its neighbour.

A step leads to the nearest failure of a linearised cut set, as in system FORM. The slopes are wide
differences, since a proposal needs no more, and those pass over noise and kinks. What one time has
found is carried back to the first, and then forward again.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods.form.diagnosis import MINOR_SHARE
from jaxrel.methods.form.search import default_starts
from jaxrel.methods.form.systems.joint import member_planes, nearest_multipliers
from jaxrel.methods.time_variant.clock import Clock
from jaxrel_kernels.rows import dot, where_rows

_STEP = 0.3  # of the differences, in standard deviations
_LONGEST_STEP = 2.5
_NEAR_ENOUGH = 0.25
_MOST_ITERATIONS = 12
_SAME_POINT = 1.0
_FURTHEST = 12.0
_TOO_FAR = 2.5  # beyond a time's nearest failure, to be carried to the next time
_N_FAR_STARTS = 8
_MOST_OPENING_ROUNDS = 64


class Centres(NamedTuple):
    """The design points of one time, or with a leading axis of all times; nearest first."""

    points: Array  # (slots, dimension)
    cuts: Array  # the number of each one's cut set
    is_found: Array
    is_crowded: Array  # () One that matters found no slot.
    is_blind: Array  # () g was flat or not finite at the origin.


class _Descent(NamedTuple):
    n_steps: Array
    points: Array
    last_steps: Array
    is_active: Array
    is_found: Array
    is_dead: Array  # g had no slope at the start.
    is_refused: Array  # () by the budget


@dataclasses.dataclass(frozen=True)
class Search:
    """`members` (cut sets, members) are columns of a `Found`'s table, with −1 for padding."""

    clock: Clock
    times: Array
    members: np.ndarray
    n_slots: int

    def blank(self) -> Centres:
        shape = len(self.times), self.n_slots
        points = jnp.zeros((*shape, self.clock.dimension))
        no = jnp.zeros(shape, bool)
        return Centres(points, jnp.zeros(shape, jnp.int32), no, no[:, 0], no[:, 0])

    def run(self) -> tuple[Centres, Array]:
        """With whether the budget cut it short."""
        n_times = len(self.times)
        n_cuts = len(self.members)
        # The last time opens, with the origin for each cut set and some far starts.
        n_opening = min(max(n_cuts, _N_FAR_STARTS), _MOST_OPENING_ROUNDS)
        backward = np.arange(n_times)[::-1]
        visits = np.concatenate([np.full(n_opening, n_times - 1), backward[1:], backward[::-1][1:]])
        is_outward = np.arange(len(visits)) < n_opening + n_times - 1
        far = default_starts(2 * _N_FAR_STARTS + 1, self.clock.dimension)[1:]
        Carry = tuple[Array, Centres, Centres, Array]

        def visit(carry: Carry) -> Carry:
            turn, centres, carried, _ = carry
            index = jnp.asarray(visits, jnp.int32)[turn]
            own = jax.tree.map(lambda x: x[index], centres)
            fresh = jnp.stack([jnp.zeros(far.shape[1]), jnp.asarray(far, float)[turn % len(far)]])
            is_new = jnp.asarray(is_outward)[turn]
            repeats = (turn < n_opening) & (turn >= n_cuts)
            # Far starts cost most, so after the opening every fourth time gets one.
            is_fresh = is_new & jnp.stack([~repeats, (turn < n_opening) | (turn % 4 == 0)])
            cuts = jnp.concatenate([carried.cuts, jnp.stack([turn, turn // 2]) % n_cuts])
            ends = self._descended(
                jnp.concatenate([carried.points, fresh]),
                cuts,
                jnp.concatenate([carried.is_found & (turn >= n_opening), is_fresh]),
                self.times[index],
            )
            own = self._merged(own, ends.points, cuts, ends.is_found)
            own = own._replace(is_blind=own.is_blind | ends.is_dead[self.n_slots])
            centres = jax.tree.map(lambda table, row: table.at[index].set(row), centres, own)
            carried = jax.tree.map(lambda a, b: jnp.where(own.is_found[0], a, b), own, carried)
            return turn + 1, centres, carried, ends.is_refused

        blank = self.blank()
        start = jnp.int32(0), blank, jax.tree.map(lambda x: x[0], blank), jnp.bool_(False)
        _, centres, _, is_refused = self.clock.model.while_loop(
            lambda carry: (carry[0] < len(visits)) & ~carry[3], visit, start
        )
        return centres, is_refused

    def _descended(self, points: Array, cuts: Array, is_active: Array, time: Array) -> "_Descent":
        """The active searches from these points, each toward its own cut set."""
        columns = jnp.asarray(self.members, jnp.int32)[cuts]
        axes = jnp.eye(points.shape[1] + 1, points.shape[1], -1)

        def iterate(descent: _Descent) -> _Descent:
            turn, points, last_steps, is_active, is_found, is_dead, _ = descent
            size = jnp.where(turn % 2 == 0, _STEP, -_STEP).astype(points.dtype)
            found = self.clock.evaluate(
                points[:, None] + size * axes[None], time, is_active[:, None]
            )
            table = jnp.take_along_axis(found.table, jnp.maximum(columns, 0)[:, None], axis=2)
            values = table[:, 0]
            gradients = ((table[:, 1:] - values[:, None]) / size).swapaxes(1, 2)
            gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
            directions, slopes, is_idle = member_planes(columns, values, gradients)
            gaps = jnp.where(is_idle, -jnp.inf, values / slopes)
            is_sound = ~jnp.isnan(gaps).any(axis=1) & ~found.is_refused

            betas = gaps + dot(directions, points[:, None])
            multipliers = jax.vmap(nearest_multipliers)(directions, betas, jnp.zeros_like(betas))
            aims = jnp.sum(multipliers[..., None] * directions, axis=1)
            # Where g is flat and fails, the point itself is all that is known.
            steps = where_rows(is_sound & ~is_idle.all(axis=1), aims - points, 0)
            lengths = jnp.linalg.norm(steps, axis=1)
            gains = jnp.where(dot(steps, last_steps) < 0, 0.5, 1).astype(points.dtype)
            moved = points + steps * jnp.minimum(gains, _LONGEST_STEP / lengths)[:, None]
            is_near = jnp.linalg.norm(moved, axis=1) < _FURTHEST
            is_there = is_sound & is_near & (gaps.max(axis=1) < _SAME_POINT)
            return _Descent(
                turn + 1,
                where_rows(is_active, moved, points),
                steps,
                is_active & is_sound & is_near & (lengths > _NEAR_ENOUGH),
                jnp.where(is_active, is_there, is_found),
                is_dead | (is_active & ~is_sound & (turn == 0)),
                found.is_refused,
            )

        no = jnp.zeros_like(is_active)
        start = _Descent(jnp.int32(0), points, 0 * points, is_active, no, no, no[0])
        return self.clock.model.while_loop(
            lambda x: (x.n_steps < _MOST_ITERATIONS) & x.is_active.any(), iterate, start
        )

    def _merged(self, own: Centres, points: Array, cuts: Array, is_found: Array) -> Centres:
        """The nearest distinct points of both."""
        points, cuts, is_found = map(
            jnp.concatenate, zip(own[:3], (points, cuts, is_found), strict=True)
        )
        distances = jnp.where(is_found, jnp.linalg.norm(points, axis=1), jnp.inf)
        order = jnp.argsort(distances)
        points, cuts, distances = points[order], cuts[order], distances[order]
        is_same = jnp.linalg.norm(points[:, None] - points[None], axis=2) < _SAME_POINT
        is_same &= cuts[:, None] == cuts[None]
        is_kept = (distances < distances[0] + _TOO_FAR) & ~jnp.tril(is_same, -1).any(axis=1)
        kept, left = jnp.split(jnp.argsort(~is_kept, stable=True), [self.n_slots])
        matters = distances**2 < distances[0] ** 2 - 2 * math.log(MINOR_SHARE)
        is_crowded = own.is_crowded | jnp.any((is_kept & matters)[left])
        found = where_rows(is_kept[kept], points[kept], 0), cuts[kept], is_kept[kept]
        return Centres(*found, is_crowded, own.is_blind)
