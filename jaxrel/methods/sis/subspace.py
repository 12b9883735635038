"""The loop of SSIS and ASSIS: `sis` on a polynomial chaos in a few directions.

Equations and algorithms are those of Ehre, Papaioannou, Sudret and Straub.
"""

import copy
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxrel import checks
from jaxrel.active.bounds import SAMPLING_SHARE, PfBounds
from jaxrel.active.candidates import Candidates, edge_of, sample_candidates
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.final_estimate import Estimate, pooled
from jaxrel.active.first_design import wide_design
from jaxrel.active.hidden import HiddenRegions
from jaxrel.active.level_samples import sampled_from
from jaxrel.active.levels import subset_levels, subset_plan
from jaxrel.active.proposal import clusters_of
from jaxrel.active.report import Outcome, concluded, no_failure_found, status_of_smooth
from jaxrel.active.summary import Sampled
from jaxrel.active.verdicts import lacks_calls, vouched_for
from jaxrel.mcmc.plan import LevelPlan
from jaxrel.methods.sis.on_surrogate import SisRun, lifted, run_on
from jaxrel.methods.sis.plan import SisPlan, sis_plan
from jaxrel.methods.sis.sequential import sis
from jaxrel.results.status import Status
from jaxrel.settings import on_cpu_device
from jaxrel.surrogates.pls_pce import PlsPce, PlsPceFitter
from jaxrel.surrogates.scaling import Misfit, misfit_of
from jaxrel.surrogates.truncation import Truncation
from jaxrel.surrogates.warped import Warped, Warping, on_own_scale, scaled

# Of earlier evaluations, the expansion takes this many, so that a fit stays within seconds.
_MOST_EARLIER = 3000
# The search for directions costs most, and a few calls change them little. They are renewed when
# the design has grown by this factor, and at each level.
_GROWTH = 1.1
# The run is given up after this many levels in which the median g kept this share of its value.
_PATIENCE = 6
_HARDLY_LOWER = 0.98
# How many points nearest the limit state the misfit is judged at: a quarter of all within these
# limits, which averages out chance, and then the very nearest, which show a local bias.
_WIDE_LAYER = (8, 150)
_CLOSE_LAYER = 16
# Sampling aims at a third of the surrogate's error, which adds 5% to it, but not below this.
_LEAST_SAMPLING_COV = 0.02
# The usual level probability, for the subset simulation that draws candidates.
_CANDIDATES_P0 = 0.1


class SsisOptions(NamedTuple):
    """The options that SSIS and ASSIS share."""

    n_initial: int
    n_per_level: int
    n_probes: int
    is_turning: bool
    n_directions: int
    truncation: Truncation
    is_additive: bool  # PLS-PCE-R (equation 4.10), and not PLS-PCE-W (4.12)
    plan: SisPlan

    @classmethod
    def checked(
        cls,
        dimension: int,
        *,
        as_published: bool,
        n_initial: int | None,
        n_per_level: int | None,
        n_probes: int,
        random_directions: bool,
        variant: str,
        max_directions: int,
        truncation: Truncation,
        sampling: dict[str, float],
    ) -> "SsisOptions":
        """See `assis` for the options. `sampling` holds those that go to `sis`."""
        if n_initial is None and as_published:
            n_initial = 5 * dimension
        elif n_initial is None:
            # A direction has as many unknowns as there are inputs, so it takes somewhat more calls.
            n_initial = max(min(max(5 * dimension, 50), 500), round(1.15 * dimension))
        n_per_level = n_initial if n_per_level is None else n_per_level
        n_directions = min(checks.whole_number("max_directions", max_directions, 1, 20), dimension)
        with on_cpu_device():  # A surrogate's chains run there, and get its blocks.
            plan = sis_plan(n_directions, False, **checks.with_defaults("sis", sampling, sis))
        return cls(
            n_initial=checks.whole_number("n_initial", n_initial, 2),
            n_per_level=checks.whole_number("n_per_level", n_per_level, 1),
            n_probes=n_probes,
            is_turning=checks.flag("random_directions", random_directions),
            n_directions=n_directions,
            truncation=truncation,
            is_additive=checks.one_of("variant", variant, ("W", "R")) == "R",
            plan=plan,
        )


class LearningOptions(NamedTuple):
    """Those that ASSIS adds. SSIS has no target, and samples as finely as ASSIS does by default."""

    target_cov: float = 0.1
    batch_size: int = 1
    tolerance: float = 0.0


