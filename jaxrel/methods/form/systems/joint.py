"""Joint design points: the nearest point at which all members of a cut set fail.

A step leads to the nearest point of the members' linearised failure regions, as that of Hasofer,
Lind, Rackwitz and Fiessler does for one. Aitken's rule damps it where the steps would swing.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods.form.calls import NO_GRADIENTS
from jaxrel.methods.form.differences import steps_for
from jaxrel.methods.form.search import FormPlan
from jaxrel.runtime.model import Model, record, table_where, uncounted
from jaxrel_kernels.rows import dot, where_rows

_LONGEST_STEP = 2.0
_GAINS = (0.02, 1.0)
_N_SWEEPS = 60  # of the dual problem in each step, which goes on from the last step's multipliers
# Members that exclude each other then have a point of least violation, and no probability.
_SOFTNESS = 1e-4
_TOO_FAR = 4.0  # beyond the nearest failure that is known, for a cut set to matter
_FURTHEST = 37.0
_MOST_RETREATS = 6
_NUDGE = 0.01


class Joint(NamedTuple):
    """A row for each search. A member fails where `directions` · u ≥ `betas`."""

    points: Array  # at which the members were linearised
    trials: Array
    directions: Array  # (searches, members, dimension)
    betas: Array
    slopes: Array
    multipliers: Array
    residuals: Array  # from `points` to the nearest point of the linearised cut set
    gains: Array
    n_retreats: Array  # in a row, from points at which g or its gradient is not finite
    has_converged: Array
    is_far: Array
    has_ended: Array
    is_spent: Array


@dataclasses.dataclass(frozen=True)
class JointSearch:
    """`columns` (searches, members) has −1 for padding. `gap_error` is g's noise, as a distance."""

    model: Model
    plan: FormPlan
    columns: np.ndarray
    gap_error: Array

    def blank(self, starts: Array) -> Joint:
        by_member = jnp.zeros(self.columns.shape)
        no = jnp.zeros(len(starts), bool)
        return Joint(
            points=starts,
            trials=starts,
            directions=jnp.zeros((*self.columns.shape, starts.shape[1])),
            betas=by_member,
            slopes=by_member + 1,
            multipliers=by_member,
            residuals=0 * starts,
            gains=jnp.ones(len(starts)),
            n_retreats=jnp.zeros(len(starts), jnp.int32),
            has_converged=no,
            is_far=no,
            has_ended=no,
            is_spent=jnp.bool_(False),
        )

    def finished(self, state: Joint, nearest: Array) -> Joint:
        """`nearest` is the distance of a failure of the system that is already known."""

        def is_affordable(state: Joint) -> Array:
            return self.model.n_calls + self._most_calls(state) <= self.plan.max_calls

        def goes_on(carry: tuple[Array, Joint]) -> Array:
            index, state = carry
            return (
                (index < self.plan.max_iterations) & ~state.has_ended.all() & is_affordable(state)
            )

        def iterate(carry: tuple[Array, Joint]) -> tuple[Array, Joint]:
            return carry[0] + 1, self._iterated(carry[1], nearest)

        _, state = self.model.while_loop(goes_on, iterate, (jnp.int32(0), state))
        return state._replace(is_spent=~state.has_ended.all() & ~is_affordable(state))

    def _most_calls(self, state: Joint) -> Array | int:
        if not self.plan.is_black_box:
            return len(self.columns)
        _, is_central = steps_for(self.gap_error, self.plan.step)
        n_each = 1 + self.model.dimension * jnp.where(is_central, 2.0, 1.0)
        return n_each * jnp.sum(~state.has_ended, dtype=float)

    def _iterated(self, old: Joint, nearest: Array) -> Joint:
        points = old.trials
        values, gradients = self._linearised(points, ~old.has_ended)
        directions, slopes, is_idle = member_planes(self.columns, values, gradients)
        betas = values / slopes + dot(directions, points[:, None])
        is_sound = jnp.all(is_idle | jnp.isfinite(betas), axis=1)
        betas = jnp.where(is_idle, -jnp.inf, betas)

        multipliers = jax.vmap(nearest_multipliers)(directions, betas, old.multipliers)
        aims = jnp.sum(multipliers[..., None] * directions, axis=1)
        residuals = aims - points
        change = old.residuals - residuals
        gains = old.gains * dot(old.residuals, change) / dot(change, change)
        is_swinging = (dot(old.residuals, residuals) < 0) & (gains > 0)
        gains = jnp.clip(jnp.where(is_swinging, gains, 1.5 * old.gains), *_GAINS)
        lengths = jnp.linalg.norm(residuals, axis=1)
        steps = residuals * jnp.minimum(gains, _LONGEST_STEP / lengths)[:, None]

        distances = jnp.linalg.norm(points, axis=1)
        allowed = jnp.maximum(self.plan.tolerance, jnp.minimum(4 * self._angle_error, 0.1))
        has_converged = lengths <= allowed * jnp.maximum(distances, 1)
        gaps = jnp.max(betas - dot(directions, points[:, None]), axis=1)
        has_failed = (is_sound & has_converged & (gaps < 0.1)) | (old.has_converged & ~old.is_far)
        nearest = jnp.minimum(nearest, jnp.min(distances, where=has_failed, initial=jnp.inf))
        reach = jnp.minimum(distances, jnp.linalg.norm(aims, axis=1))
        is_far = reach > jnp.minimum(nearest + _TOO_FAR, _FURTHEST)
        is_far |= has_converged & (gaps >= 0.1)
        moved = Joint(
            points,
            points + jnp.where(has_converged[:, None], 0, steps),
            directions,
            betas,
            slopes,
            multipliers,
            residuals,
            gains,
            0 * old.n_retreats,
            has_converged,
            is_far,
            has_converged | is_far,
            old.is_spent,
        )
        retreated = old._replace(
            trials=(old.points + points) / 2 + _NUDGE,
            n_retreats=old.n_retreats + 1,
            has_ended=old.n_retreats >= _MOST_RETREATS,
        )
        rows = (
            where_rows(old.has_ended, before, where_rows(is_sound, new, back))
            for before, new, back in zip(old[:-1], moved, retreated, strict=False)
        )
        return Joint._make([*rows, old.is_spent])

    @property
    def _angle_error(self) -> Array:
        size, _ = steps_for(self.gap_error, self.plan.step)
        return self.gap_error * self.model.dimension**0.5 / size

    def _linearised(self, points: Array, wanted: Array) -> tuple[Array, Array]:
        """The members' values (searches, members), and their gradients."""
        batched = uncounted(self.model)
        columns = jnp.asarray(np.maximum(self.columns, 0), jnp.int32)
        if not self.plan.is_black_box:
            repeated = jnp.repeat(points, columns.shape[1], axis=0)
            if (slopes := batched.of_column(columns.ravel()).slopes(repeated)) is None:
                raise TypeError(NO_GRADIENTS)
            found, gradients = slopes
            has_nan = found.is_nan.reshape(columns.shape).any(axis=1)
            record(self.model, len(points), has_nan.sum(dtype=jnp.int32))
            return found.values.reshape(columns.shape), gradients.reshape(*columns.shape, -1)

        dimension = points.shape[1]
        size, is_central = steps_for(self.gap_error, self.plan.step)
        axes = jnp.eye(dimension)
        offsets = size * jnp.concatenate([0 * axes[:1], axes, -axes])
        is_needed = (np.arange(len(offsets)) <= dimension) | is_central
        asked = (wanted[:, None] & is_needed[None]).ravel()
        ends = (points[:, None] + offsets[None]).reshape(-1, dimension)
        table = table_where(self.model, ends, asked)
        table = jnp.take_along_axis(
            table.reshape(len(points), len(offsets), -1), columns[:, None], 2
        )
        values, ahead, behind = jnp.split(table, [1, 1 + dimension], axis=1)
        gradients = jnp.where(is_central, (ahead - behind) / 2, ahead - values) / size
        return values[:, 0], gradients.swapaxes(1, 2)


