"""The prediction step: how far to move the variable so that about p0 of the samples still fail.

It is version (a) of that step in Algorithm 2 of Blandfort, "Subset Simulation and Interpolation".
A bracketed search on a few of the level's own samples finds a step that keeps some of them
failing. The step is then trimmed to end just past the point where one chosen sample stops failing.
Like an exclusive threshold in subset simulation, that leaves the realised share unbiased.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.runtime.model import Model
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moves import Evaluation, Population
from jaxrel_kernels.selection import kth_smallest, positions_of_true

EvaluateAt = Callable[[Array, Array], Evaluation]
"""(points, coordinate) -> g there, with the calls recorded."""

MAX_TRIALS = 16  # Each costs a call for every probe. Secants need few, unless g is flat or jumps.
MAX_TRIMS = 6  # Each costs one call. Secants that have not settled by then are given up.
_MAX_GROWTH = 4  # of the step from one trial to the next, since a secant on a flat g points far off
_TRIM_TOLERANCE = 1e-3  # of the step, so that hardly another sample stops failing within it


class _Bracket(NamedTuple):
    near: Array  # enough probes fail here
    near_values: Array
    far: Array  # too few fail here; infinite until such a place is known
    far_quantile: Array
    trial: Array
    accepted: Array
    n_trials: Array


def predict(
    model: Model,
    evaluate: EvaluateAt,
    population: Population,
    n_probes: int,
    *,
    here: Array,
    end: Array,
    guess: Array,
    share: Array,
    max_trials: Array,
    whole: bool,
) -> Array:
    """The coordinate at which `share` of the `population`, which all fails `here`, still fails.

    With `max_trials` of 0 it is the `guess`.
    """
    rank = jnp.clip(jnp.round(share * n_probes).astype(jnp.int32), 2, n_probes - 2)
    probes = population.at(_probe_rows(population.values, n_probes, rank, share))
    fewest = rank - jnp.minimum(rank, n_probes - rank) // 2
    most = rank + jnp.minimum(rank, (n_probes - rank) // 2)

    def legal(coordinate: Array, beyond: Array) -> Array:
        smallest = beyond + 1 if whole else jnp.nextafter(beyond, jnp.inf)
        return jnp.minimum(
            jnp.maximum(jnp.round(coordinate) if whole else coordinate, smallest), end
        )

    def try_once(bracket: _Bracket) -> _Bracket:
        found = evaluate(probes.points, bracket.trial)
        trial = bracket.trial
        n_failing = jnp.sum(found.values <= 0, dtype=jnp.int32)
        before, quantile = jnp.sort(jnp.stack([bracket.near_values, found.values]))[:, rank - 1]
        too_far = n_failing < fewest
        near = jnp.where(too_far, bracket.near, trial)
        near_quantile = jnp.where(too_far, before, quantile)
        far = jnp.where(too_far, trial, bracket.far)
        far_quantile = jnp.where(too_far, quantile, bracket.far_quantile)

        # Secants on the quantile of g, held back where g is flat, infinite or very curved.
        margin = jnp.where(bracket.n_trials % 3 == 2, jnp.full_like(trial, 0.3), 0.05)
        inward = jnp.nan_to_num(near_quantile / (near_quantile - far_quantile), nan=0.5)
        between = near + (far - near) * jnp.clip(inward, margin, 1 - margin)
        outward = quantile / (before - quantile)
        growth = jnp.where(outward > 0, jnp.minimum(outward, _MAX_GROWTH), _MAX_GROWTH)
        following = legal(
            jnp.where(jnp.isfinite(far), between, trial + (trial - bracket.near) * growth), near
        )
        if whole:
            following = jnp.where(far - near > 1, jnp.minimum(following, far - 1), following)
        return _Bracket(
            near=near,
            near_values=jnp.where(too_far, bracket.near_values, found.values),
            far=far,
            far_quantile=far_quantile,
            trial=following,
            accepted=~too_far & ((n_failing <= most) | (trial >= end)),
            n_trials=bracket.n_trials + 1,
        )

    def goes_on(bracket: _Bracket) -> Array:
        return ~bracket.accepted & (bracket.n_trials < max_trials) & (bracket.trial < bracket.far)

    unknown = jnp.full_like(here, jnp.inf)
    start = _Bracket(
        near=here,
        near_values=probes.values,
        far=unknown,
        far_quantile=unknown,
        trial=legal(guess, here),
        accepted=jnp.bool_(False),
        n_trials=jnp.int32(0),
    )
    bracket = model.while_loop(goes_on, try_once, start)
    # Failures were seen at `near`. Only if the smallest step loses them all is that not the answer.
    there = jnp.where(
        bracket.n_trials == 0,
        bracket.trial,
        jnp.where(bracket.near > here, bracket.near, bracket.far),
    )
    if whole:
        return there

    # The probe that is the `rank`-th to go on failing, by secants, marks the end of the step.
    reach = jnp.nan_to_num(probes.values / (probes.values - bracket.near_values))
    pivot = jnp.argsort(jnp.where(bracket.near_values > probes.values, -reach, -jnp.inf))[rank - 1]
    return _just_past_root(
        model,
        lambda coordinate: evaluate(probes.points[pivot][None], coordinate),
        (here, probes.values[pivot]),
        (there, bracket.near_values[pivot]),
        limit=jnp.minimum(end, bracket.far),
        when=bracket.accepted & (there < end),
    )


def _probe_rows(values: Array, n_probes: int, rank: Array, share: Array) -> Array:
    """Rows spread over the level, with the sample at g's `share` quantile as the `rank`-th.

    Where moving the variable keeps the samples' order, that sample then decides the step exactly.
    """
    quantile = kth_smallest(
        values, jnp.maximum(jnp.round(share * len(values)).astype(jnp.int32), 1)
    )
    below = values < quantile
    tied = values == quantile
    n_below, n_tied = sums(below, tied)
    slots = jnp.arange(n_probes, dtype=jnp.int32)

    def spread_over(group: Array, size: Array, places: Array, n_places: Array) -> Array:
        fractions = (
            jnp.clip(places, 0, n_places - 1).astype(values.dtype) + 0.5
        ) / n_places.astype(values.dtype)
        return positions_of_true(group, (fractions * size.astype(values.dtype)).astype(jnp.int32))

    lower = spread_over(below, n_below, slots, rank - 1)
    upper = spread_over(~below, len(values) - n_below, slots - rank, n_probes - rank)
    rows = jnp.where(
        slots < rank - 1, lower, jnp.where(slots < rank, jnp.argmax(tied).astype(jnp.int32), upper)
    )
    # On a plateau of g the order says nothing.
    return jnp.where(
        (n_below < rank) | (4 * n_tied > len(values)), slots * (len(values) // n_probes), rows
    )


def _just_past_root(
    model: Model,
    evaluate: Callable[[Array], Evaluation],
    here: tuple[Array, Array],
    there: tuple[Array, Array],
    *,
    limit: Array,
    when: Array,
) -> Array:
    """Secants for one sample, from two (coordinate, g). If they do not settle, `there` stands."""
    step = there[0] - here[0]
    tolerance = _TRIM_TOLERANCE * step
    Secant = tuple[tuple[Array, Array], tuple[Array, Array], Array]

    def root_of(secant: Secant) -> tuple[Array, Array, Array]:
        (first, first_value), (second, second_value), *_ = secant
        root = second - second_value * (second - first) / (second_value - first_value)
        furthest = jnp.minimum(here[0] + 3 * step, limit)
        is_sane = (root > here[0] + step / 4) & (root + tolerance < furthest)
        return root, is_sane, jnp.abs(root - second) <= tolerance

    def goes_on(secant: Secant) -> Array:
        _, is_sane, is_settled = root_of(secant)
        return when & is_sane & ~is_settled & (secant[2] < MAX_TRIMS)

    def refine(secant: Secant) -> Secant:
        root, _, _ = root_of(secant)
        found = evaluate(root)
        return secant[1], (root, found.values[0]), secant[2] + 1

    secant = model.while_loop(goes_on, refine, (here, there, jnp.int32(0)))
    root, is_sane, is_settled = root_of(secant)
    return jnp.where(when & is_sane & is_settled, root + tolerance, there[0])
