"""Whether the NaNs that FORM met can matter to its answer."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods.form.calls import Caller, Tally
from jaxrel_kernels.loops import unless

_MOST_BLOCKS = 128  # Each costs a call, so more coordinates than this are set to 0 in blocks.
_CLOUD_PAIRS = 12  # With 24 points, a third of them crashing is significant.
_CLOUD_SPREAD = 0.25  # about 1/β, the depth within which most of pf lies
_STANDARD_ERRORS = 3.0  # Chance alone exceeds this once in 700 times.


def nan_lies_within(caller: Caller, tally: Tally, radius: Array) -> tuple[Array, Tally]:
    """Whether g is NaN within this distance of the origin.

    A NaN that was met further out may belong to a region that reaches further in. So we set to 0
    each coordinate that it does not need, and then draw the point in to the radius.
    """
    dimension = caller.model.dimension
    n_blocks = min(dimension, _MOST_BLOCKS)
    blocks = jnp.arange(dimension, dtype=jnp.int32) % n_blocks
    Carry = tuple[Array, Array, Array, Tally]

    def goes_on(carry: Carry) -> Array:
        turn, _, is_within, tally = carry
        return tally.has_nan & (turn <= n_blocks) & ~is_within & caller.affords(tally, 1)

    def drawn_in(carry: Carry) -> Carry:
        turn, point, _, tally = carry
        is_last = turn == n_blocks
        on_sphere = point * radius / jnp.linalg.norm(point)
        trial = jnp.where(is_last, on_sphere, jnp.where(blocks == turn, 0, point))
        found = caller.model.evaluate(trial[None])
        is_nan = (found.is_nan | (found.was_free & (found.values == -jnp.inf)))[0]
        is_within = is_nan & (is_last | (jnp.linalg.norm(trial) <= radius))
        tally = tally.after(trial[None], found)
        return turn + 1, jnp.where(is_nan, trial, point), is_within, tally

    start = jnp.int32(0), tally.nearest_nan, jnp.linalg.norm(tally.nearest_nan) <= radius, tally
    turn, _, is_within, tally = lax.while_loop(goes_on, drawn_in, start)
    is_cleared = (turn > n_blocks) & ~is_within
    return tally.has_nan & ~is_cleared, tally


def crashes_cluster_at(caller: Caller, tally: Tally, point: Array) -> tuple[Array, Tally]:
    """Whether clearly more calls are skipped about this point than about the origin."""
    half = np.random.default_rng(0).standard_normal((_CLOUD_PAIRS, len(point)))
    cloud = jnp.asarray(_CLOUD_SPREAD * np.concatenate([half, -half]), float)

    def crashes_about(centre: Array, wanted: Array, tally: Tally) -> tuple[Array, Tally]:
        def counted() -> tuple[Array, Tally]:
            values, after = caller.values(tally, centre[None] + cloud, wanted)
            return caller.is_skipped(values).sum(dtype=float), after

        return unless(~wanted, (jnp.zeros(()), tally), counted)

    def is_clearly_more(here: Array, there: Array | float) -> Array:
        """The test of two proportions."""
        variance = (here + there) * (1 - (here + there) / (2 * len(cloud)))
        return here - there > _STANDARD_ERRORS * jnp.sqrt(variance)

    at_point, tally = crashes_about(point, tally.has_nan, tally)
    at_origin, tally = crashes_about(0 * point, is_clearly_more(at_point, 0.0), tally)
    return is_clearly_more(at_point, at_origin), tally
