"""Importance sampling of failure at all times together, about the centres that were found."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods.time_variant.clock import Clock
from jaxrel.methods.time_variant.search import Centres
from jaxrel_kernels import tails
from jaxrel_kernels.noise import standard_normal, substream, uniform
from jaxrel_kernels.rows import dot, where_rows
from jaxrel_kernels.selection import resampled

BATCH = 100
"""The samples of each time in a step."""
N_BLOCKS = 4
"""Batches take turns at this many blocks of kept failures. Each time gets at least as many."""

# About a centre: a thin layer just beyond it, the inputs' own spread, and a wider one. The last
# share is for a wide law about the origin, which covers what no search has seen.
_SHARES = np.array([0.5, 0.3, 0.15, 0.05])
_LAYER_DEPTH = 0.2
_LAYER_SPREAD = 0.45
_WIDEST = 1.6
_FAILURES_A_COORDINATE = (
    4.0  # With so many, the samples' mean counts as much as the search's point.
)
_LEAST_SHARE = 0.05  # for all centres alike
_LOG_ORDINARY = 0.0  # A sample with a larger log weight is one that the inputs' own law favours.
_FEWEST_FAILURES = 20.0


class Tally(NamedTuple):
    """Of one time, or with a leading axis of all. Sums of weights are in the unit `log_unit`."""

    log_unit: Array
    n_batches: Array
    n_counted: Array  # without those that were skipped
    first: Array  # Σ w
    second: Array  # Σ w²
    nan_mass: Array
    nan_counts: Array  # (2, 2): the NaNs and the calls, near failure and away from it
    by_centre: Array  # (slots,) Σ w·r, for each centre's responsibility r
    moments: Array  # (slots, dimension) Σ w·r·u
    by_component: Array
    # Each row stands for the failures that have had that row, with their total weight.
    failures: Array
    masses: Array

    @classmethod
    def empty(cls, centres: Centres, n_components: int) -> Self:
        n_times, n_slots, dimension = centres.points.shape
        zeros = jnp.zeros(n_times)
        return cls(
            log_unit=tails.log_cdf(-jnp.linalg.norm(centres.points[:, 0], axis=1)),
            n_batches=jnp.zeros(n_times, jnp.int32),
            n_counted=zeros,
            first=zeros,
            second=zeros,
            nan_mass=zeros,
            nan_counts=jnp.zeros((n_times, 2, 2)),
            by_centre=jnp.zeros((n_times, n_slots)),
            moments=jnp.zeros(centres.points.shape),
            by_component=jnp.zeros((n_times, n_components)),
            failures=jnp.zeros((n_times, N_BLOCKS, BATCH, dimension)),
            masses=jnp.zeros((n_times, N_BLOCKS, BATCH)),
        )

    @property
    def log_pf(self) -> Array:
        """−inf where nothing has failed."""
        return jnp.minimum(self.log_unit + jnp.log(self.first / jnp.maximum(self.n_counted, 1)), 0)

    @property
    def variance(self) -> Array:
        """The square of pf's coefficient of variation."""
        own = self.second / self.first**2 - 1 / self.n_counted
        return jnp.where(self.first > 0, jnp.maximum(own, 1 / self.n_counted**2), jnp.inf)

    @property
    def n_effective(self) -> Array:
        return jnp.nan_to_num(self.first**2 / self.second)

    def meets(self, target_cov: float) -> Array:
        is_long = (self.n_batches >= N_BLOCKS) & (self.n_effective >= _FEWEST_FAILURES)
        return is_long & (self.variance <= target_cov**2)

    def some_failures(self, count: int) -> Array:
        """(count, dimension) of one time, without weights, and with repeats kept apart."""
        rows = resampled(self.masses.ravel(), count, 0.5)[
            np.random.default_rng(0).permutation(count)
        ]
        return self.failures.reshape(self.masses.size, -1)[rows]


