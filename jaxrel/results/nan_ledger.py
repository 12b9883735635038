"""Where a run met NaN, and what that means for its estimate."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.record import Record
from jaxrel.results.status import Status, first_that_applies

# NaNs are negligible if their probability is below a quarter of pf's standard error, and 5% of pf.
_NEGLIGIBLE_ERRORS = 0.25
_NEGLIGIBLE_SHARE = 0.05
# Chance alone exceeds this many standard errors in one run of 4000.
SIGNIFICANT_EXCESS = 3.5
_MANY_CALLS = 1000  # Beside so many calls without one, a single NaN is a significant excess.
_POLICIES = ("fail", "warn", "skip", "safe")

Counts = tuple[ArrayLike, ArrayLike]


class NanLedger(Record):
    """The probability that g is NaN, and counts of calls and NaNs near failure and away from it.

    Its six numbers lie in one array, since each array that leaves compiled code has a cost.
    """

    numbers: Any

    @classmethod
    def of(
        cls, log_probability: ArrayLike, near: Counts, away: Counts, policy: ArrayLike = 0
    ) -> Self:
        """`near` and `away` are (NaNs, calls)."""
        parts = log_probability, *near, *away, policy
        return cls(numbers=jnp.stack([jnp.asarray(part, float) for part in parts], axis=-1))

    @classmethod
    def empty(cls) -> Self:
        """Of a run that has met none."""
        return cls.of(-jnp.inf, (0, 0), (0, 0))

    @classmethod
    def near_failure(cls, log_probability: ArrayLike, n_nan: Array, n_calls: Array) -> Self:
        """For a method that cannot tell where its NaNs lie, so that they count as a cluster."""
        return cls.of(log_probability, (n_nan, n_nan), (0, jnp.maximum(n_calls, _MANY_CALLS)))

    @classmethod
    def unknown(cls, like: np.ndarray) -> Self:
        """For runs that were stored without one, whose `log_pf` is `like`."""
        numbers = np.zeros((*like.shape, 6), like.dtype)
        numbers[..., 0] = -np.inf
        return cls(numbers=numbers)

    @property
    def log_probability(self) -> Array:
        """Of a NaN, for inputs from their own distribution."""
        return self.numbers[..., 0]

    @property
    def near(self) -> tuple[Array, Array]:
        return self.numbers[..., 1], self.numbers[..., 2]

    @property
    def away(self) -> tuple[Array, Array]:
        return self.numbers[..., 3], self.numbers[..., 4]

    @property
    def total(self) -> tuple[Array, Array]:
        return self.near[0] + self.away[0], self.near[1] + self.away[1]

    def under(self, on_nan: str) -> Self:
        """Ready to be judged."""
        return self.of(self.log_probability, self.near, self.away, _POLICIES.index(on_nan))

    def plus(
        self, log_probability: ArrayLike, near: Counts = (0, 0), away: Counts = (0, 0)
    ) -> Self:
        """With more probability, and more counts."""
        added = self.numbers + self.of(0, near, away).numbers
        return type(self)(numbers=added.at[0].set(jnp.logaddexp(added[0], log_probability)))

    def joined(self, runs: Self) -> Self:
        """With the counts and probabilities of the runs along the leading axis of `runs` added."""
        near, away = (jax.tree.map(jnp.sum, counts) for counts in (runs.near, runs.away))
        total = self.plus(jax.nn.logsumexp(runs.log_probability), near, away)
        return self.of(total.log_probability, total.near, total.away, runs.numbers[:, 5].max())

    def averaged(self, n_runs: Array) -> Self:
        """With the mean of that many runs' probabilities, in place of their sum."""
        return type(self)(numbers=self.numbers.at[0].add(-jnp.log(n_runs)))

    def status(self, log_pf: Any, cov: Any) -> Array:
        """`MODEL_NAN`, `NAN_NEAR_FAILURE` or `OK`."""
        matters = self._matters(log_pf, cov)
        return first_that_applies(
            (self._is("warn") & matters & ~jnp.isnan(log_pf), Status.MODEL_NAN),
            (self._is("skip") & matters & self._clusters(log_pf), Status.NAN_NEAR_FAILURE),
        )

    def widened(self, low: Array, high: Array) -> tuple[Array, Array]:
        """An interval for pf, widened for all skipped points being safe, and for all failing."""
        share = jnp.maximum(rate_of(self.away), rate_of(self.total))
        # The probability is an estimate too, mostly from the NaNs away from failure.
        n_nan = jnp.where(self.away[0] > 0, self.away[0], self.near[0])
        margin = 1 + 3 / jnp.sqrt(jnp.maximum(n_nan, 1))
        most = jnp.minimum(high + jnp.exp(self.log_probability) * margin, 1)
        skips = self._is("skip")
        return jnp.where(skips, low * (1 - share), low), jnp.where(skips, most, high)

    def _is(self, on_nan: str) -> Array:
        return self.numbers[..., 5] == _POLICIES.index(on_nan)

    def _matters(self, log_pf: Array, cov: Array) -> Array:
        share = jnp.minimum(_NEGLIGIBLE_ERRORS * cov, _NEGLIGIBLE_SHARE)
        is_negligible = self.log_probability <= log_pf + jnp.log(share)
        return (self.log_probability > -jnp.inf) & ~is_negligible

    def _clusters(self, log_pf: Array) -> Array:
        is_denser = excess_of(self.near, self.away) > SIGNIFICANT_EXCESS
        return is_denser | (jnp.isnan(log_pf) & (rate_of(self.total) > 0.5))


def rate_of(counts: tuple[Array, Array]) -> Array:
    """NaNs over calls."""
    return counts[0] / jnp.maximum(counts[1], 1)


def excess_of(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """By how many standard errors one rate exceeds another: the root of the likelihood ratio."""
    common = rate_of((first[0] + second[0], first[1] + second[1]))

    def deviance(counts: tuple[Array, Array]) -> Array:
        n_nan, n_calls = counts
        gap = rate_of(counts) - common
        # Through log1p, so that millions of calls do not magnify rounding.
        with_nan = n_nan * jnp.log1p(jnp.where(n_nan > 0, gap / common, 0))
        without = (n_calls - n_nan) * jnp.log1p(jnp.where(n_nan < n_calls, -gap / (1 - common), 0))
        return 2 * (with_nan + without)

    root = jnp.sqrt(jnp.maximum(deviance(first) + deviance(second), 0))
    return jnp.sign(rate_of(first) - rate_of(second)) * root
