"""The search for the points of g = 0 that are nearest the origin, from several starts at once.

A step is that of Hasofer, Lind, Rackwitz and Fiessler, with its part along the limit state scaled
by Barzilai and Borwein's estimate of the curvature. It is shortened until an augmented Lagrangian
falls. Only the direction of g's gradient and the distance g/|∇g| are used, so units do not matter.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods.sampler import Sampler, Samples
from jaxrel.model.batched import Model
from jaxrel.results.form import FormResult
from jaxrel_kernels.counting import Count
from jaxrel_kernels.moves import Evaluation

_LONGEST_STEP, _SHORTEST_FRACTION, _PENALTY = 2.0, 1e-3, 4.0
# A rise of the merit this small, relative to |u|², may be rounding or a finite difference's error.
_SLACK = 1e-5
# A search that can make no step has found the point if it is within this many tolerances.
_NEAR_ENOUGH = 30


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that shapes the compiled program."""

    formula: str | None  # of SORM
    max_iterations: int
    tolerance: float
    step: float | None  # of finite differences; None for automatic ones
    max_calls: float


class Place(NamedTuple):
    """What is known at each search's current point."""

    points: Array  # (starts, dimension)
    values: Array
    slopes: Array  # |∇g|
    normals: Array  # ∇g / |∇g|

    @property
    def gaps(self) -> Array:
        """The linearised distance to the limit state."""
        return self.values / self.slopes

    @property
    def betas(self) -> Array:
        """The signed distance from the origin to the linearised limit state."""
        return self.gaps - _dot(self.points, self.normals)

    @property
    def sideways(self) -> Array:
        """The part of each point that is not along its normal."""
        return self.points - _dot(self.points, self.normals)[:, None] * self.normals

    @property
    def errors(self) -> Array:
        distance = jnp.maximum(jnp.linalg.norm(self.points, axis=1), 1)
        return jnp.maximum(jnp.abs(self.gaps), jnp.linalg.norm(self.sideways, axis=1) / distance)


class SearchState(NamedTuple):
    """The searches move in step."""

    n_steps: Array
    done: Array
    place: Place
    gains: Array  # on the step along the limit state
    fractions: Array  # of the full step, to try next
    has_ended: Array
    origin_fails: Array
    nearest: Array  # the least distance at which g's sign was seen to differ from the origin's
    calls: Count
    nans: Count


