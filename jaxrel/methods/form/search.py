"""The search for the points of g = 0 that are nearest the origin, from several starts at once.

A step is that of Hasofer, Lind, Rackwitz and Fiessler, with its part along the limit state scaled
by Barzilai and Borwein's estimate of the curvature. It is shortened until an augmented Lagrangian
falls. Only the direction of g's gradient and the distance g/|∇g| are used, so units do not matter.

A black box's noise is measured at the origin, and again where the searches end. Where it is not
what a search assumed, that search goes on with other finite differences.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods.form.calls import Caller, Tally
from jaxrel.methods.form.differences import gradients_at, steps_for
from jaxrel.methods.form.lines import oblique
from jaxrel.methods.form.noise import noise_near
from jaxrel.methods.form.place import Place
from jaxrel.results.form import FormResult
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model, record_all, uncounted
from jaxrel_kernels.rows import dot, where_rows

_LONGEST_STEP = 2.0  # in standard deviations, beyond which a linearisation says little
_SHORTEST_FRACTION = 1e-3  # of a full step. A search that must shorten it further is stuck.
_PENALTY = 4.0  # on the squared gap in the merit, so that leaving the limit state does not pay
# The gain is 1/(1 + βκ), which has no bound where the limit state bends like a sphere.
_LARGEST_GAIN = 30.0
# A rise of the merit this small, relative to |u|², may be rounding or a finite difference's error.
_SLACK = 1e-5
# A search that can make no step has found the point if it is within this many tolerances.
_NEAR_ENOUGH = 30
# How many standard errors of the noise count as converged, and as near enough.
_CONVERGED_ERRORS = 1.5
_NEAR_ENOUGH_ERRORS = 4.0
_SETTLING = 4.0  # by which each step there is shorter than the last
_NUDGE = 0.01  # by which a start is moved after a crash
_MOST_NUDGES = 4  # So many crashes in a row are no chance, and end the search.
_MOST_REVIEWS = 4  # of the noise, whose measures might otherwise disagree for ever
_SAME_NOISE = 3.0  # Two measures of one noise may differ by this factor.
_TOO_FAR = 3.0  # beyond the nearest design point, for the noise at a search's end to matter


@dataclasses.dataclass(frozen=True)
class FormPlan:
    """Everything that shapes the compiled program."""

    formula: str | None  # of SORM
    max_iterations: int
    tolerance: float
    is_black_box: bool
    step: float | None  # of a black box's finite differences; None to choose it from the noise
    max_calls: float


class SearchState(NamedTuple):
    """The searches move in step."""

    is_last: Array
    place: Place
    gains: Array  # on the step along the limit state
    fractions: Array  # of the full step, to try next
    is_fresh: Array  # g is yet to be evaluated at the search's point.
    has_ended: Array
    n_crashes: Array  # among the latest trials, in a row
    lacks_gradient: Array  # At the latest trial g was finite, and JAX's gradient was not.
    origin_value: Array  # NaN while it is unknown
    nearest: Array  # (2,) the least distances at which g was seen to be safe, and to fail
    n_reviews: Array  # of the noise
    tally: Tally


class DesignPointSearch(Method[SearchState, FormResult]):
    """A step is one iteration of all the searches."""

    unit: ClassVar[str] = "iteration"

    plan: FormPlan
    starts: Array | np.ndarray  # (n, dimension), of which the first is the origin

    def caller(self, model: Model) -> Caller:
        """The model with this search's budget."""
        return Caller(uncounted(model), self.plan.max_calls, self.plan.is_black_box)

    def has_converged(self, state: SearchState) -> Array:
        """For each start."""
        is_there = state.place.is_within(self.plan.tolerance, _CONVERGED_ERRORS)
        return ~state.is_fresh & (is_there | (state.has_ended & self._is_near_enough(state.place)))

    def _is_near_enough(self, place: Place) -> Array:
        return place.is_within(_NEAR_ENOUGH * self.plan.tolerance, _NEAR_ENOUGH_ERRORS)

    def init(self, model: Model) -> SearchState:
        points = jnp.asarray(self.starts, float)
        ones = jnp.ones(len(points))
        return SearchState(
            is_last=jnp.bool_(False),
            place=Place(points, jnp.nan * ones, ones, jnp.zeros_like(points), 0 * ones, ones),
            gains=ones,
            fractions=ones,
            is_fresh=ones > 0,
            has_ended=ones < 0,
            n_crashes=jnp.zeros(len(points), jnp.int32),
            lacks_gradient=ones < 0,
            origin_value=jnp.full((), jnp.nan),
            nearest=jnp.full(2, jnp.inf),
            n_reviews=jnp.int32(0),
            tally=Tally.zero(points.shape[1]),
        )

    def step(
        self, model: Model, key: Array, index: Array, state: SearchState
    ) -> tuple[SearchState, Samples]:
        caller = self.caller(model)
        calls_before = state.tally.calls
        state, samples = self._iterated(caller, state)
        is_last = index + 1 >= self.plan.max_iterations
        if caller.is_black_box:
            state = self._with_noise_reviewed(caller, state, is_last)
        else:
            goes_on = ~state.has_ended.all() & ~is_last
            is_spent = goes_on & ~caller.affords(state.tally, len(self.starts))
            state = state._replace(tally=state.tally.spent_if(is_spent))
        record_all(model, state.tally.calls.since(calls_before))
        is_last |= state.has_ended.all() | state.tally.is_spent
        return state._replace(is_last=is_last), samples

    def is_done(self, model: Model, state: SearchState) -> Array:
        return state.is_last

    def _iterated(self, caller: Caller, state: SearchState) -> tuple[SearchState, Samples]:
        old = state.place
        is_active = ~state.has_ended
        steps, fractions = _next_steps(state)
        trials = old.points + steps
        if caller.is_black_box:
            values, tally = caller.values(state.tally, trials, is_active)
        else:
            values, gradients, tally = caller.with_gradients(state.tally, trials)
        has_crashed = caller.is_skipped(values)
        is_better = state.is_fresh | _lowers_merit(old, steps, fractions, values)
        is_taken = is_active & is_better & ~has_crashed

        if caller.is_black_box:  # Its gradients cost d calls, so only where the step is taken.
            sizes, is_central = steps_for(old.gap_errors, self.plan.step)
            wanted = is_taken & jnp.isfinite(values)
            gradients, tally = gradients_at(
                caller, tally, trials, values, wanted, sizes, is_central
            )
            spans = jnp.where(is_central, 2 * sizes, sizes)
            lacks_gradient = state.lacks_gradient
        else:
            spans = old.spans
            lacks_gradient = jnp.isfinite(values) & ~jnp.isfinite(gradients).all(axis=1)
        new = Place.of(trials, values, gradients, old.noises, spans)
        moves = is_taken & (state.is_fresh | jnp.isfinite(new.gaps))
        place = old.replaced_where(moves, new)

        is_fresh = state.is_fresh & ~moves
        fractions = _next_fractions(state, place, moves)
        n_crashes = jnp.where(has_crashed, state.n_crashes + 1, 0)
        is_there = place.is_within(self.plan.tolerance, _CONVERGED_ERRORS)
        is_stuck = ~jnp.isfinite(place.gaps) | (fractions < _SHORTEST_FRACTION)
        ends = jnp.where(is_fresh, n_crashes > _MOST_NUDGES, is_there | is_stuck)

        known = jnp.where(has_crashed, jnp.nan, values)
        sides = jnp.stack([known > 0, known <= 0])
        nearest = jnp.min(jnp.where(sides, new.distances[None], jnp.inf), axis=1)
        is_origin = jnp.isnan(state.origin_value) & state.is_fresh[0]
        state = state._replace(
            place=place,
            gains=jnp.where(moves & ~state.is_fresh, _gains(state, new, steps), state.gains),
            fractions=fractions,
            is_fresh=is_fresh,
            has_ended=state.has_ended | (ends & ~tally.is_spent),
            n_crashes=jnp.where(is_active, n_crashes, state.n_crashes),
            lacks_gradient=jnp.where(is_active, lacks_gradient, state.lacks_gradient),
            origin_value=jnp.where(is_origin, known[0], state.origin_value),
            nearest=jnp.minimum(state.nearest, nearest),
            tally=tally,
        )
        return state, Samples(trials, values)

    def _with_noise_reviewed(
        self, caller: Caller, state: SearchState, is_last: Array
    ) -> SearchState:
        """At first the origin speaks for all searches, and at their end each distinct point."""
        place = state.place
        is_final = state.has_ended.all() | is_last
        is_first = (state.n_reviews == 0) & ~state.is_fresh[0]
        searches = jnp.arange(len(place.points))
        speakers = jnp.where(is_final, place.coincide().argmax(axis=1), 0)
        nearest = jnp.min(place.distances, where=self.has_converged(state), initial=jnp.inf)
        is_usable = jnp.isfinite(place.values) & (place.distances < nearest + _TOO_FAR)
        wanted = jnp.isin(searches, speakers) & is_usable

        def reviewed() -> SearchState:
            noises, slopes, tally = noise_near(caller, state.tally, place, wanted)
            noises = jnp.where(wanted[speakers] & ~tally.is_spent, noises[speakers], place.noises)
            low = jnp.minimum(noises, place.noises)
            is_other = jnp.maximum(noises, place.noises) > _SAME_NOISE * low
            may_go_on = (state.n_reviews + 1 < _MOST_REVIEWS) & ~is_last & (self.plan.step is None)
            resumes = is_other & may_go_on
            # Fine differences of a noisy g lead anywhere, so such a search begins again.
            begins = resumes & (place.noises == 0)
            return state._replace(
                place=place._replace(
                    points=where_rows(begins, jnp.asarray(self.starts, float), place.points),
                    slopes=jnp.where(begins, slopes[speakers], place.slopes),
                    noises=noises,
                ),
                gains=jnp.where(resumes, 1, state.gains),
                fractions=jnp.where(resumes, 1, state.fractions),
                is_fresh=state.is_fresh | resumes,
                has_ended=state.has_ended & ~resumes,
                n_reviews=state.n_reviews + 1,
                tally=tally,
            )

        return lax.cond((is_first | is_final) & ~state.tally.is_spent, reviewed, lambda: state)

    def describe(self, state: SearchState) -> str:
        return f"{state.has_ended.sum()} searches ended"

    def is_small(self) -> bool:
        return True

    def sample_counts(self) -> tuple[int, int]:
        return len(self.starts), len(self.starts)

    def drawn(self, model: Model, state: SearchState) -> None:
        return None  # It has its own check for steps in g.


