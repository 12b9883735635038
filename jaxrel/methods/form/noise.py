"""How much noise a black box shows near a point. Rounding of its inputs or output counts."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods.form.calls import Caller, Tally
from jaxrel.methods.form.differences import FINE_STEP
from jaxrel.methods.form.lines import NEAR_REACH, oblique, unexplained
from jaxrel.methods.form.place import Place
from jaxrel_kernels.rows import dot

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
_USABLE_SLOPE_ERROR = 0.3  # Likewise, below which they still tell a bend from noise.


def noise_near(
    caller: Caller, tally: Tally, place: Place, wanted: Array
) -> tuple[Array, Array, Tally]:
    """At the `wanted` searches' points: the noise, and g's slope along the line that showed it.

    The noise is 0 where fine differences are accurate, which mostly takes four calls to see.
    """
    directions, tally = _directions(caller, tally, place, wanted)
    on_line = place.points[:, None] + _NODES[None, :, None] * directions[:, None]

    first = np.concatenate([_INNER, _OUTER])
    seen, tally = caller.values(tally, on_line[:, first], wanted[:, None])
    expected = jnp.nan_to_num(place.slopes * dot(place.normals, directions))
    error = jnp.abs(_extrapolated_slopes(seen) - expected)
    is_accurate = error <= _SLOPE_ERROR / 2 * jnp.nan_to_num(place.slopes)
    # Without a slope, only a g that is flat along the line has been confirmed.
    is_accurate &= (place.slopes > 0) | jnp.all(seen == place.values[:, None], axis=1)
    wanted &= ~is_accurate | (place.noises > 0)

    shifts = _FINE_STEPS[None, :, None] * directions[:, None]
    points = jnp.concatenate([on_line, on_line + shifts, (on_line - shifts)[:, _TWICE]], axis=1)
    seen, tally = caller.values(tally, points, wanted[:, None])
    seen = jnp.where(jnp.isfinite(seen), seen - place.values[:, None], jnp.nan)
    is_rough, noises, slopes = lax.map(lambda each: _noise_on_line(*each), (seen, place.slopes))
    # One line may miss the noise that an earlier one saw, so that is kept as far as it fits.
    return jnp.where(is_rough, noises, jnp.minimum(noises, place.noises)), slopes, tally


def _directions(caller: Caller, tally: Tally, place: Place, wanted: Array) -> tuple[Array, Tally]:
    """One for each search. Along a contour of g, the rounding of its output would not show."""
    direction = oblique(place.points.shape[1])
    both = jnp.array([direction, direction * (-1) ** np.arange(len(direction))])
    has_slope = place.slopes > 0
    ends = place.points[:, None] + NEAR_REACH * both[None]
    seen, tally = caller.values(tally, ends, (wanted & ~has_slope)[:, None])
    steeper = both[jnp.abs(jnp.nan_to_num(seen - place.values[:, None])).argmax(axis=1)]
    is_signed = has_slope[:, None] & (place.normals != 0)
    return jnp.where(is_signed, jnp.copysign(steeper, place.normals), steeper), tally


def _extrapolated_slopes(seen: Array) -> Array:
    """At the centre, by Richardson's rule from the inner and the outer pair."""
    near = _NODES[_INNER[1]]
    far = _NODES[_OUTER[1]]
    inner = (seen[:, 1] - seen[:, 0]) / (2 * near)
    outer = (seen[:, 3] - seen[:, 2]) / (2 * far)
    return (far**2 * inner - near**2 * outer) / (far**2 - near**2)


def _noise_on_line(seen: Array, known_slope: Array) -> tuple[Array, Array, Array]:
    """Whether g is rough, its noise if it is, and its slope. A kink does not make it rough."""
    values, ahead, behind = jnp.split(seen, [len(_NODES), 2 * len(_NODES)])
    slope = (jnp.nanmax(values) - jnp.nanmin(values)) / (2 * NEAR_REACH)
    scale = jnp.fmax(slope, known_slope)
    allowed = _SLOPE_ERROR * scale

    # Fine noise spoils second differences, and sets most fine slopes apart from the secants.
    seconds = ((ahead - 2 * values)[_TWICE] + behind) / _FINE_STEPS[_TWICE]
    fine_slopes = (ahead - values) / _FINE_STEPS
    misfits = jnp.diff(values) / np.diff(_NODES) - (fine_slopes[1:] + fine_slopes[:-1]) / 2
    misfit = jnp.nanmedian(jnp.abs(misfits))
    is_jittery = (jnp.sum(jnp.abs(seconds) > allowed) >= 2) | (misfit > 5 * allowed)
    # Coarse rounding may leave both alone, and yet make g jump.
    jitter = jnp.sqrt(jnp.nanmean(seconds**2) / 3)  # of a fine slope
    steps = unexplained(jnp.asarray(_NODES), values, fine_slopes, 3 * jitter * np.diff(_NODES))
    is_stepped = jnp.abs(steps).sum() > allowed * 2 * NEAR_REACH

    # The scatter takes kinks and sharp bends for noise. Where the fine slopes explain those, their
    # own error is the better measure, though a rougher one.
    slope_error = jnp.maximum(jitter, misfit)
    scatter = _scatter(values)
    fine_noise = slope_error * FINE_STEP
    is_bend = (
        ~is_stepped & (slope_error < _USABLE_SLOPE_ERROR * scale) & (scatter > 10 * fine_noise)
    )
    return is_jittery | is_stepped, jnp.where(is_bend, fine_noise, scatter), slope


def _scatter(values: Array) -> Array:
    """The standard deviation about a polynomial through those values that are not NaN."""
    is_known = ~jnp.isnan(values)
    polynomials = np.polynomial.legendre.legvander(_NODES / NEAR_REACH, _DEGREE)
    basis = jnp.where(is_known[:, None], polynomials, 0)
    known = jnp.nan_to_num(values)
    residuals = known - basis @ jnp.linalg.lstsq(basis, known)[0]
    freedom = is_known.sum(dtype=float) - (_DEGREE + 1)
    return jnp.where(freedom > 0, jnp.sqrt(jnp.sum(residuals**2) / freedom), 0)