class Search(Sampler[SearchState, FormResult]):
    """Its extra leaves are the starts (n, dimension), of which the first is the origin."""

    _UNIT = "iteration"
    _plan: Plan

    def has_converged(self, state: SearchState) -> Array:
        """For each start."""
        allowed = self._plan.tolerance * jnp.where(state.has_ended, _NEAR_ENOUGH, 1).astype(float)
        return state.place.errors <= allowed

    def is_spent(self, state: SearchState) -> Array:
        """Whether another iteration might exceed `max_calls`."""
        calls = calls_in_iteration(self._plan, *self._extras.shape)
        return state.calls.as_float() + calls > self._plan.max_calls

    def _blank(self) -> tuple[SearchState, None]:
        points, ones = jnp.asarray(self._extras, float), jnp.ones(len(self._extras))
        return SearchState(
            n_steps=jnp.int32(0),
            done=jnp.bool_(False),
            place=Place(points, 0 * ones, ones, jnp.zeros_like(points)),
            gains=ones,
            fractions=0 * ones,
            has_ended=ones < 0,
            origin_fails=jnp.bool_(False),
            nearest=jnp.full((), jnp.inf),
            calls=Count.zero(),
            nans=Count.zero(),
        ), None

    def _step(
        self, model: Model, stream: Array, index: Array, state: SearchState, storage: None
    ) -> tuple[SearchState, Samples]:
        plan, old, is_first = self._plan, state.place, index == 0
        steps = -old.gaps[:, None] * old.normals - state.gains[:, None] * old.sideways
        fractions = state.fractions * jnp.minimum(_LONGEST_STEP / jnp.linalg.norm(steps, axis=1), 1)
        # A search that has ended asks for its own point again, which costs a black box nothing.
        steps = jnp.where((state.has_ended | is_first)[:, None], 0, fractions[:, None] * steps)
        trials = old.points + steps
        found, gradients = (
            _with_slopes(model, trials) if plan.step is None else (model.evaluate(trials), None)
        )

        gaps = found.values / old.slopes
        change = (
            _dot(steps, old.points + steps / 2)
            + old.betas * (gaps - old.gaps)
            + _PENALTY / 2 * (gaps**2 - old.gaps**2)
        )
        improves = change <= _SLACK * (1 + _dot(old.points, old.points)) * fractions
        moves = is_first | (improves & ~state.has_ended)
        points, values = (
            jnp.where(moves[:, None], trials, old.points),
            jnp.where(moves, found.values, old.values),
        )
        evaluations = [found]
        if plan.step is not None:
            gradients, nearby = _differences(model, points, values, plan.step)
            evaluations.append(nearby)
        assert gradients is not None
        new = _place(points, values, gradients)
        moves = is_first | (moves & jnp.isfinite(new.gaps))
        place = jax.tree.map(
            lambda a, b: jnp.where(moves.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
        )

        along = steps - _dot(steps, new.normals)[:, None] * new.normals
        bend = _dot(along, steps + new.betas[:, None] * (new.normals - old.normals))
        gains = jnp.where(bend > 0, jnp.clip(_dot(along, along) / bend, 1e-3, 30), 2 * state.gains)
        is_informative = moves & (_dot(along, along) > 0.1 * _dot(steps, steps))
        fractions = jnp.where(
            moves, jnp.where(is_first, 1, jnp.minimum(4 * state.fractions, 1)), state.fractions / 3
        )
        has_ended = state.has_ended | ~(place.errors > plan.tolerance) | ~jnp.isfinite(place.gaps)
        has_ended |= fractions < _SHORTEST_FRACTION

        origin_fails = jnp.where(is_first, found.values[0] <= 0, state.origin_fails)
        differs = (found.values <= 0) != origin_fails
        n_free, n_nan = (
            sum(jnp.sum(getattr(e, name), dtype=jnp.int32) for e in evaluations)
            for name in ("was_free", "is_nan")
        )
        state = SearchState(
            n_steps=index + 1,
            done=has_ended.all() | (index + 1 >= plan.max_iterations),
            place=place,
            gains=jnp.where(is_informative, jnp.minimum(gains, 30), state.gains),
            fractions=fractions,
            has_ended=has_ended,
            origin_fails=origin_fails,
            nearest=jnp.min(jnp.linalg.norm(trials, axis=1), where=differs, initial=state.nearest),
            calls=state.calls.plus(calls_in_iteration(plan, *trials.shape) - n_free),
            nans=state.nans.plus(n_nan),
        )
        return state._replace(done=state.done | self.is_spent(state)), Samples(trials, found.values)

    def _sample_counts(self) -> tuple[int, int]:
        return len(self._extras), len(self._extras)

    def _describe(self, state: SearchState) -> tuple[int, int | None, str]:
        n_steps, n_ended = int(state.n_steps), int(state.has_ended.sum())
        return n_steps, n_steps if state.done else None, f"{n_ended} searches ended"


def calls_in_iteration(plan: Plan, n_starts: int, dimension: int) -> int:
    """At most."""
    return n_starts * (1 if plan.step is None else 1 + dimension)


def default_starts(n_starts: int, dimension: int) -> np.ndarray:
    """The origin, and then opposite pairs of points in directions far from each other."""
    candidates = np.random.default_rng(0).standard_normal((20 * n_starts, dimension))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    starts, closeness = [np.zeros(dimension)], np.zeros(len(candidates))
    radius = max(4.0, 1.5 * dimension**0.5)
    while len(starts) < n_starts:
        direction = candidates[closeness.argmin()]
        closeness = np.maximum(closeness, np.abs(candidates @ direction))
        # On a line there is one direction only, so there the pairs differ in distance.
        point = direction * radius / (1 + len(starts) // 2 * (dimension == 1) / 2)
        starts += [point, -point]
    return np.array(starts[:n_starts])


def _with_slopes(model: Model, points: Array) -> tuple[Evaluation, Array]:
    if (found := model.slopes(points)) is None:
        raise TypeError(
            "JAX cannot differentiate g. For finite differences, pass rel.BlackBox(g) to the "
            "Problem."
        )
    return found


def _differences(
    model: Model, points: Array, values: Array, step: float
) -> tuple[Array, Evaluation]:
    shifted = points[:, None] + step * jnp.eye(model.dimension)[None]
    found = model.evaluate(shifted.reshape(-1, model.dimension))
    return (found.values.reshape(points.shape) - values[:, None]) / step, found


def _place(points: Array, values: Array, gradients: Array) -> Place:
    largest = jnp.max(jnp.abs(gradients), axis=1)  # So that squares stay in range.
    slopes = largest * jnp.linalg.norm(gradients / largest[:, None], axis=1)
    return Place(points, values, slopes, gradients / slopes[:, None])


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, axis=1)