def default_starts(n_starts: int, dimension: int) -> np.ndarray:
    """The origin, and then opposite pairs of points in directions far from each other."""
    candidates = np.random.default_rng(0).standard_normal((20 * n_starts, dimension))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    starts = [np.zeros(dimension)]
    closeness = np.zeros(len(candidates))
    radius = max(4.0, 1.5 * dimension**0.5)
    while len(starts) < n_starts:
        direction = candidates[closeness.argmin()]
        closeness = np.maximum(closeness, np.abs(candidates @ direction))
        # On a line there is one direction only, so there the pairs differ in distance.
        point = direction * radius / (1 + len(starts) // 2 * (dimension == 1) / 2)
        starts += [point, -point]
    return np.array(starts[:n_starts])


def _next_steps(state: SearchState) -> tuple[Array, Array]:
    """Each search's step, and the fraction that this is of its full step.

    With the unit normal n, the full step is −(g/|∇g|)·n − gain · (u − (u·n) n). At a gain of 1 it
    leads to the design point of the linearised g, which is the HL-RF step.
    """
    place = state.place
    full = -place.gaps[:, None] * place.normals - state.gains[:, None] * place.sideways
    fractions = state.fractions * jnp.minimum(_LONGEST_STEP / jnp.linalg.norm(full, axis=1), 1)
    nudge = _NUDGE * jnp.asarray(oblique(full.shape[1]), float)
    nudges = state.n_crashes.astype(float)[:, None] * nudge[None]
    steps = where_rows(state.is_fresh, nudges, fractions[:, None] * full)
    return where_rows(~state.has_ended, steps, 0), fractions


def _next_fractions(state: SearchState, place: Place, moves: Array) -> Array:
    """Backtracking: a third after a refused step, and four times as much after a taken one."""
    fractions = jnp.where(moves, jnp.minimum(4 * state.fractions, 1), state.fractions / 3)
    # Noise may keep a search wandering about its point, so there its steps die away.
    is_settling = place.is_within(0.0, _NEAR_ENOUGH_ERRORS) & moves & ~state.is_fresh
    return jnp.where(is_settling, state.fractions / _SETTLING, fractions)


def _lowers_merit(old: Place, steps: Array, fractions: Array, values: Array) -> Array:
    """The merit is |u|²/2 + β·d + c·d²/2, where d = g/|∇g| has the old point's slope."""
    gaps = values / old.slopes
    change = (
        dot(steps, old.points + steps / 2)
        + old.betas * (gaps - old.gaps)
        + _PENALTY / 2 * (gaps**2 - old.gaps**2)
    )
    noise = 3 * old.gap_errors * (1 + old.distances)
    return change <= (_SLACK * (1 + old.distances**2) + noise) * fractions


def _gains(state: SearchState, new: Place, steps: Array) -> Array:
    """From the turn of the normal over a step, if enough of that was along the limit state."""
    along = steps - dot(steps, new.normals)[:, None] * new.normals
    square = dot(along, along)
    bend = dot(along, steps + new.betas[:, None] * (new.normals - state.place.normals))
    gains = jnp.where(bend > 0, jnp.maximum(square / bend, 1e-3), 2 * state.gains)
    is_above_noise = square >= (2 * new.betas * new.angle_errors) ** 2
    is_informative = (square > 0.1 * dot(steps, steps)) & is_above_noise
    return jnp.where(is_informative, jnp.minimum(gains, _LARGEST_GAIN), state.gains)