def member_planes(
    columns: Array | np.ndarray, values: Array, gradients: Array
) -> tuple[Array, Array, Array]:
    """For (searches, members): unit directions toward failure, |∇g|, and which members are idle.

    Padding is idle, and so is a member that is flat and fails. Their directions are 0.
    """
    largest = jnp.max(jnp.abs(gradients), axis=2)  # So that squares stay in range.
    slopes = largest * jnp.linalg.norm(gradients / largest[..., None], axis=2)
    is_idle = ((largest == 0) & (values <= 0)) | (columns < 0)
    return jnp.where(is_idle[..., None], 0, -gradients / slopes[..., None]), slopes, is_idle


def nearest_multipliers(directions: Array, betas: Array, start: Array) -> Array:
    """The λ ≥ 0 that maximise λ·β − |Σ λ d|²/2, one at a time (Hildreth)."""
    cosines = jnp.matmul(directions, directions.T, precision="highest")
    cosines += _SOFTNESS * jnp.eye(len(betas))

    def improved(turn: Array, multipliers: Array) -> Array:
        member = turn % len(betas)
        excess = betas[member] - dot(cosines[member], multipliers)
        return multipliers.at[member].set(jnp.maximum(multipliers[member] + excess, 0))

    n_turns = _N_SWEEPS * len(betas) if len(betas) > 1 else 1
    return lax.fori_loop(jnp.int32(0), jnp.int32(n_turns), improved, start)