class _Proposal(NamedTuple):
    """Of one time: normal laws, each with one spread along its direction and one across it."""

    log_shares: Array  # (laws,)
    means: Array
    directions: Array
    along: Array
    across: Array

    @classmethod
    def of(cls, centres: Centres, tally: Tally) -> Self:
        dimension = centres.points.shape[1]
        is_used = centres.is_found.at[0].set(True)
        # The cross-entropy step. A half-space's mean lies about 1/β beyond its design point.
        seen = jnp.nan_to_num(tally.by_centre / tally.first)
        means = jnp.nan_to_num(tally.moments / tally.by_centre[:, None])
        implied = means * (dot(means, means) / (1 + dot(means, means)))[:, None]
        n_seen = tally.n_effective * seen
        trust = n_seen / (n_seen + _FAILURES_A_COORDINATE * dimension)
        points = centres.points + trust[:, None] * (implied - centres.points)
        betas = jnp.linalg.norm(points, axis=1)
        expected = jax.nn.softmax(tails.log_cdf(-betas), where=is_used)
        belief = tally.n_effective / (tally.n_effective + _FEWEST_FAILURES)
        shares = (1 - _LEAST_SHARE) * (expected + belief * (seen - expected))
        shares += _LEAST_SHARE * is_used.astype(float) / is_used.sum(dtype=float)

        directions = points / jnp.maximum(betas, 1e-6)[:, None]
        is_deep = betas > 1
        layer = points + jnp.where(is_deep[:, None], _LAYER_DEPTH * directions, 0)
        ones = jnp.ones_like(betas)
        wide = min(1 + 1.5 / dimension**0.5, _WIDEST) * ones
        broad = jnp.sqrt(1 + betas[:1] ** 2 / dimension)
        by_kind = [float(share) * shares for share in _SHARES[:3]]
        return cls(
            log_shares=jnp.log(jnp.concatenate([*by_kind, float(_SHARES[3]) * ones[:1]])),
            means=jnp.concatenate([layer, points, points, 0 * points[:1]]),
            directions=jnp.concatenate([directions] * 3 + [directions[:1]]),
            along=jnp.concatenate([jnp.where(is_deep, _LAYER_SPREAD, ones), ones, wide, broad]),
            across=jnp.concatenate([ones, ones, wide, broad]),
        )

    def sample(self, noise: Array, offset: Array) -> Array:
        """Each law makes its share of the points."""
        drawn = jax.tree.map(lambda x: x[resampled(jnp.exp(self.log_shares), BATCH, offset)], self)
        stretch = (drawn.along - drawn.across) * dot(noise, drawn.directions)
        return drawn.means + drawn.across[:, None] * noise + stretch[:, None] * drawn.directions

    def log_parts(self, points: Array) -> Array:
        """(n, laws): each law's share of the density, over the standard normal density."""
        dimension = points.shape[1]
        lengths = dot(points, points)[:, None]
        with_means, with_directions = (
            jnp.matmul(points, x.T, precision="highest") for x in (self.means, self.directions)
        )
        squares = lengths - 2 * with_means + dot(self.means, self.means)[None]
        along = (with_directions - dot(self.means, self.directions)[None]) ** 2
        exponent = along / self.along[None] ** 2 + (squares - along) / self.across[None] ** 2
        log_sizes = self.log_shares - jnp.log(self.along) - (dimension - 1) * jnp.log(self.across)
        return log_sizes[None] + (lengths - exponent) / 2


def with_batch(
    clock: Clock, stream: Array, times: Array, centres: Centres, tally: Tally, is_open: Array
) -> tuple[Tally, Array]:
    """One more batch at each time that `is_open`; and whether the budget refused it."""
    n_times, n_slots, dimension = centres.points.shape
    proposals = jax.vmap(_Proposal.of)(centres, tally)
    noise = standard_normal(stream, (n_times * BATCH, dimension), centres.points.dtype)
    draws = uniform(substream(stream, 1, 1), (n_times, BATCH + 1)).astype(noise.dtype)
    points = jax.vmap(_Proposal.sample)(proposals, noise.reshape(n_times, BATCH, -1), draws[:, 0])
    found = clock.evaluate(points, times[:, None], is_open[:, None])

    def added(
        old: Tally,
        proposal: _Proposal,
        points: Array,
        fails: Array,
        is_nan: Array,
        failed_components: Array,
        draws: Array,
    ) -> Tally:
        parts = proposal.log_parts(points)
        ratios = jnp.exp(jnp.minimum(-jax.nn.logsumexp(parts, axis=1) - old.log_unit, 40))
        weights = jnp.where(fails, ratios, 0)
        by_centre = jax.nn.logsumexp(parts[:, :-1].reshape(BATCH, 3, n_slots), axis=1)
        credits = weights[:, None] * jax.nn.softmax(by_centre, axis=1)
        block = old.n_batches % N_BLOCKS
        masses = old.masses[block] + weights
        kept = jnp.where((draws * masses < weights)[:, None], points, old.failures[block])
        is_away = jnp.log(ratios) + old.log_unit > _LOG_ORDINARY
        flags = (
            jnp.stack([~is_away, is_away])[:, None]
            & jnp.stack([is_nan, jnp.ones_like(is_nan)])[None]
        )
        n_skipped = is_nan.sum(dtype=float) if clock.model.on_nan == "skip" else 0
        return Tally(
            log_unit=old.log_unit,
            n_batches=old.n_batches + 1,
            n_counted=old.n_counted + BATCH - n_skipped,
            first=old.first + weights.sum(),
            second=old.second + jnp.sum(weights**2),
            nan_mass=old.nan_mass + jnp.sum(ratios, where=is_nan),
            nan_counts=old.nan_counts + flags.sum(axis=2, dtype=float),
            by_centre=old.by_centre + credits.sum(axis=0),
            moments=old.moments + jnp.matmul(credits.T, points, precision="highest"),
            by_component=old.by_component
            + jnp.where(failed_components, weights[:, None], 0).sum(0),
            failures=old.failures.at[block].set(kept),
            masses=old.masses.at[block].set(masses),
        )

    new = jax.vmap(added)(tally, proposals, points, *found[1:4], draws[:, 1:])
    counts = is_open & ~found.is_refused
    return jax.tree.map(partial(where_rows, counts), new, tally), found.is_refused
