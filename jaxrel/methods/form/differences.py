"""A black box's gradients, by finite differences whose step suits its noise."""

import jax.numpy as jnp
from jax import Array

from jaxrel.methods.form.calls import Caller, Tally

FINE_STEP = 1e-4
"""Of forward differences where g shows no noise, in standard deviations."""

_SHORTEST_STEP = 10 * FINE_STEP  # The fine step has already proved too short for this g.
_LONGEST_STEP = 1.0  # A longer difference is no longer the slope at its point.
# g's third derivative over its slope. Input maps with a CoV of 40% have about this much.
_THIRD_DERIVATIVE = 0.15
# What to try in turn while g is not finite, in steps. A 0 leaves a one-sided difference.
_FORWARD_TRIES = (1.0, -1.0, 2.0, -2.0, 3.0)
_CENTRAL_TRIES = (1.0, 0.9, 0.8, 0.7, 0.0)


def steps_for(gap_errors: Array, given: float | None) -> tuple[Array, Array]:
    """Each search's step, and whether its differences are central.

    A central difference errs by about ε/h from the noise ε and by M h²/6 from the third
    derivative M. The sum is least at h = (3ε/M)^⅓.
    """
    if given is not None:
        return jnp.full_like(gap_errors, given), jnp.zeros(gap_errors.shape, bool)
    is_central = gap_errors != 0
    balanced = jnp.fmin(jnp.cbrt(3 * gap_errors / _THIRD_DERIVATIVE), _LONGEST_STEP)
    return jnp.where(is_central, jnp.maximum(balanced, _SHORTEST_STEP), FINE_STEP), is_central


def gradients_at(
    caller: Caller,
    tally: Tally,
    points: Array,
    values: Array,
    wanted: Array,
    steps: Array,
    is_central: Array,
) -> tuple[Array, Tally]:
    """(starts, dimension) at `points`, where g has these `values`. NaN where not `wanted`."""
    dimension = points.shape[1]
    central = jnp.array(_CENTRAL_TRIES)[None]
    ahead = jnp.where(is_central[:, None], central, jnp.array(_FORWARD_TRIES)[None])
    behind = jnp.where(is_central[:, None], -central, 0)
    offsets = steps[:, None, None] * jnp.stack([ahead, behind], axis=1)  # (starts, 2, attempts)

    def points_in(attempt: Array) -> Array:
        moves = offsets[:, :, attempt, None, None] * jnp.eye(dimension)[None, None]
        return (points[:, None, None] + moves)[..., None, :]

    ends_wanted = jnp.stack([wanted, wanted & is_central], axis=1)[..., None].repeat(dimension, 2)
    ends, attempts, tally = caller.finite_values(tally, points_in, ends_wanted, len(_CENTRAL_TRIES))
    ends = jnp.where(ends_wanted, ends[..., 0], values[:, None, None])
    used = jnp.take_along_axis(offsets, attempts, axis=2)
    gradients = (ends[:, 0] - ends[:, 1]) / (used[:, 0] - used[:, 1])
    return jnp.where(wanted[:, None], gradients, jnp.nan), tally
