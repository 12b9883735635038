"""The densities Φ((b − g)/σ)·φ(u), and the choice of the next one.

With b = 0 they are (3.7) of Ehre, Papaioannou, Sudret and Straub, "Sequential active learning of
low-dimensional model representations for reliability analysis", whose numbers are used here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel_kernels.fusion import sums
from jaxrel_kernels.selection import kth_smallest
from jaxrel_kernels.tails import log_cdf

_HALVINGS = 16  # They find σ to about 0.1%, and any σ near the wanted one serves.
_LARGEST_LOG = 80  # e^80 is within float32's range.
# σ is sought from e⁸ times the largest |g|, where the indicator is flat, to e⁻⁶ times the smallest,
# where it is a step.
_FLAT = 8
_STEEP = 6
_PLATEAU_SHARE = 0.7  # of the weights' CoV at σ = 0, which no finite σ quite reaches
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


class _Weights(NamedTuple):
    normalised: Array
    log_mean: Array
    cov: Array  # NaN if all are 0


def reweight(values: Array, last: Density, target_cov: float, may_shift: bool) -> Reweighting:
    """Go to failure if its weights scatter by at most `target_cov`, and else as far as that.

    The first is the criterion (3.9), and the weights are then those of the final estimate.
    """
    before = last.log_indicator(values)
    to_failure = jnp.where(values <= 0, -before, -jnp.inf)
    is_first = last.sharpness == 0
    most_cov = jnp.where(is_first, max(target_cov, _COMMON), target_cov)
    reached = _weights_from(to_failure).cov <= most_cov

    # On a plateau of g, no density spreads the weights by as much as the target.
    lowest = values.min()
    n_lowest = jnp.sum(values <= jnp.maximum(lowest, 0), dtype=values.dtype)
    utmost = jnp.sqrt(jnp.maximum(len(values) / n_lowest - 1, 0))
    wanted = jnp.where(lowest <= 0, target_cov, jnp.minimum(target_cov, _PLATEAU_SHARE * utmost))
    stalled = ~reached & (n_lowest == len(values))

    leading = _leading_value(values, lowest) if may_shift else jnp.zeros_like(lowest)
    found = _density_with_cov(values, last, before, leading, wanted)
    to_found = jnp.where(stalled, 0, found.log_indicator(values) - before)
    weights = _weights_from(jnp.where(reached, to_failure, to_found))
    density = Density(
        sharpness=jnp.where(reached, jnp.inf, found.sharpness),
        shift=jnp.where(reached, 0, found.shift),
    )
    return Reweighting(density, weights.normalised, weights.log_mean, weights.cov, reached, stalled)


def _leading_value(values: Array, lowest: Array) -> Array:
    """The value of g that b + σ must not fall below."""
    quantile = kth_smallest(values, max(round(_LEADING_SHARE * len(values)), 1))
    return jnp.clip(jnp.where(quantile < jnp.inf, quantile, lowest), 0, 1e30)


def _density_with_cov(
    values: Array, last: Density, before: Array, leading: Array, wanted: Array
) -> Density:
    """(3.8), by bisection: the density whose weights have the `wanted` CoV.

    `before` is the last density's log indicator at `values`.
    """
    is_first = last.sharpness == 0
    sizes = jnp.log(jnp.abs(jnp.stack([values, values - leading])))
    is_sized = jnp.isfinite(sizes)
    flattest = -_FLAT - jnp.max(sizes, where=is_sized, initial=-_LARGEST_LOG)
    steepest = _STEEP - jnp.min(sizes, where=is_sized, initial=_LARGEST_LOG)
    start = jnp.where(is_first, flattest, jnp.log(last.sharpness))

    def density_at(position: Array) -> Density:
        """A path from the last density: b falls over one unit of it, and then σ as well."""
        log_sharpness = start + jnp.maximum(position, 0)
        sharpness = jnp.exp(jnp.clip(log_sharpness, -_LARGEST_LOG, _LARGEST_LOG))
        shift = jnp.maximum(leading - 1 / sharpness, 0)
        way_back = jnp.where(is_first, 0, last.shift - shift)
        share_left = jnp.where(way_back > 0, -position.clip(max=0), 1)
        return Density(sharpness, shift + share_left * way_back)

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        cov = _weights_from(density_at(middle).log_indicator(values) - before).cov
        return jnp.where(cov <= wanted, bracket.at[0].set(middle), bracket.at[1].set(middle))

    end = jnp.maximum(steepest - start, 1)
    bracket = lax.fori_loop(0, _HALVINGS, halve, jnp.stack([0 * end - 1, end]))
    return density_at(bracket.mean())


def _weights_from(log_weights: Array) -> _Weights:
    largest = log_weights.max()
    n = len(log_weights)
    weights = jnp.exp(log_weights - largest)
    total, squares = sums(weights, weights**2)
    cov = jnp.sqrt(jnp.maximum(n * squares / total**2 - 1, 0))
    return _Weights(weights / total, largest + jnp.log(total / n), cov)
