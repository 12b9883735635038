"""The loop of SSER (section 2.2.4): choose a domain, split it, enrich and expand its halves."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.active.bounds import PfBounds
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.first_design import wide_design
from jaxrel.active.hidden import HiddenRegions
from jaxrel.active.report import Outcome, concluded, no_failure_found, status_of_smooth
from jaxrel.active.verdicts import lacks_calls
from jaxrel.methods.sser import totals
from jaxrel.methods.sser.domain import Domain
from jaxrel.methods.sser.expansion import Expanded, Setting, expand
from jaxrel.methods.sser.sides import disputed_points
from jaxrel.results.sser import Partition
from jaxrel.results.status import Status
from jaxrel.surrogates.boxes import Box
from jaxrel.surrogates.embedding import Embedding, Piece
from jaxrel.surrogates.warped import Warped, Warping, scaled
from jaxrel_kernels.padding import padded

# The paper asks this of both equation 16 and equation 23.
_STEADY_ROUNDS = 3
# pf has stopped moving when its last three values have less relative variance than this (16).
_STEADY_VARIANCE = 1e-3
# Where nothing seems to fail, the largest box is split this often before the run gives up.
_ROUNDS_WITHOUT_FAILURE = 5
# When the budget ends within a split, a half needs this many new points to judge a fit by.
_FEWEST_NEW_POINTS = 4
# Without new points, a fit is judged by this many times `n_per_domain`, nearest the limit state.
_JUDGED_FACTOR = 3
# Of earlier evaluations, the expansions take this many, so that a fit stays within seconds.
_MOST_EARLIER = 3000


class SserOptions(NamedTuple):
    """See `sser`."""

    n_initial: int
    n_per_domain: int
    n_probes: int
    tolerance: float
    has_global_fit: bool


class Partitioning:
    """The terminal domains, as they are refined.

    Attributes:
        points, values: the calls that the domains know of, with the values warped.
    """

    domain_kind = Domain
    is_warped = True
    # A sliver of failure far below the tolerance is not sought, so no more precision is claimed.
    claimed_share = 0.25

    def __init__(self, design: ExperimentalDesign, setting: Setting, options: SserOptions) -> None:
        self.design = design
        self.setting = setting
        self.options = options
        self.domains: list[Domain] = []
        self.points = design.points[:0]
        self.values = self._errors = np.zeros(0)
        self._warping = Warping(design.squeezes, self.is_warped)
        self._hidden = HiddenRegions(design, options.n_probes)
        self._everywhere = Box.everywhere(design.dimension)

    def run(self) -> tuple[Outcome, Partition]:
        """Learn, and estimate."""
        design = self.design
        with design.running():
            design.begin_with(self.first_design())
            self._rewarp([self._everywhere])
            status = self._divide() if design.is_offline else self._refine()
            found, logs = totals.estimate(self.domains)
            model = Warped.around(self._embedding(), self._warping.warp)
            sampled = totals.sampled(self.setting, self.domains, model)
        bounds = totals.bounds_of(self.domains)
        bounds = totals.widened_to(bounds, self.claimed_share * self.options.tolerance)
        partition = totals.partition_of(self.domains, logs, found.log_pf)
        if found.log_pf == -math.inf or status is Status.NO_FAILURE:
            outcome = no_failure_found(design, status, model, bounds.log_high)
            return outcome._replace(sampled=sampled), partition
        outcome = self._hidden.checked(concluded(design, bounds, found, status, model, sampled))
        status = status_of_smooth(design, outcome.status, model.inner)
        return outcome._replace(status=status), partition

    def first_design(self) -> np.ndarray:
        """Step 1b."""
        return wide_design(self.design.random, self.options.n_initial, self.design.squeezes)

    def stopping_bounds(self) -> PfBounds:
        """Those that equation 23 is asked of."""
        return totals.bounds_of(self.domains)

    def explores(self, is_steady: bool, has_explored: bool) -> bool:
        """Equation 15. Exploring twice running would starve a domain that is known to be wrong."""
        return is_steady and not has_explored

    def batch_sizes(self) -> list[int]:
        """The calls in each half of a split, before each fit.

        The halves are enriched twice: where the parent is in doubt, and then where their own
        surrogates are. Without the second time, nothing would test what those claim.
        """
        return [(self.options.n_per_domain + 1) // 2, self.options.n_per_domain // 2]

    def _refine(self) -> Status:
        design = self.design
        estimates = list[float]()
        n_narrow = 0
        n_blind = 0
        is_exploring = False
        while True:
            bounds = self.stopping_bounds()
            design.record_stage(0.0, *bounds)
            estimates.append(math.exp(bounds.log_pf))
            n_narrow = n_narrow + 1 if bounds.has_beta_within(self.options.tolerance) else 0
            n_blind = n_blind + 1 if bounds.rules_out_failure else 0
            if n_narrow >= _STEADY_ROUNDS and design.has_failure:
                if not self._is_surprised_by_probes(bounds.beta):
                    design.record_stage(0.0, *bounds)
                    return Status.MAX_CALLS if design.was_cut_short else Status.OK
                n_narrow = 0
                continue
            if n_blind > _ROUNDS_WITHOUT_FAILURE:
                return Status.NO_FAILURE
            is_exploring = self.explores(_is_steady(estimates), is_exploring) or n_blind > 0
            chosen = max(
                self.domains, key=lambda d: d.box.log_probability if is_exploring else d.doubt
            )
            if design.was_cut_short or not self._split(chosen):
                return Status.MAX_CALLS
            self._rewarp([each.box for each in self.domains])

    def _divide(self) -> Status:
        """With earlier evaluations alone, a domain is split while its halves hold enough."""
        while True:
            bounds = self.stopping_bounds()
            self.design.record_stage(0.0, *bounds)
            if bounds.has_beta_within(self.options.tolerance) and not lacks_calls(self.design):
                return Status.OK
            chosen = max(self.domains, key=lambda each: each.doubt)
            halves = chosen.best_split()
            if min(box.holds(self.points).sum() for box in halves) < self.options.n_per_domain:
                return Status.MAX_CALLS
            self.domains = self._without(chosen) + self._afresh(list(halves))

    def _split(self, domain: Domain) -> bool:
        """Whether the budget allowed it."""
        design = self.design
        n_seen = len(self.values)
        if not design.can_call:
            return False
        floor = totals.log_negligible(self.domains)
        others = self._without(domain)
        boxes = domain.best_split()
        halves = [self.domain_kind(self.setting, box, domain.local, floor) for box in boxes]
        for turn, count in enumerate(self.batch_sizes()):
            batch = np.concatenate([self._enrichment(half, count, not turn) for half in halves])
            design.evaluate(self.setting.random.permutation(batch))
            new = design.training_set(_MOST_EARLIER)[0][len(self.values) :]
            n_new = min(box.holds(new).sum() for box in boxes)
            if n_new < (_FEWEST_NEW_POINTS if design.was_cut_short else 1):
                return turn > 0
            self._take_in()
            halves = self._embedded([(box, domain.local.piece) for box in boxes], n_seen)
            self.domains = others + halves
        return True

    def _enrichment(self, domain: Domain, count: int, is_first: bool) -> np.ndarray:
        """Some points anywhere in the box if it has few, and the rest where g is in doubt (22)."""
        box = domain.box
        n_lacking = max(self.options.n_per_domain - int(box.holds(self.points).sum()), 0)
        doubtful = domain.doubtful_points(max(count - is_first * n_lacking // 2, 1))
        normals = self.setting.random.standard_normal((count - len(doubtful), len(box.low)))
        return np.concatenate([doubtful, box.squeezed_in(normals)])

    def _is_surprised_by_probes(self, beta: float) -> bool:
        """If one fails, the domains that were probed are expanded again."""
        n_seen = len(self.values)
        embedding = self._embedding()
        disputed = disputed_points(
            self.design.random, self.domains, embedding, self.options.n_probes
        )
        is_surprised = bool(np.any(self.design.evaluate(disputed) <= 0))
        is_surprised = is_surprised or self._hidden.surprise(embedding.mean, beta)
        self._take_in()
        new = self.points[n_seen:]
        self._errors = np.append(self._errors, self.values[n_seen:] - embedding.mean(new))
        if is_surprised:
            probed = [each for each in self.domains if each.box.holds(new).any()]
            renewed = self._embedded([(each.box, each.local.piece) for each in probed], n_seen)
            self.domains = self._without(*probed) + renewed
        return is_surprised

    def _rewarp(self, boxes: list[Box]) -> None:
        """Under a new warp the old expansions are void, and each box begins again."""
        points, values = self.design.training_set(_MOST_EARLIER)

        def left_out(warped: np.ndarray) -> np.ndarray:
            return expand(self.setting, self._everywhere, None, points, warped).errors

        if self._warping.renew(points, values, left_out):
            self._take_in()
            self.domains = self._afresh(boxes)

    def _take_in(self) -> None:
        self.points, values = self.design.training_set(_MOST_EARLIER)
        self.values = scaled(self._warping.warp, values)

    def _embedded(self, parents: list[tuple[Box, Piece]], n_seen: int) -> list[Domain]:
        """Judged at the newest points, since a parent has been fitted to the others."""
        whole = self._global_fits()
        domains = []
        for box, parent in parents:
            fresh = n_seen + np.flatnonzero(box.holds(self.points[n_seen:]))
            domains.append(self._best_of(box, [self._expanded(box, parent), *whole], fresh))
        return domains

    def _afresh(self, boxes: list[Box]) -> list[Domain]:
        """With expansions of g itself, which leave-one-out can judge at any point."""
        whole = self._global_fits() if len(boxes) > 1 else []
        domains = []
        for box in boxes:
            inside = np.flatnonzero(box.holds(self.points))
            nearest = inside[np.argsort(np.abs(self.values[inside]), kind="stable")]
            judged = nearest[: _JUDGED_FACTOR * self.options.n_per_domain]
            domains.append(self._best_of(box, [self._expanded(box, None), *whole], judged))
        return domains

    def _global_fits(self) -> list[Expanded]:
        return [self._expanded(self._everywhere, None)] if self.options.has_global_fit else []

    def _expanded(self, box: Box, parent: Piece | None) -> Expanded:
        return expand(self.setting, box, parent, self.points, self.values)

    def _best_of(self, box: Box, rivals: list[Expanded], rows: np.ndarray) -> Domain:
        inside = box.holds(self.points)
        judged = [(each.judged_at(rows, self.values), each.errors) for each in rivals]
        local, errors = min(judged, key=lambda pair: pair[0].misfit.scatter)
        self._errors = np.where(inside, errors, padded(self._errors, len(inside)))
        return self.domain_kind(self.setting, box, local, totals.log_negligible(self.domains))

    def _without(self, *domains: Domain) -> list[Domain]:
        return [each for each in self.domains if each not in domains]

    def _embedding(self) -> Embedding:
        boxes = [each.box for each in self.domains]
        pieces = [each.local.piece for each in self.domains]
        marginals = self.setting.marginals
        return Embedding.of(boxes, pieces, marginals, self.points, self.values, self._errors)


def _is_steady(estimates: list[float]) -> bool:
    if len(estimates) < _STEADY_ROUNDS:
        return False
    return bool(np.var(estimates[-_STEADY_ROUNDS:], ddof=1) < _STEADY_VARIANCE * estimates[-1] ** 2)
