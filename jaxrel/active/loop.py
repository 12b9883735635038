"""The loop of active learning: fit, sample candidates, ask whether to stop, and call g."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxrel import checks
from jaxrel.active.bounds import SAMPLING_SHARE
from jaxrel.active.calibration import Calibration
from jaxrel.active.candidates import Candidates
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.final_estimate import estimate_pf
from jaxrel.active.first_design import spread_out, wide_design
from jaxrel.active.learning import LearningFunction
from jaxrel.active.report import Outcome, concluded, no_failure_found
from jaxrel.active.state import LearningState
from jaxrel.active.stopping import NarrowBounds, StoppingRule, has_converged
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.results.status import Status
from jaxrel.surrogates.gaussian_process import GaussianProcess, GaussianProcessFitter

CandidateSampler = Callable[[GaussianProcess], LearningState]
"""Draws new candidates for a surrogate, dense where the method is looking."""

# Of earlier evaluations, the process takes this many: its cost grows as the cube.
_MOST_EARLIER = 256
# Hyperparameters and candidates cost most, and a few calls change them little. They are renewed
# when the design has grown by this factor.
_GROWTH = 1.08
# A surrogate can be sure and wrong. So a run ends only when it has looked converged before and
# after this many rounds of challenges, which are chosen as if errors were larger by this factor.
_CHALLENGES = 2
_CHALLENGE_FACTOR = 2
# Where nothing seems to fail, this many rounds look for failure before the run gives up. Each
# takes the remotest of some points that reach further out than the first design did.
_PROBES_WITHOUT_FAILURE = 6
_REMOTE_TRIALS = 50
_REMOTE_REACH = 1.5


def default_budget(max_calls: int | None, dimension: int) -> int:
    """A model that never settles must not run for ever."""
    return 300 + 10 * dimension if max_calls is None else max_calls


class ActiveLearning:
    """Refines one surrogate until pf is known. A method is a choice of its parts.

    Args:
        design: makes and keeps the calls of g.
        fitter: fits the surrogate to them.
        sampler: draws the candidates.
        learning: picks `batch_size` of them, or more.
        stopping: rules that must hold besides `target_cov`.
        plan, largest_pool: for the final estimate; see `estimate_pf`.
    """

    def __init__(
        self,
        design: ExperimentalDesign,
        *,
        fitter: GaussianProcessFitter,
        sampler: CandidateSampler,
        learning: LearningFunction,
        stopping: Sequence[StoppingRule] = (),
        target_cov: float,
        n_initial: int,
        batch_size: int,
        plan: LevelPlan,
        largest_pool: int = 0,
    ) -> None:
        self._design = design
        self._fitter = fitter
        self._sampler = sampler
        self._learning = learning
        self._target_cov = checks.fraction("target_cov", target_cov)
        self._rules: list[StoppingRule] = [NarrowBounds(self._target_cov), *stopping]
        self._n_initial = checks.whole_number("n_initial", n_initial, 2, 10_000)
        self._batch_size = checks.whole_number("batch_size", batch_size, 1, 1000)
        self._plan = plan
        self._largest_pool = largest_pool
        self._calibration = Calibration()
        self._n_at_renewal = 0

    def run(self) -> Outcome:
        """Learn, and estimate."""
        design = self._design
        with design.running():
            design.begin_with(wide_design(design.random, self._n_initial, design.squeezes))
            state, status = self._learn()
            process = state.process
            if status is Status.NO_FAILURE:
                return no_failure_found(design, status, process)
            found = estimate_pf(
                self._plan,
                design.random,
                design.dimension,
                process.latent_mean_function,
                SAMPLING_SHARE * self._target_cov,
                self._largest_pool,
            )
        bounds = state.candidates.pf_bounds()
        if found.log_pf == -math.inf:
            return no_failure_found(design, status, process, bounds.log_high)
        return concluded(design, bounds, found, status, process)

    def _learn(self) -> tuple[LearningState, Status]:
        design = self._design
        n_passed = 0
        n_probes = 0
        state = self._renewed()
        while True:
            bounds = state.candidates.pf_bounds(state.latent_threshold)
            design.record_stage(state.threshold, *bounds)
            is_blind = state.threshold == 0 and bounds.rules_out_failure
            n_passed = n_passed + 1 if has_converged(self._rules, state) else 0
            n_probes = n_probes + 1 if is_blind else 0
            if n_passed > _CHALLENGES and design.has_failure:
                return state, Status.OK
            if n_probes > _PROBES_WITHOUT_FAILURE:
                return state, Status.NO_FAILURE
            if not design.can_call:
                return state, Status.MAX_CALLS

            thinned = state.candidates.thinned(design.random, state.latent_threshold)
            state = state._replace(candidates=thinned)
            n_known = len(design.values)
            # A skipped call teaches nothing and challenges nothing, so another is made instead.
            while len(design.values) == n_known and design.can_call:
                self._evaluate(self._next_points(state, is_blind, is_challenge=n_passed > 0))
            if len(design.values) == n_known:
                n_passed = 0
            was_surprise = self._was_surprised(state.process, n_known)
            is_stale = was_surprise or is_blind or n_passed > 0 or state.threshold > 0
            state = self._renewed() if is_stale else self._updated(state)

    def _renewed(self) -> LearningState:
        """With new hyperparameters and new candidates."""
        self._n_at_renewal = len(self._design.values)
        return self._sampler(self._fit(tune=True))

    def _updated(self, state: LearningState) -> LearningState:
        """With the latest calls taken in, and the rest kept for as long as it will do."""
        design = self._design
        if len(design.values) >= _GROWTH * self._n_at_renewal or not design.can_call:
            return self._renewed()
        process = self._fit(tune=False)
        candidates = state.candidates.predicted_by(process.latent_predictor)
        state = LearningState(process, candidates, state.threshold)
        # The calls were aimed at these candidates, so only new ones can confirm convergence.
        return self._renewed() if has_converged(self._rules, state) else state

    def _next_points(self, state: LearningState, is_blind: bool, is_challenge: bool) -> np.ndarray:
        candidates = self._clear_of_skipped(state.candidates)
        if is_blind:
            return self._probes(candidates)
        if is_challenge and not self._design.has_failure:
            return candidates.points[[np.argmin(candidates.mean)]]
        if is_challenge:
            candidates = candidates._replace(std=_CHALLENGE_FACTOR * candidates.std)
        state = state._replace(candidates=candidates)
        return self._learning(state, self._batch_size, self._design.random)

    def _clear_of_skipped(self, candidates: Candidates) -> Candidates:
        is_clear = self._design.log.is_clear(candidates.points)
        return candidates if is_clear.all() or not is_clear.any() else candidates.rows(is_clear)

    def _probes(self, candidates: Candidates) -> np.ndarray:
        """Where nothing seems to fail: the most promising point, and one far from all others."""
        design = self._design
        far = _REMOTE_REACH * wide_design(design.random, _REMOTE_TRIALS, design.squeezes)
        remote = spread_out(far, 1, design.points, design.squeezes)
        return np.concatenate([candidates.points[[np.argmin(candidates.u)]], far[remote]])

    def _evaluate(self, points: np.ndarray) -> None:
        design = self._design
        n_before = len(design.log.values)
        design.evaluate(points)
        if len(design.log.values) == n_before:  # All were known, and the loop must move on.
            design.evaluate(wide_design(design.random, 1, design.squeezes))

    def _was_surprised(self, process: GaussianProcess, n_before: int) -> bool:
        """By any of the values that came after the first `n_before`."""
        design = self._design
        if len(design.values) == n_before:
            return False
        mean, std = process.latent(design.points[n_before:])
        errors = process.to_latent(design.training_values()[n_before:]) - mean
        return self._calibration.observe(errors, std / process.inflation)

    def _fit(self, tune: bool) -> GaussianProcess:
        process = self._fitter.fit(*self._design.training_set(_MOST_EARLIER), tune)
        return process.inflated(self._calibration.inflation)