class Ssis:
    """Level by level: sample the surrogate, call g at some of the samples, and start again.

    This is Algorithm 5.2 without active learning, which ASSIS adds in `learn_level` and
    `learn_limit_state`.

    Attributes:
        model: the surrogate, fitted to the warped values of the calls so far.
    """

    model: PlsPce
    fitter_kind = PlsPceFitter
    is_warped = True

    def __init__(
        self,
        design: ExperimentalDesign,
        options: SsisOptions,
        learning: LearningOptions | None = None,
    ) -> None:
        self.design = design
        self.options = options
        self.learning = learning or LearningOptions()
        self._fitter = self.fitter_kind(
            design.squeezes, options.n_directions, options.truncation, options.is_additive
        )
        self._warping = Warping(design.squeezes, self.is_warped)
        self._hidden = HiddenRegions(design, options.n_probes)
        self._n_at_tuning = 0

    def run(self) -> Outcome:
        """Learn, and estimate."""
        design = self.design
        with design.running():
            design.begin_with(self.first_design())
            self._refit(tune=True)
            status = Status.OK if design.is_offline else self.add_levels()
            if status in (Status.STALLED, Status.MAX_LEVELS):
                return no_failure_found(design, status, self._finished())
            bounds = self.candidates_and_bounds()[1] if status else self._learn_and_probe()
            if lacks_calls(design) or not self.is_known(bounds):
                status = Status.MAX_CALLS
            model = self._finished()
            sampled = self._sampled(model)
            found, bounds = self.estimate(bounds)
            if found.log_pf == -math.inf:
                outcome = no_failure_found(design, status, model, bounds.log_high)
                return outcome._replace(sampled=sampled)
            design.record_stage(0.0, *bounds.moved_to(found.log_pf))
        outcome = self._hidden.checked(concluded(design, bounds, found, status, model, sampled))
        status = status_of_smooth(design, outcome.status, self.model)
        return vouched_for(design, outcome._replace(status=status))

    def first_design(self) -> np.ndarray:
        """Where g is called before the first fit."""
        return wide_design(self.design.random, self.options.n_initial, self.design.squeezes)

    def estimate(self, bounds: PfBounds) -> tuple[Estimate, PfBounds]:
        """The surrogate's pf from pooled runs, and the `bounds` to report with it."""
        sampling_cov = max(bounds.cov / 3, _LEAST_SAMPLING_COV)
        sampling_cov = min(sampling_cov, SAMPLING_SHARE * self.learning.target_cov)
        return pooled(lambda: self.run_sis().estimate(), sampling_cov), bounds

    def is_known(self, bounds: PfBounds) -> bool:
        """Whether these bounds are narrow enough. SSIS has no target."""
        return True

    def learn_level(self, n_levels: int) -> None:
        """Improve the surrogate for the density of that level. SSIS leaves it as it is."""

    def learn_limit_state(self) -> PfBounds:
        """Improve the surrogate where it changes sign, and bound pf. SSIS does only the latter."""
        return self.candidates_and_bounds()[1]

    def run_sis(self, n_levels: float = math.inf) -> SisRun:
        """On the surrogate, from the start, so that all weights come from the same surrogate."""
        return run_on(self.options.plan, self.design.random, self.model, n_levels)

    def record(self, run: SisRun) -> None:
        """Add its last density to the history."""
        shift = on_own_scale(self._warping.warp, np.array([run.state.density.shift]))[0]
        self.design.record_stage(shift, float(run.state.log_probability), math.nan, math.nan)

    def points_from(self, run: SisRun, size: int) -> np.ndarray:
        """Up to `size` distinct samples of its last level, in the whole space."""
        distinct = self.design.random.permutation(np.unique(run.coordinates, axis=0))
        return lifted(self.design.random, self.model, distinct[:size])

    def evaluate(self, points: np.ndarray, tune: bool) -> bool:
        """Call g and fit again. Returns whether the design has grown."""
        n_before = len(self.design.values)
        self.design.evaluate(points)
        has_grown = len(self.design.values) > n_before
        if has_grown:
            self._refit(tune or n_before >= _GROWTH * self._n_at_tuning)
        return has_grown

    def evaluate_best(self, pool: np.ndarray, merit: np.ndarray) -> bool:
        """`evaluate` the best point of each cluster in the subspace (Algorithm 5.1)."""
        design = self.design
        is_new = np.isnan(design.known(pool)) & design.log.is_clear(pool)
        merit = np.where(is_new, merit, -np.inf)
        if self.learning.batch_size == 1:
            return self.evaluate(pool[[np.argmax(merit)]], tune=False)
        labels = clusters_of(design.random, pool @ self.model.frame, self.learning.batch_size)
        rows = [np.argmax(np.where(labels == label, merit, -np.inf)) for label in np.unique(labels)]
        return self.evaluate(pool[rows], tune=False)

    def candidates_and_bounds(self) -> tuple[Candidates, PfBounds]:
        """Wherever in the subspace g may fail, given the coefficients' errors and the misfit."""
        random = self.design.random
        misfit = _misfit_near_limit_state(self.model)
        width = self.model.frame.shape[1]
        predictor = self.model.subspace_predictor(misfit.shared)
        is_turning = self.options.is_turning
        candidates = sample_candidates(
            self._subset_plan, random, width, predictor, is_turning=is_turning
        )
        bounds = candidates.pf_bounds()
        # Scatter that the surrogate leaves out can only raise a small pf.
        noise = misfit.scatter * random.standard_normal(len(candidates.mean))
        noisy = candidates._replace(mean=candidates.mean + noise).pf_bounds()
        return candidates, bounds._replace(log_high=max(bounds.log_high, noisy.log_high))

    def add_levels(self) -> Status:
        """Until the surrogate's levels reach failure."""
        design = self.design
        n_dead_ends = 0
        lowest = math.inf
        for n_levels in range(1, self.options.plan.max_levels):
            self.learn_level(n_levels)
            run = self.run_sis(n_levels + 1)
            self.record(run)
            points = self.points_from(run, self.options.n_per_level)
            self.evaluate(points, tune=True)
            if run.has_reached_failure and design.has_failure:
                return Status.OK
            if design.was_cut_short:
                return Status.MAX_CALLS
            values = design.known(points)
            values = values[~np.isnan(values)]  # Some may have been skipped.
            typical = float(np.quantile(values, 0.5, method="lower")) if len(values) else lowest
            n_dead_ends = 0 if typical < _HARDLY_LOWER * lowest else n_dead_ends + 1
            lowest = min(lowest, typical)
            if n_dead_ends > _PATIENCE:
                return Status.STALLED
        return Status.MAX_LEVELS

    def _learn_and_probe(self) -> PfBounds:
        """A probe that fails is followed by a new last level, and by more learning."""
        while True:
            bounds = self.learn_limit_state()
            if not self._hidden.surprise(self._mean, bounds.beta):
                return bounds
            self._refit(tune=True)
            self.evaluate(self.points_from(self.run_sis(), self.options.n_per_level), tune=True)

    def _refit(self, tune: bool) -> None:
        points, values = self.design.training_set(_MOST_EARLIER)

        def left_out(warped: np.ndarray) -> np.ndarray:
            # A warp leaves the directions as they are, so no new ones are sought.
            return copy.copy(self._fitter).fit(points, warped, tune=False).leave_one_out()[0]

        if tune:
            self._warping.renew(points, values, left_out)
            self._n_at_tuning = len(self.design.values)
        self.model = self._fitter.fit(points, scaled(self._warping.warp, values), tune)

    def _mean(self, points: np.ndarray) -> np.ndarray:
        return self.model.mean(points @ self.model.frame)

    def _finished(self) -> Warped:
        return Warped.around(self.model, self._warping.warp)

    def _sampled(self, model: Warped) -> Sampled:
        """By subset simulation, whose levels have thresholds on g."""
        random = self.design.random
        width = self.model.frame.shape[1]
        mean = edge_of(self.model.subspace_predictor(0.0), 0)
        levels = subset_levels(self._subset_plan, random, width, mean, self.options.is_turning)
        lift = functools.partial(lifted, random, self.model)
        return sampled_from(random, model, list(levels), model.warp, lift)

    @property
    def _subset_plan(self) -> LevelPlan:
        width = self.model.frame.shape[1]
        return subset_plan(width, self.options.plan.n_samples, _CANDIDATES_P0, None)


def _misfit_near_limit_state(model: PlsPce) -> Misfit:
    distances = np.abs(model.mean(model.points @ model.frame))
    errors = model.leave_one_out()[0][np.argsort(distances, kind="stable")]
    # Errors that cancel over a wide layer may all have one sign at the limit state itself.
    wide = misfit_of(errors[: np.clip(len(errors) // 4, *_WIDE_LAYER)])
    close = misfit_of(errors[:_CLOSE_LAYER])
    return wide._replace(shared=max(wide.shared, close.shared))
