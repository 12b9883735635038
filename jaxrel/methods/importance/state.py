"""What importance sampling starts from, and what it carries from batch to batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.methods.importance.proposal import Proposal
from jaxrel.methods.importance.weights import WeightSums
from jaxrel.runtime.calls import Calls
from jaxrel_kernels.selection import resampled, take


class Start(NamedTuple):
    """What is known before the first batch.

    Attributes:
        anchors: (n, dimension) points in or near the failure region.
        weights: (n,) of the anchors, which sum to 1.
        are_failures: whether the anchors are a sample of the failure region.
        is_common: whether failure is so common that the inputs' own distribution will do.
        max_calls: the budget of the batches.
        patience: after this many calls, give up if the weights are heavy or the run is too slow.
        slowest: the most calls · cov² that is worth going on with.
        plain: the (NaNs, calls) of a search's samples of the inputs' own distribution.
    """

    anchors: Array
    weights: Array
    are_failures: Array
    is_common: Array
    max_calls: Array
    patience: Array
    slowest: Array
    plain: tuple[Array, Array]


class Fit(NamedTuple):
    """A proposal q, the number of directions that it was fitted in, and log φ/q at the anchors."""

    proposal: Proposal
    rank: Array
    anchor_log_weights: Array


class ImportanceState(NamedTuple):
    """What passes from one batch to the next."""

    n_steps: Array
    done: Array
    fit: Fit
    n_restarts: Array
    restarts: Array  # with the next batch
    sums: WeightSums
    log_weights: Array  # of the latest batch
    # Each row stands for the failures that have had that row in any batch, with their total weight.
    failures: Array
    log_masses: Array
    calls: Calls

    @property
    def failure_weights(self) -> Array:
        """Of the rows of `failures`. They sum to 1, or are all 0."""
        return jnp.nan_to_num(jax.nn.softmax(self.log_masses))

    def some_failures(self, count: int) -> Array:
        """(count, dimension): a sample of the failure region, without weights."""
        return take(self.failures, resampled(self.failure_weights, count, 0.5))
