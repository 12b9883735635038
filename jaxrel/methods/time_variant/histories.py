"""The share of each time's failures that are the first, found by following them back in time.

A history ends at its first earlier failure, which mostly comes at once or never. So the longer
histories have lasted, the fewer of them are followed, and Kaplan and Meier's product makes up for
the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods.time_variant.clock import Clock
from jaxrel_kernels.noise import standard_normal, substream

_FEWEST_FOLLOWED = 10
_MEMORY = 16.0  # The earlier hazards count as much as this many histories of the latest step.


class Survival(NamedTuple):
    """P(no earlier failure | failure), for each time."""

    share: Array
    variance: Array
    is_refused: Array  # () If so, the shares are too high.


class _Followed(NamedTuple):
    lag: Array  # how many times back the histories are to be evaluated next
    is_alive: Array  # (times, histories)
    hazard: Array  # the recent share of histories that ended in a step
    share: Array
    greenwood: Array  # Greenwood's sum, the relative variance of `share`
    unit: Array  # the part of `share` that one followed history stands for
    is_refused: Array


def survival_of(
    clock: Clock,
    stream: Array,
    times: Array,
    failures: Array,
    n_effective: Array,
    is_renewed: np.ndarray,
) -> Survival:
    """`failures` (times, histories, dimension) are worth `n_effective` independent ones."""
    n_times, n_histories, dimension = failures.shape
    numbers = jnp.arange(n_times, dtype=jnp.int32)
    fewest = max(_FEWEST_FOLLOWED, n_histories // 20)

    def step_back(state: _Followed) -> _Followed:
        # The effort that gives the least variance for its cost grows as the hazard's root.
        most = jnp.maximum(n_histories * jnp.sqrt(state.hazard), fewest)
        ranks = jnp.cumsum(state.is_alive, axis=1, dtype=float)
        is_followed = state.is_alive & (ranks <= most[:, None]) & (numbers >= state.lag)[:, None]
        points = failures
        if is_renewed.any():
            shape = n_times * n_histories, dimension
            fresh = standard_normal(substream(stream, state.lag, 1), shape, failures.dtype)
            points = jnp.where(is_renewed[None, None], fresh.reshape(failures.shape), failures)
        found = clock.evaluate(points, times[numbers - state.lag][:, None], is_followed)
        is_skipped = found.is_nan & (clock.model.on_nan == "skip")
        n_followed = jnp.sum(is_followed & ~is_skipped, axis=1, dtype=float)
        n_ended = found.fails.sum(axis=1, dtype=float)
        rate = n_ended / jnp.maximum(n_followed, 1)
        return _Followed(
            lag=state.lag + 1,
            is_alive=is_followed & ~found.fails,
            hazard=(_MEMORY * state.hazard + n_ended) / (_MEMORY + n_followed),
            share=state.share * (1 - rate),
            greenwood=state.greenwood + rate / jnp.maximum(n_followed - n_ended, 1),
            unit=jnp.where(n_followed > 0, state.share / n_followed, state.unit),
            is_refused=found.is_refused,
        )

    def goes_on(state: _Followed) -> Array:
        return (state.lag < n_times) & state.is_alive.any() & ~state.is_refused

    ones = jnp.ones(n_times)
    is_alive = jnp.broadcast_to((n_effective > 0)[:, None], failures.shape[:2])
    start = _Followed(jnp.int32(1), is_alive, ones, ones, 0 * ones, 0 * ones, jnp.bool_(False))
    *_, share, greenwood, unit, is_refused = clock.model.while_loop(goes_on, step_back, start)
    # Where no history ended, Greenwood's variance is 0. So half a history is added.
    variance = share**2 * greenwood + (unit / 2) ** 2
    variance += share * (1 - share) / jnp.maximum(n_effective, 1)
    return Survival(share, variance, is_refused)
