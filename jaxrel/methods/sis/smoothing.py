"""The densities Φ((b − g)/σ)·φ(u), and the choice of the next one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel_kernels.fusion import sums
from jaxrel_kernels.selection import kth_smallest
from jaxrel_kernels.tails import log_cdf

_HALVINGS = 16
# The weights' CoV when a tenth of the samples fail. Chains would not improve on that.
_COMMON = 3.0
# The shift keeps this share of the samples within one σ of b, or below it.
_LEADING_SHARE = 0.25


class Density(NamedTuple):
    """A smooth stand-in for the failure region."""

    sharpness: Array  # 1/σ
    shift: Array  # b, which is never negative

    def log_indicator(self, values: Array) -> Array:
        """log Φ((b − g)/σ). With no sharpness it is log ½, also where g is infinite."""
        scores = jnp.clip(self.sharpness * (self.shift - values), -1e9, 1e9)
        return log_cdf(jnp.where(self.sharpness > 0, scores, 0))


class Reweighting(NamedTuple):
    """From one density to the next, or at the end to the failure region itself."""

    density: Density
    weights: Array  # (n,), which sum to 1
    log_ratio: Array  # of the two normalising constants
    cov: Array  # of the weights
    reached: Array
    stalled: Array


def reweight(values: Array, last: Density, target_cov: float, may_shift: bool) -> Reweighting:
    """Go to failure if its weights scatter by at most `target_cov`, and else as far as that."""
    before = last.log_indicator(values)
    final = jnp.where(values <= 0, -before, -jnp.inf)
    is_first = last.sharpness == 0
    reached = _normalised(final)[2] <= jnp.where(is_first, max(target_cov, _COMMON), target_cov)

    # On a plateau of g, no density spreads the weights by as much as the target.
    lowest = values.min()
    n_lowest = jnp.sum(values <= jnp.maximum(lowest, 0), dtype=values.dtype)
    utmost = jnp.sqrt(jnp.maximum(len(values) / n_lowest - 1, 0))
    wanted = jnp.where(lowest <= 0, target_cov, jnp.minimum(target_cov, 0.7 * utmost))
    stalled = ~reached & (n_lowest == len(values))

    leading = jnp.zeros_like(lowest)
    if may_shift:
        leading = kth_smallest(values, max(round(_LEADING_SHARE * len(values)), 1))
        leading = jnp.clip(jnp.where(leading < jnp.inf, leading, lowest), 0, 1e30)
    sizes = jnp.log(jnp.abs(jnp.stack([values, values - leading])))
    is_sized = jnp.isfinite(sizes)
    least = -8 - jnp.max(sizes, where=is_sized, initial=-80)
    start = jnp.where(is_first, least, jnp.log(last.sharpness))

    def density_at(position: Array) -> Density:
        """A path from the last density: b falls over one unit of it, and then σ as well."""
        sharpness = jnp.exp(jnp.clip(start + jnp.maximum(position, 0), -80, 80))
        shift = jnp.maximum(leading - 1 / sharpness, 0)
        way_back = jnp.where(is_first, 0, last.shift - shift)
        return Density(
            sharpness, shift + jnp.where(way_back > 0, -position.clip(max=0), 1) * way_back
        )

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        cov = _normalised(density_at(middle).log_indicator(values) - before)[2]
        return jnp.where(cov <= wanted, bracket.at[0].set(middle), bracket.at[1].set(middle))

    end = jnp.maximum(6 - jnp.min(sizes, where=is_sized, initial=80) - start, 1)
    found = density_at(lax.fori_loop(0, _HALVINGS, halve, jnp.stack([0 * end - 1, end])).mean())
    logs = jnp.where(reached, final, jnp.where(stalled, 0, found.log_indicator(values) - before))
    density = Density(
        jnp.where(reached, jnp.inf, found.sharpness), jnp.where(reached, 0, found.shift)
    )
    return Reweighting(density, *_normalised(logs), reached, stalled)


def _normalised(log_weights: Array) -> tuple[Array, Array, Array]:
    """The weights over their sum, the log of their mean, and their CoV, which is NaN for zeros."""
    largest = log_weights.max()
    n = len(log_weights)
    weights = jnp.exp(log_weights - largest)
    total, squares = sums(weights, weights**2)
    cov = jnp.sqrt(jnp.maximum(n * squares / total**2 - 1, 0))
    return weights / total, largest + jnp.log(total / n), cov
