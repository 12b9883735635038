"""SSER as Wagner, Marelli, Papaioannou, Straub and Sudret published it.

The bootstrap alone steers and ends the run. The misfit enters only the result's interval.
"""

import numpy as np

from jaxrel.active.bounds import PfBounds
from jaxrel.active.candidates import Candidates
from jaxrel.active.report import Outcome
from jaxrel.active.verdicts import vouched_for
from jaxrel.methods.sser.domain import FEWEST_DOUBTFUL, NEAR_SHARE, Domain
from jaxrel.methods.sser.partitioning import Partitioning
from jaxrel.results.sser import Partition

_ALPHA = 0.025  # of equation 13
# Each sample is predicted by all replications, so no more than this many are asked.
_MOST_ASKED = 4000


class PublishedDomain(Domain):
    """A box that knows of no error but its replications'."""

    counts_noise = False  # pf is that of the expansions as they are (7).

    @property
    def doubt(self) -> float:
        """The root of equation 14, which ranks alike and does not underflow."""
        return self.high * float(np.std(self.replications / (self.high or 1)))

    def doubtful_among(self, candidates: Candidates) -> Candidates:
        """Z⁺: where a replication has the other sign (17), or else is near 0 (20 and 21)."""
        order = np.argsort(np.abs(candidates.mean), kind="stable")
        n_near = np.searchsorted(np.cumsum(np.exp(candidates.log_weights[order])), NEAR_SHARE)
        margin = abs(candidates.mean[order[np.clip(n_near, FEWEST_DOUBTFUL, len(order) - 1)]])
        # A sample's sign is the likelier to change, the nearer it is to the limit state.
        log_worth = -np.log1p(np.argsort(order))
        asked = candidates.sampled(self.setting.random, log_worth, _MOST_ASKED)
        replicated = self.replicated(asked)
        is_misclassified = np.any((replicated <= 0) != (asked.mean <= 0)[:, None], axis=1)
        if is_misclassified.any():
            return asked.rows(is_misclassified)
        return asked.rows((np.abs(replicated).min(axis=1) <= margin) | (abs(asked.mean) <= margin))


class PublishedPartitioning(Partitioning):
    """Section 2.2.4."""

    domain_kind = PublishedDomain
    is_warped = False
    # No call tests a box's last expansion, so the misfit may miss much.
    claimed_share = 1.0

    def run(self) -> tuple[Outcome, Partition]:
        outcome, partition = super().run()
        pf = sum(each.pf for each in self.domains)
        bias = sum(each.omitted for each in self.domains) / pf if pf else 0.0
        return vouched_for(self.design, outcome, bias), partition

    def first_design(self) -> np.ndarray:
        """A random sample of the inputs."""
        return self.design.random.standard_normal((self.options.n_initial, self.design.dimension))

    def stopping_bounds(self) -> PfBounds:
        """Equation 13."""
        replications = np.sum([each.replications for each in self.domains], axis=0)
        pf = sum(each.pf for each in self.domains)
        with np.errstate(divide="ignore"):
            logs = np.log([pf, *np.quantile(replications, [_ALPHA, 1 - _ALPHA])])
        return PfBounds(*np.minimum(logs, 0))

    def explores(self, is_steady: bool, has_explored: bool) -> bool:
        """Equation 15."""
        return is_steady

    def batch_sizes(self) -> list[int]:
        """Each half gets all its calls before its one fit."""
        return [self.options.n_per_domain]
