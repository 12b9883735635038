"""What may be wrong with FORM's answer, and the likeliest cause."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.inputs.copulas import Coupling
from jaxrel.methods.form.calls import Caller, Tally
from jaxrel.methods.form.curvature import log_factor_errors
from jaxrel.methods.form.design_points import margins
from jaxrel.methods.form.hidden_steps import hidden_change
from jaxrel.methods.form.nans import crashes_cluster_at, nan_lies_within
from jaxrel.methods.form.place import Place
from jaxrel.methods.form.search import DesignPointSearch, SearchState
from jaxrel.results.status import Status, first_that_applies

# Shares of pf: one that is negligible, the most for hidden steps, and the most for noise.
MINOR_SHARE = 0.01
_LARGEST_HIDDEN_CHANGE = 0.05
_LARGEST_NOISE_ERROR = 0.1
# The errors are figured as if all noise entered every difference. That overstates a rounded input,
# the more so for a short step, which only a user gives.
_LARGEST_ERROR_OF_GIVEN_STEP = 0.3
_FURTHEST_FAILURE = 7.0  # Without a design point, NaNs are weighed against one this far out.
_SAME_AIM = 0.5  # A search that has not converged knows its design point only roughly.


class Answer(NamedTuple):
    """The design points, nearest first, and their probability."""

    place: Place
    is_found: Array
    shares: Array
    curvatures: Array
    is_sharp: Array
    origin_fails: Array

    @property
    def is_major(self) -> Array:
        """Whether each is a design point whose share of pf is not known to be negligible."""
        return self.is_found & ~(self.shares < MINOR_SHARE)


def diagnose(
    caller: Caller,
    search: DesignPointSearch,
    state: SearchState,
    answer: Answer,
    coupling: Coupling | None,
) -> tuple[Array, Tally]:
    """The status, and the tally after the calls that the checks made."""
    model = caller.model
    nearest_beyond = jnp.where(answer.origin_fails, state.nearest[0], state.nearest[1])
    nearest = answer.place.of_search(jnp.int32(0))
    has_failed = ~answer.is_found.any() | (nearest_beyond < abs(nearest.betas) - margins(nearest))
    radius = _radius_that_matters(answer, nearest_beyond)
    change, has_cluster, tally = _checks_of_points(caller, state.tally, answer, coupling)
    has_nan = jnp.bool_(False)
    if model.warns_of_nan:
        has_nan, tally = nan_lies_within(caller, tally, radius)

    ends = state.place
    is_unfinished = ~search.has_converged(state)
    is_elsewhere = _aims_elsewhere(ends, answer) & (ends.distances < radius)
    is_missed = is_unfinished & (has_failed | is_elsewhere)
    lacks_curvature = jnp.any(answer.is_major & jnp.isnan(answer.curvatures).any(axis=1))
    # A norm has no gradient at the origin, which is no cause while other searches have one.
    is_telling = (ends.distances > 0) | (len(ends.points) == 1)
    lacks_gradient = jnp.any(is_missed & state.lacks_gradient & is_telling)
    lacks_gradient |= lacks_curvature & (not caller.is_black_box)
    is_blocked = jnp.any(is_missed & (state.n_crashes >= 2))
    is_blocked |= has_cluster | (lacks_curvature & model.skips_nan & caller.is_black_box)

    is_noisy: Array | bool = False
    if caller.is_black_box:
        is_on_surface = (jnp.abs(ends.values) <= 5 * ends.noises) & (ends.distances < radius)
        matters = is_on_surface | (has_failed & (nearest_beyond < jnp.inf))
        is_noisy = _is_too_noisy(ends, matters, answer, search.plan.step)
        is_noisy |= jnp.any(is_on_surface & is_unfinished & is_elsewhere & (ends.noises > 0))

    status = first_that_applies(
        (has_nan & has_failed, Status.MODEL_NAN),
        (tally.is_spent, Status.MAX_CALLS),
        (has_nan, Status.MODEL_NAN),
        (is_blocked, Status.NAN_NEAR_FAILURE),
        (lacks_gradient, Status.NAN_GRADIENT),
        (change > _LARGEST_HIDDEN_CHANGE, Status.HIDDEN_STEPS),
        (is_noisy, Status.NOISY_MODEL),
        (has_failed, Status.NO_DESIGN_POINT),
        (jnp.any(answer.is_major & answer.is_sharp), Status.SHARP_CURVATURE),
    )
    return status, tally


def _radius_that_matters(answer: Answer, nearest_beyond: Array) -> Array:
    """A half-space that is further from the origin has a negligible share of the probability."""
    guess = jnp.minimum(nearest_beyond, _FURTHEST_FAILURE)
    beta = jnp.where(answer.is_found.any(), answer.place.betas[0], guess)
    # Φ(−r)/Φ(−β) is below exp((β² − r²)/2).
    return jnp.sqrt(beta**2 - 2 * math.log(MINOR_SHARE))


def _is_too_noisy(ends: Place, matters: Array, answer: Answer, step: float | None) -> Array:
    """At a design point, or at one of the searches' ends that `matters`."""
    limit = _LARGEST_NOISE_ERROR if step is None else _LARGEST_ERROR_OF_GIVEN_STEP
    errors = answer.place.log_pf_errors
    if answer.curvatures.size:
        errors += log_factor_errors(answer.place, step)
    is_defeated = matters & (ends.log_pf_errors > limit)
    return jnp.any(answer.is_major & (errors > limit)) | is_defeated.any()


def _aims_elsewhere(ends: Place, answer: Answer) -> Array:
    """Whether each search was heading for a design point that was not found."""
    apart = jnp.linalg.norm(ends.aims[:, None] - answer.place.aims[None], axis=2)
    return jnp.isfinite(ends.betas) & ~jnp.any(answer.is_found[None] & (apart < _SAME_AIM), axis=1)


def _checks_of_points(
    caller: Caller, tally: Tally, answer: Answer, coupling: Coupling | None
) -> tuple[Array, Array, Tally]:
    """The share of pf that hidden steps change, and whether crashes cluster at a design point."""
    Carry = tuple[Array, Array, Tally]

    def checked(index: Array, carry: Carry) -> Carry:
        total, has_cluster, tally = carry
        place = answer.place.of_search(index)
        change, tally = hidden_change(caller, tally, place, coupling, index == 0)
        if caller.model.skips_nan:
            clusters, tally = crashes_cluster_at(caller, tally, place.points)
            has_cluster |= clusters & answer.is_major[index]
        return total + jnp.nan_to_num(answer.shares[index] * change), has_cluster, tally

    n_points = jnp.where(tally.is_spent, 0, answer.is_found.sum())
    return lax.fori_loop(0, n_points, checked, (jnp.zeros(()), jnp.bool_(False), tally))
