"""The proposal spread for the next level, from the acceptance rates of the last one."""

import math

import jax.numpy as jnp
from jax import Array, lax

# Below the customary 0.44: half-spaces are indifferent, and narrow regions mix much better.
TARGET_ACCEPTANCE = 0.34
# Rates are measured with noise, so only part of the indicated correction is applied.
_GAIN = 0.6
# The rules below would give a step of 0 or ∞ at the rates 0 and 1.
_LOWEST_RATE = 0.01
_HIGHEST_RATE = 0.98
_LEAST_DEPTH_RATIO = 0.25  # so that depth alone at most halves the step
_SHORTEST_STEP = 1e-15  # A step of 0 could never grow again.


def adapt_proposal_std(
    spread: Array, acceptance: Array, preview: Array, depth_ratio: Array
) -> Array:
    """Adapt between levels, never inside a chain.

    Args:
        spread: the spread that was used.
        acceptance: the share of moves accepted with it.
        preview: the share that would have been accepted from and into the next level's region.
        depth_ratio: log P of the last region over log P of the next.
    """
    # For spread = sin θ, acceptance depends simply on the step tan(θ/2), even near spread 1.
    step = spread / (1 + jnp.sqrt(1 - spread**2))
    acceptance = jnp.clip(acceptance, _LOWEST_RATE, _HIGHEST_RATE)
    correction = (_half_space_rule(acceptance) * _slab_rule(acceptance)) ** (_GAIN / 2)
    # A tail's thickness falls as 1/√(−log P). A region that closes in much faster than that
    # shows in the preview, which is too noisy to steer by otherwise.
    benefit_of_doubt = jnp.where(3 * preview < acceptance, 1, 2).astype(preview.dtype)
    shrinkage = jnp.sqrt(
        jnp.where(depth_ratio > _LEAST_DEPTH_RATIO, depth_ratio, _LEAST_DEPTH_RATIO)
    )
    emergency = _slab_rule(jnp.minimum(benefit_of_doubt * preview, _HIGHEST_RATE))
    step = jnp.clip(step * jnp.minimum(correction * shrinkage, emergency), _SHORTEST_STEP, 1)
    return jnp.minimum(2 * step / (1 + step**2), 1)


def _half_space_rule(acceptance: Array) -> Array:
    """The factor on the step that meets the target where acceptance is 2Φ(−c · step)."""
    at_target = lax.erf_inv(jnp.full_like(acceptance, 1 - TARGET_ACCEPTANCE))
    return at_target / lax.erf_inv(1 - acceptance)


def _slab_rule(acceptance: Array) -> Array:
    """The same where acceptance is (2/π) arctan(c / step)."""
    return jnp.tan(math.pi / 2 * acceptance) / math.tan(math.pi / 2 * TARGET_ACCEPTANCE)
