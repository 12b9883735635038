"""g along a line, and the part of its change there that its slopes do not explain."""

import jax.numpy as jnp
import numpy as np
from jax import Array

NEAR_REACH = 0.3
"""How far a line that looks at g near a point goes to each side, in units of `oblique`."""

_LONGEST_OBLIQUE = 3.0  # so that in many dimensions a line still stays near its point


def oblique(dimension: int, number: int = 0) -> np.ndarray:
    """A fixed direction that moves every input, each by another amount of up to 1."""
    random = np.random.default_rng(number)
    direction = random.uniform(0.5, 1, dimension) * random.choice([-1, 1], dimension)
    return direction * min(1, _LONGEST_OBLIQUE / np.linalg.norm(direction))


def unexplained(nodes: Array, values: Array, slopes: Array, allowance: Array | float) -> Array:
    """For each interval of a line, the change of g that the slopes at its ends do not show.

    The trapezoidal rule on the slopes errs by less than their variation nearby, also across a
    kink. A larger error is a jump, or a staircase. It is 0 where a value or slope is not finite.
    """
    widths = jnp.diff(nodes)
    errors = jnp.diff(values) - widths * (slopes[1:] + slopes[:-1]) / 2
    bends = jnp.pad(jnp.abs(jnp.diff(slopes)), 1)
    variation = jnp.fmax(bends[1:-1], jnp.fmax(bends[2:], bends[:-2]))
    is_step = jnp.isfinite(errors) & (jnp.abs(errors) > widths * variation + allowance)
    return jnp.where(is_step, errors, 0)
