"""The loop of SSER (section 2.2.4): choose a domain, split it, enrich and expand its halves."""

import math

import numpy as np

from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.first_design import wide_design
from jaxrel.active.report import Outcome, concluded, no_failure_found
from jaxrel.methods.sser import totals
from jaxrel.methods.sser.domain import Domain
from jaxrel.methods.sser.expansion import Expanded, Setting, expand
from jaxrel.results.sser import Partition
from jaxrel.results.status import Status
from jaxrel.surrogates.boxes import Box
from jaxrel.surrogates.embedding import Embedding, Piece
from jaxrel_kernels.padding import padded

# The paper asks this of both equation 16 and equation 23.
_STEADY_ROUNDS = 3
# pf has stopped moving when its last three values have less relative variance than this (16).
_STEADY_VARIANCE = 1e-3
# Where nothing seems to fail, the largest box is split this often before the run gives up.
_ROUNDS_WITHOUT_FAILURE = 5
# When the budget ends within a split, a half needs this many new points to judge a fit by.
_FEWEST_NEW_POINTS = 4
# A sliver of failure far below the tolerance is not sought, so no more precision is claimed.
_CLAIMED_SHARE = 0.25
# Of earlier evaluations, the expansions take this many, so that a fit stays within seconds.
_MOST_EARLIER = 3000


class Partitioning:
    """The terminal domains, as they are refined."""

    def __init__(
        self,
        design: ExperimentalDesign,
        setting: Setting,
        n_initial: int,
        n_per_domain: int,
        tolerance: float,
    ) -> None:
        self._design = design
        self._setting = setting
        self._n_initial = n_initial
        self._n_per_domain = n_per_domain
        self._tolerance = tolerance
        self._domains: list[Domain] = []

    def run(self) -> tuple[Outcome, Partition]:
        """Learn, and estimate."""
        design = self._design
        with design.running():
            random = self._setting.random
            design.begin_with(wide_design(random, self._n_initial, design.squeezes))
            self._points, self._values = design.training_set(_MOST_EARLIER)
            self._errors = np.zeros(0)
            root = Box.everywhere(design.dimension)
            self._domains = [self._best_of(root, [self._expanded(root, None)], 0)]
            status = self._refine()
            found, logs = totals.estimate(self._domains)
        boxes = [d.box for d in self._domains]
        pieces = [d.local.piece for d in self._domains]
        marginals = self._setting.marginals
        model = Embedding.of(boxes, pieces, marginals, self._points, self._values, self._errors)
        with np.errstate(invalid="ignore"):
            partition = Partition(
                low=model.low,
                high=model.high,
                probability=np.exp([box.log_probability for box in boxes]),
                share=np.exp(logs - found.log_pf),
            )
        bounds = totals.widened_to(
            totals.bounds_of(self._domains), _CLAIMED_SHARE * self._tolerance
        )
        if found.log_pf == -math.inf or status is Status.NO_FAILURE:
            return no_failure_found(design, status, model, bounds.log_high), partition
        return concluded(design, bounds, found, status, model), partition

    def _refine(self) -> Status:
        design = self._design
        estimates = list[float]()
        n_narrow = 0
        n_blind = 0
        is_exploring = False
        while True:
            bounds = totals.bounds_of(self._domains)
            design.record_stage(0.0, *bounds)
            estimates.append(math.exp(bounds.log_pf))
            n_narrow = n_narrow + 1 if bounds.has_beta_within(self._tolerance) else 0
            n_blind = n_blind + 1 if bounds.rules_out_failure else 0
            if n_narrow >= _STEADY_ROUNDS and design.has_failure:
                return Status.OK
            if n_blind > _ROUNDS_WITHOUT_FAILURE:
                return Status.NO_FAILURE
            # Equations 15 and 16. Exploring twice running would starve a domain known to be wrong.
            is_exploring = (_is_steady(estimates) and not is_exploring) or n_blind > 0
            chosen = max(
                self._domains, key=lambda d: d.box.log_probability if is_exploring else d.doubt
            )
            if design.was_cut_short or not self._split(chosen):
                return Status.MAX_CALLS

    def _split(self, domain: Domain) -> bool:
        """Whether the budget allowed it.

        The halves are enriched twice: where the parent is in doubt, and then where their own
        surrogates are. Without the second time, nothing would test what those claim.
        """
        design = self._design
        n_seen = len(self._values)
        if not design.can_call:
            return False
        floor = totals.log_negligible(self._domains)
        parent = domain.local.piece
        others = [each for each in self._domains if each is not domain]
        halves = [Domain(self._setting, box, domain.local, floor) for box in domain.best_split()]
        for is_first in (True, False):
            batch = np.concatenate([self._enrichment(half, is_first) for half in halves])
            design.evaluate(self._setting.random.permutation(batch))
            points, values = design.training_set(_MOST_EARLIER)
            n_new = min(half.box.holds(points[len(self._values) :]).sum() for half in halves)
            if n_new < (_FEWEST_NEW_POINTS if design.was_cut_short else 1):
                return not is_first
            self._points = points
            self._values = values
            whole = self._expanded(Box.everywhere(design.dimension), None)
            halves = [
                self._best_of(h.box, [self._expanded(h.box, parent), whole], n_seen) for h in halves
            ]
            self._domains = others + halves
        return True

    def _enrichment(self, domain: Domain, is_first: bool) -> np.ndarray:
        """Some points anywhere in the box if it has few, and the rest where g is in doubt (22)."""
        count = (self._n_per_domain + is_first) // 2
        box = domain.box
        n_anywhere = is_first * max(self._n_per_domain - int(box.holds(self._points).sum()), 0) // 2
        doubtful = domain.doubtful_points(max(count - n_anywhere, 1))
        normals = self._setting.random.standard_normal((count - len(doubtful), len(box.low)))
        return np.concatenate([doubtful, box.squeezed_in(normals)])

    def _expanded(self, box: Box, parent: Piece | None) -> Expanded:
        return expand(self._setting, box, parent, self._points, self._values)

    def _best_of(self, box: Box, rivals: list[Expanded], n_seen: int) -> Domain:
        """Judged at the newest points, since a parent has been fitted to the others."""
        inside = box.holds(self._points)
        fresh = n_seen + np.flatnonzero(inside[n_seen:])
        judged = [(each.judged_at(fresh, self._values), each.errors) for each in rivals]
        local, errors = min(judged, key=lambda pair: pair[0].misfit.scatter)
        self._errors = np.where(inside, errors, padded(self._errors, len(inside)))
        return Domain(self._setting, box, local, totals.log_negligible(self._domains))


def _is_steady(estimates: list[float]) -> bool:
    if len(estimates) < _STEADY_ROUNDS:
        return False
    return bool(np.var(estimates[-_STEADY_ROUNDS:], ddof=1) < _STEADY_VARIANCE * estimates[-1] ** 2)
