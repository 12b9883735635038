"""The principal curvatures of the limit state at a design point."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.methods.form.calls import Caller, Tally
from jaxrel.methods.form.place import Place

# g's fourth derivative over its slope. Input maps with a CoV of 40% have about this much.
_FOURTH_DERIVATIVE = 0.06
_SHORTEST_STEP = 0.03  # Noise too fine to show in a gradient still shows at a shorter one.
_LONGEST_STEP = 1.0  # Most of pf lies within this distance of the design point.
_TRIES = (1.0, 0.9, 1.1, 0.8, 1.2, 0.7)  # in turn while g is not finite, in steps


def curvatures_at(
    caller: Caller, tally: Tally, place: Place, given_step: float | None
) -> tuple[Array, Tally]:
    """(dimension − 1,) in rising order, at one search's point."""
    normal = place.normals
    # The reflection that takes the first axis to the normal takes the others into the tangents.
    mirror = normal.at[0].add(jnp.where(normal[0] > 0, 1, -1).astype(normal.dtype))
    tangents = (jnp.eye(len(normal)) - 2 * jnp.outer(mirror, mirror) / jnp.sum(mirror**2))[1:]
    if caller.is_black_box:
        step = _step_for(place, given_step)
        hessian, tally = _differences(caller, tally, place, tangents * step)
        hessian /= step**2
    else:
        hessian = jnp.matmul(tangents, caller.model.hessian(place.points), precision="highest")
        hessian = jnp.matmul(hessian, tangents.T, precision="highest")
        tally = tally._replace(calls=tally.calls.plus(1))
    return jnp.linalg.eigvalsh(hessian / place.slopes), tally


def calls_for_curvatures(dimension: int, is_black_box: bool) -> int:
    """At one point, if none crashes."""
    return dimension * (dimension - 1) if is_black_box else 1


def log_factor_errors(place: Place, given_step: float | None) -> Array:
    """The error that noise causes in the logarithm of each point's Π (1 + β κᵢ)^−½."""
    n_curvatures = place.points.shape[-1] - 1
    # The centre's noise enters every second difference alike, so the errors add up.
    total = n_curvatures * place.distances * place.gap_errors / _step_for(place, given_step) ** 2
    return total / 4 + total**2 / 2


def _step_for(place: Place, given_step: float | None) -> Array:
    """Noise ε gives an error of about ε/h², and a fourth derivative M one of M h²/3."""
    if given_step is not None:
        return jnp.full_like(place.values, given_step**0.5)
    balanced = (3 * place.gap_errors / _FOURTH_DERIVATIVE) ** 0.25
    return jnp.clip(balanced, _SHORTEST_STEP, _LONGEST_STEP)


def _differences(caller: Caller, tally: Tally, place: Place, steps: Array) -> tuple[Array, Tally]:
    tries = jnp.array(_TRIES)
    indices = jnp.arange(len(steps))

    def row(tally: Tally, index: Array) -> tuple[Tally, Array]:
        offsets = steps + steps[index][None]
        offsets = jnp.stack([offsets, -offsets], axis=1)

        def points_in(attempt: Array) -> Array:
            return place.points[None, None] + tries[attempt] * offsets

        wanted = indices <= index
        ends, attempts, tally = caller.finite_values(tally, points_in, wanted, len(tries))
        seconds = (ends.sum(axis=1) - 2 * place.values) / tries[attempts] ** 2
        return tally, jnp.where(wanted, seconds, 0)

    tally, seconds = lax.scan(row, tally, indices)
    seconds += jnp.tril(seconds, -1).T
    diagonal = jnp.diag(seconds) / 4
    return (seconds - diagonal[None] - diagonal[:, None]) / 2, tally
