"""The loop of active learning: fit, sample candidates, ask whether to stop, and call g."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxrel import checks
from jaxrel.active import correction
from jaxrel.active.bounds import PfBounds
from jaxrel.active.candidates import Candidates
from jaxrel.active.coherence import coherence_of
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.emulator import Emulator
from jaxrel.active.first_design import spread_out, wide_design
from jaxrel.active.flags import FlagChecks
from jaxrel.active.learning import LearningFunction
from jaxrel.active.probes import Probing
from jaxrel.active.samplers import CandidateSampler
from jaxrel.active.state import LearningState
from jaxrel.active.stopping import StoppingRule, has_converged
from jaxrel.results.status import Status

# Hyperparameters and candidates cost most, and a few calls change them little. They are renewed
# when the design has grown by this factor.
_GROWTH = 1.08
# A round adds at least this share of the points so far. One call would teach too little for the
# fit that it takes.
_LEAST_BATCH_SHARE = 1 / 40
# A surrogate can be sure and wrong. So a run ends only when it has looked converged before and
# after this many rounds of challenges, which are chosen as if errors were larger by this factor.
_CHALLENGES = 2
_CHALLENGE_FACTOR = 2
# Where nothing seems to fail, this many rounds look for failure before the run gives up. Each
# takes the remotest of some points that reach further out than the first design did.
_SEARCHES_WITHOUT_FAILURE = 6
_REMOTE_TRIALS = 50
_REMOTE_REACH = 1.5
# Probes wait until the band is this narrow, when β is known. Their values then still help the fit.
_COV_FOR_PROBES = 0.5
# The band narrows about as 1/√calls. Correcting is the cheaper way once it needs fewer calls than
# that would, and fewer than this share of the calls so far.
_CORRECTION_SHARE = 0.6
# Whatever it needs, it gets this share of a budget, and takes over beyond this many points of
# learning, since a fit costs their cube.
_RESERVED_SHARE = 1 / 3
_MOST_LEARNED = 450


def default_budget(max_calls: int | None, dimension: int) -> int:
    """A model that never settles must not run for ever."""
    return 300 + 10 * dimension if max_calls is None else max_calls


@dataclasses.dataclass
class LearningOptions:
    """A method is a choice of these, and of an `Emulator`.

    Attributes:
        sampler: draws the candidates.
        learning: picks `batch_size` of them, or more.
        rules: all must hold.
        n_probes: the most calls that look for a hidden region.
        corrects: whether a surrogate that stays in doubt is left to `correction`.
        is_guarded: without it the loop has no challenges, calibration, growing batches or kept
            candidates, as in the papers.
    """

    sampler: CandidateSampler
    learning: LearningFunction
    rules: Sequence[StoppingRule]
    target_cov: float
    batch_size: int
    n_probes: int
    corrects: bool = False
    is_guarded: bool = True

    def __post_init__(self) -> None:
        self.target_cov = checks.fraction("target_cov", self.target_cov)
        self.batch_size = checks.whole_number("batch_size", self.batch_size, 1, 1000)


class ActiveLearning:
    """Refines the surrogate of a design that has begun, until pf is known.

    Attributes:
        probing: the search for a hidden region.
        choices: (n_calls, member, its label) for each change of model.
    """

    def __init__(
        self, design: ExperimentalDesign, emulator: Emulator, options: LearningOptions
    ) -> None:
        self._design = design
        self._emulator = emulator
        self._options = options
        self._n_at_renewal = 0
        self._flag_checks = FlagChecks(design)
        self.probing = Probing(design, options.n_probes)
        self.choices = list[tuple[int, int, tuple[int, ...]]]()

    def learn(self) -> tuple[LearningState, Status]:
        """The status is `MAX_CALLS` too if calls are left for a correction."""
        state, status = self._rounds()
        if not self._options.is_guarded:
            # A published loop believes its model. The error bar still holds it to its record.
            self._emulator.observe_left_out()
            model = self._emulator.fit(tune=False)
            candidates = state.candidates.predicted_by(model.latent_predictor)
            state = state._replace(model=model, candidates=candidates)
            # Its rule holds as soon as one mode is known, and nothing has looked for others.
            if not (status or state.bounds.meets(self._options.target_cov)):
                status = Status.POOR_SURROGATE
        return state, status

    def _rounds(self) -> tuple[LearningState, Status]:
        design = self._design
        n_challenges = _CHALLENGES if self._options.is_guarded and not design.is_offline else 0
        n_passed = 0
        n_blind = 0
        if design.is_offline:
            self._emulator.fit(tune=True)
            self._emulator.observe_left_out()
        state = self._renewed()
        while True:
            bounds = state.candidates.pf_bounds(state.latent_threshold, state.coherence)
            design.record_stage(state.threshold, *bounds)
            is_blind = state.threshold == 0 and bounds.rules_out_failure
            is_converged = has_converged(self._options.rules, state) and not is_blind
            is_handed_over = not is_converged and self._is_correction_due(state)
            is_known = is_converged or is_handed_over or bounds.cov < _COV_FOR_PROBES
            probes = self._probes(state, bounds) if is_known else design.points[:0]
            n_passed = n_passed + 1 if is_converged else 0
            n_blind = n_blind + 1 if is_blind else 0
            if n_passed > n_challenges and design.has_failure and not len(probes):
                doubted = self._flag_checks.due()
                if not (self._options.is_guarded and len(doubted)):
                    return state, Status.OK
                self._flag_checks.make(doubted)
                self._emulator.observe()
                state = self._renewed()
                continue
            if n_blind > _SEARCHES_WITHOUT_FAILURE:
                return state, Status.NO_FAILURE
            if not design.can_call or (is_handed_over and not len(probes)):
                return state, Status.MAX_CALLS

            thinned = state.candidates.thinned(design.random, state.latent_threshold)
            state = state._replace(candidates=thinned)
            n_known = design.n_known
            if len(probes):
                self.probing.make(probes)
                n_passed = max(n_passed - 1, 0)  # They challenge nothing near the limit state.
            # A skipped call teaches nothing and challenges nothing, so another is made instead.
            while design.n_known == n_known and design.can_call:
                self._call(state, is_blind, is_challenge=n_passed > 0)
            if design.n_known == n_known:
                n_passed = 0
            was_surprise = not self._options.is_guarded or self._emulator.observe()
            is_stale = was_surprise or is_blind or n_passed > 0 or state.threshold > 0
            state = self._renewed() if is_stale else self._updated(state)

    def _renewed(self) -> LearningState:
        """With new hyperparameters and new candidates."""
        design = self._design
        self._n_at_renewal = design.n_known
        model = self._emulator.fit(tune=True)
        latest = {member: choice for _, member, choice in self.choices}
        for number, member in enumerate(self._emulator.members):
            if latest.get(number) != member.choice:
                self.choices.append((design.n_calls, number, member.choice))
        state = self._options.sampler(model)._replace(history=design.history)
        if self._options.is_guarded and not state.threshold:
            state = state._replace(coherence=coherence_of(model, state.candidates, design.random))
        return state

    def _updated(self, state: LearningState) -> LearningState:
        """With the latest calls taken in, and the rest kept for as long as it will do."""
        design = self._design
        if design.n_known >= _GROWTH * self._n_at_renewal or not design.can_call:
            return self._renewed()
        model = self._emulator.fit(tune=False)
        candidates = state.candidates.predicted_by(model.latent_predictor)
        state = state._replace(model=model, candidates=candidates)
        # The calls were aimed at these candidates, so only new ones can confirm convergence.
        is_ending = has_converged(self._options.rules, state) or self._is_correction_due(state)
        return self._renewed() if is_ending else state

    def _is_correction_due(self, state: LearningState) -> bool:
        design = self._design
        n_left = design.n_left - self.probing.n_reserved
        if not (
            self._options.corrects and design.has_failure and n_left >= correction.FEWEST_CALLS
        ):
            return False
        cov_of_one = correction.cov_of_one_call(state.candidates)
        n_needed = correction.calls_needed(cov_of_one, self._options.target_cov)
        n_reserved = _RESERVED_SHARE * (design.n_calls + design.n_left)
        growth = min(state.bounds.shortfall(self._options.target_cov), 2) ** 2 - 1
        return (
            n_needed <= min(min(growth, _CORRECTION_SHARE) * design.n_calls, n_left)
            or n_left - self._batch_size < max(n_reserved, correction.FEWEST_CALLS)
            or design.n_known - design.n_first >= _MOST_LEARNED
        )

    def _probes(self, state: LearningState, bounds: PfBounds) -> np.ndarray:
        if state.threshold:
            return self._design.points[:0]
        return self.probing.due(lambda points: state.model.latent(points)[0], bounds.beta)

    @property
    def _batch_size(self) -> int:
        n_learned = self._design.n_known - self._design.n_earlier
        least = int(_LEAST_BATCH_SHARE * n_learned) if self._options.is_guarded else 1
        return max(self._options.batch_size, least)

    def _call(self, state: LearningState, is_blind: bool, is_challenge: bool) -> None:
        design = self._design
        n_before = len(design.log.values)
        candidates = self._open(state.candidates)
        if is_blind:
            design.evaluate(self._searches(candidates))
        elif is_challenge and not design.has_failure:
            design.evaluate(candidates.points[[np.argmin(candidates.mean)]])
        else:
            if is_challenge:
                candidates = candidates._replace(std=_CHALLENGE_FACTOR * candidates.std)
            state = state._replace(candidates=candidates)
            points = self._options.learning(state, self._batch_size, design.random)
            design.evaluate(points, self._emulator.wanted(state.model, points))
        if len(design.log.values) == n_before:  # All were known, and the loop must move on.
            design.evaluate(wide_design(design.random, 1, design.squeezes))

    def _open(self, candidates: Candidates) -> Candidates:
        """Those that have not been called, and are not next to a skipped call."""
        log = self._design.log
        is_open = log.is_clear(candidates.points) & log.is_new(candidates.points)
        return candidates if is_open.all() or not is_open.any() else candidates.rows(is_open)

    def _searches(self, candidates: Candidates) -> np.ndarray:
        """Where nothing seems to fail: the most promising point, and one far from all others."""
        design = self._design
        far = _REMOTE_REACH * wide_design(design.random, _REMOTE_TRIALS, design.squeezes)
        remote = spread_out(far, 1, design.points, design.squeezes)
        return np.concatenate([candidates.points[[np.argmin(candidates.u)]], far[remote]])
