"""Keeping the NaN ledger of a sampler.

Under on_nan="skip", g is +inf at a skipped point. A chain stays where it is, which leaves its
target unchanged, and the first samples are counted without such points. So a run estimates
P(g ≤ 0 | g returns a value), which is pf if crashes are unrelated to g.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.results.nan_ledger import NanLedger, excess_of, rate_of
from jaxrel.runtime.calls import calls_behind
from jaxrel.runtime.model import Model
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moves import Evaluation, Population
from jaxrel_kernels.nearness import near_failure

# A chain's proposals reach a part of its region about a third as often as independent samples do.
_CHAIN_SHORTFALL = 3.0
_ALIKE = 3.0  # standard errors

Counts = tuple[Array, Array]


def counts_of_nans(found: Evaluation) -> Counts:
    """The (NaNs, calls) behind an evaluation."""
    n_calls, n_nan = calls_behind(found)
    return n_nan, n_calls


def counts_in(points: Array, values: Array, counted: Array | bool = True) -> tuple[Counts, Counts]:
    """(skipped, all) of the independent samples that are `counted`: near failure, and away."""
    counted &= ~jnp.isnan(values)  # Rows that are not filled.
    is_near = near_failure(points, values) & counted
    is_away = ~is_near & counted
    is_skipped = values == jnp.inf
    counts = sums(is_skipped & is_near, is_near, is_skipped & is_away, is_away)
    return (counts[0], counts[1]), (counts[2], counts[3])


def after_chains(ledger: NanLedger, calls: Counts, log_probability: Array) -> NanLedger:
    """`calls` are the (NaNs, calls) of chains in a region of this probability.

    The latest level is the one that is near failure.
    """
    n_nan, n_calls = (jnp.asarray(count, float) for count in calls)
    share = jnp.minimum(_CHAIN_SHORTFALL * rate_of((n_nan, n_calls)), 1)
    log_total = jnp.logaddexp(ledger.log_probability, log_probability + jnp.log(share))
    return NanLedger.of(log_total, (n_nan, n_calls), ledger.away)


def after_level(
    ledger: NanLedger,
    model: Model,
    population: Population,
    calls: Counts,
    *,
    log_probability: Array,
    is_first: Array,
    is_last: Array,
) -> NanLedger:
    """For a run that begins with independent samples, and goes on with chains."""
    skips = model.on_nan == "skip"
    plain = calls
    if skips:  # A black box's repeats count here, as they do in the estimate.
        plain = sums(population.values == jnp.inf, ~jnp.isnan(population.values))  # type: ignore[assignment]
    first = of_plain_samples(plain)
    if skips:
        # With no later level to compare, the samples' places must tell.
        first = lax.cond(
            is_first & is_last,
            lambda: NanLedger.of(first.log_probability, *counts_in(*population[:2])),
            lambda: first,
        )
    later = after_chains(ledger, calls, log_probability)
    return NanLedger(numbers=jnp.where(is_first, first.numbers, later.numbers))


def of_plain_samples(calls: tuple[Any, Any]) -> NanLedger:
    """From the (NaNs, calls) of samples of the inputs' own distribution."""
    counts = jnp.asarray(calls[0], float), jnp.asarray(calls[1], float)
    return NanLedger.of(jnp.log(rate_of(counts)), (0, 0), counts)


class Skipped(NamedTuple):
    """The probability of a skipped call, by which an estimate that counts them as safe is low."""

    share: Array
    variance: Array  # of log(1 − share)


def skipped_share(plain: Counts, others: Counts) -> Skipped:
    """From `plain` samples. The `others` make it more precise, if they crash just as often."""
    are_alike = jnp.abs(excess_of(others, plain)) < _ALIKE
    n_nan = plain[0] + jnp.where(are_alike, others[0], 0)
    n_calls = plain[1] + jnp.where(are_alike, others[1], 0)
    n_returned = jnp.maximum(n_calls - n_nan, 1)
    share = n_nan / (n_nan + n_returned)
    return Skipped(share, share / n_returned)
