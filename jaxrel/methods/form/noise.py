"""How much noise a black box shows near a point. Rounding of its inputs or output counts."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods.form.calls import Caller, Tally
from jaxrel.methods.form.differences import FINE_STEP
from jaxrel.methods.form.lines import NEAR_REACH, oblique, unexplained
from jaxrel.methods.form.place import Place, dot

# Uneven, because even spacing can fall in step with the rounding and hide it.
_SIDE = NEAR_REACH * np.array([0.131, 0.293, 0.419, 0.577, 0.709, 0.863, 1.0])
_NODES = np.concatenate([-_SIDE[::-1], [0], _SIDE])
_FINE_STEPS = FINE_STEP * (1 + np.sin(np.arange(len(_NODES)) ** 2) / 2)
# The nodes of the first look, as opposite pairs, and those that get a second difference.
_INNER = np.array([4, 10])
_OUTER = np.array([0, 14])
_TWICE = np.array([1, 3, 5, 9, 11, 13])
_DEGREE = 4  # of the polynomial that stands for the smooth part
_SLOPE_ERROR = 2e-3  # of fine differences, relative to the slope, below which they are kept


def noise_near(
    caller: Caller, tally: Tally, place: Place, wanted: Array
) -> tuple[Array, Array, Tally]:
    """At the `wanted` searches' points: the noise, and g's slope along the line that showed it.

    The noise is 0 where fine differences are accurate, which mostly takes four calls to see.
    """
    direction = jnp.asarray(oblique(place.points.shape[1]))
    on_line = place.points[:, None] + (_NODES[:, None] * direction[None])[None]

    first = np.concatenate([_INNER, _OUTER])
    seen, tally = caller.values(tally, on_line[:, first], wanted[:, None])
    expected = jnp.nan_to_num(place.slopes * dot(place.normals, direction[None]))
    error = jnp.abs(_extrapolated_slopes(seen) - expected)
    is_accurate = error <= _SLOPE_ERROR / 2 * jnp.nan_to_num(place.slopes)
    wanted &= ~is_accurate | (place.noises > 0)

    shifts = (_FINE_STEPS[:, None] * direction[None])[None]
    points = jnp.concatenate([on_line, on_line + shifts, (on_line - shifts)[:, _TWICE]], axis=1)
    seen, tally = caller.values(tally, points, wanted[:, None])
    seen = jnp.where(jnp.isfinite(seen), seen - place.values[:, None], jnp.nan)
    is_rough, scatter, slopes = lax.map(lambda each: _noise_on_line(*each), (seen, place.slopes))
    # One line may miss the noise that an earlier one saw, so that is kept as far as it fits.
    return jnp.where(is_rough, scatter, jnp.minimum(scatter, place.noises)), slopes, tally


def _extrapolated_slopes(seen: Array) -> Array:
    """At the centre, by Richardson's rule from the inner and the outer pair."""
    near = _NODES[_INNER[1]]
    far = _NODES[_OUTER[1]]
    inner = (seen[:, 1] - seen[:, 0]) / (2 * near)
    outer = (seen[:, 3] - seen[:, 2]) / (2 * far)
    return (far**2 * inner - near**2 * outer) / (far**2 - near**2)


def _noise_on_line(seen: Array, known_slope: Array) -> tuple[Array, Array, Array]:
    """Whether g is rough, its scatter, and its slope. A kink does not make it rough."""
    values, ahead, behind = jnp.split(seen, [len(_NODES), 2 * len(_NODES)])
    slope = (jnp.nanmax(values) - jnp.nanmin(values)) / (2 * NEAR_REACH)
    allowed = _SLOPE_ERROR * jnp.fmax(slope, known_slope)

    # Fine noise spoils second differences, and sets most fine slopes apart from the secants.
    seconds = ((ahead - 2 * values)[_TWICE] + behind) / _FINE_STEPS[_TWICE]
    fine_slopes = (ahead - values) / _FINE_STEPS
    misfits = jnp.diff(values) / np.diff(_NODES) - (fine_slopes[1:] + fine_slopes[:-1]) / 2
    is_jittery = jnp.sum(jnp.abs(seconds) > allowed) >= 2
    is_jittery |= jnp.sum(jnp.abs(misfits) > 5 * allowed) > len(misfits) // 2
    # Coarse rounding may leave both alone, and yet make g jump.
    steps = unexplained(jnp.asarray(_NODES), values, fine_slopes, 0)
    is_stepped = jnp.abs(steps).sum() > allowed * 2 * NEAR_REACH
    return is_jittery | is_stepped, _scatter(values), slope


def _scatter(values: Array) -> Array:
    """The standard deviation about a polynomial through those values that are not NaN."""
    is_known = ~jnp.isnan(values)
    polynomials = np.polynomial.legendre.legvander(_NODES / NEAR_REACH, _DEGREE)
    basis = jnp.where(is_known[:, None], polynomials, 0)
    known = jnp.nan_to_num(values)
    residuals = known - basis @ jnp.linalg.lstsq(basis, known)[0]
    freedom = is_known.sum(dtype=float) - (_DEGREE + 1)
    return jnp.where(freedom > 0, jnp.sqrt(jnp.sum(residuals**2) / freedom), 0)
