"""Markov chains in standard normal space, confined to where a function is at most a threshold."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel_kernels.fusion import computed_once
from jaxrel_kernels.noise import standard_normal, uniform

Proposal = Callable[[Array, Array, Array], Array]
"""(key, points (chains, d), spread ()) -> candidates; reversible for the standard normal."""

Evaluate = Callable[[Array], tuple[Array, Array]]
"""points (n, d) -> (values (n,) without NaN, how many were NaN)."""


class Chains(NamedTuple):
    """The states that chains visited after their starts."""

    points: Array  # (steps, chains, d)
    values: Array  # (steps, chains)
    moved: Array  # (steps, chains)
    n_nan: Array  # (steps,)


def conditional_sampling(key: Array, points: Array, spread: Array) -> Array:
    """Propose √(1 − σ²) u + σ ξ, for a spread σ of at most 1."""
    noise = standard_normal(key, points.shape, points.dtype)
    return jnp.sqrt(1 - spread**2) * points + spread * noise


def componentwise_metropolis(key: Array, points: Array, spread: Array) -> Array:
    """Propose one Gaussian random-walk Metropolis step in each coordinate."""
    stepped = points + spread * standard_normal(key, points.shape, points.dtype)
    log_uniform = jnp.log(uniform(key, points.shape)).astype(points.dtype)
    return jnp.where(2 * log_uniform < points**2 - stepped**2, stepped, points)


def run_chains(
    keys: Array,
    propose: Proposal,
    spread: Array,
    evaluate: Evaluate,
    starts: tuple[Array, Array],
    threshold: Array,
) -> Chains:
    """Take one step for each of `keys` from all `starts` (points, values) side by side."""

    def step(current: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Chains]:
        points, values = current
        candidates = computed_once(lambda: propose(key, points, spread))
        candidate_values, n_nan = evaluate(candidates)
        moved = candidate_values <= threshold
        if propose is not conditional_sampling:  # Others may propose to stay.
            moved &= jnp.any(candidates != points, axis=1)
        points = jnp.where(moved[:, None], candidates, points)
        values = jnp.where(moved, candidate_values, values)
        return (points, values), Chains(points, values, moved, n_nan)

    return lax.scan(step, starts, keys)[1]
