"""The terms 1[g(u) ≤ 0] · φ(u)/q(u): their mean, its error, and whether those can be trusted."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.results.nan_ledger import NanLedger
from jaxrel_kernels.moments import Moments

# The tail is judged from the largest terms of groups, which take no sorting and fixed memory. With
# five groups to a term in the tail, few of the largest terms share one.
_N_GROUPS = 100
_N_IN_TAIL = 20
# Above 0.5 the variance is infinite. Hill's estimate from 20 terms errs by about 0.1 there.
_HEAVY_TAIL = 0.6
_FEWEST_EFFECTIVE = 30  # the customary least for a mean to be near normal
_MOST_UNSEEN = 0.01  # a share of pf that is negligible however small `cov` is
# A sound proposal gives weights whose variance is a few times their squared mean.
_EVEN_ENOUGH = 8.0
_MOST_INFLATION = 4.0  # of the variance, so that the error is at most doubled


class WeightSums(NamedTuple):
    """Of the samples since the last fit."""

    moments: Moments
    by_component: Array  # sums of weights, in the moments' unit
    largest: Array  # the largest log term in each of `_N_GROUPS` groups
    nans: NanLedger  # with the sum of their weights for a probability
    n_calls: Array

    @classmethod
    def empty(cls, n_components: int) -> Self:
        """Of no samples, for a system of that many components."""
        return cls(
            moments=Moments.zero(),
            by_component=jnp.zeros(n_components),
            largest=jnp.full(_N_GROUPS, -jnp.inf),
            nans=NanLedger.empty(),
            n_calls=jnp.zeros(()),
        )

    def plus(self, log_terms: Array, failed_components: Array) -> Self:
        """With a batch's `log_terms` (n,), which are −inf for safe samples."""
        moments = self.moments.plus(log_terms)
        kept = self.by_component * jnp.exp(self.moments.log_unit - moments.log_unit)
        terms = jnp.exp(log_terms - moments.log_unit)
        gained = jnp.where(failed_components, terms[:, None], 0).sum(axis=0)
        grouped = jnp.pad(log_terms, (0, -len(log_terms) % _N_GROUPS), constant_values=-jnp.inf)
        largest = jnp.maximum(self.largest, grouped.reshape(-1, _N_GROUPS).max(axis=0))
        return self._replace(moments=moments, by_component=kept + gained, largest=largest)

    @property
    def cov(self) -> Array:
        """The mean's relative standard error, raised for what a sample of terms does not show.

        Their variance is raised by its own standard error, since it is lowest where pf is too low.
        And terms that scatter widely come from a poor proposal, whose largest are yet to come.
        """
        moments = self.moments
        unevenness = jnp.clip(moments.n_terms * moments.cov**2 / _EVEN_ENOUGH, 1, _MOST_INFLATION)
        return moments.cov * jnp.sqrt(unevenness * (1 + jnp.sqrt(2 / moments.freedom)))

    @property
    def tail_index(self) -> Array:
        """Hill's estimate: the mean of log(wᵢ / wₖ₊₁) over the k largest terms."""
        top = lax.top_k(self.largest, _N_IN_TAIL + 1)[0]
        return jnp.mean(top[:-1]) - top[-1]

    @property
    def is_dominated(self) -> Array:
        """Whether a few terms make the mean."""
        return (self.tail_index > _HEAVY_TAIL) | ~(self.moments.n_effective >= _FEWEST_EFFECTIVE)

    def misses(self, log_weights: Array, shares: Array) -> Array:
        """Whether too much of pf lies where one sample would move the mean by a standard error.

        Known failures tell that, with their log φ/q and their `shares` of pf.
        """
        is_unseen = log_weights > self.moments.log_unit + jnp.log(self.moments.second) / 2
        return jnp.sum(shares, where=is_unseen) > jnp.maximum(self.moments.cov, _MOST_UNSEEN)
