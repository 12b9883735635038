"""SSIS and ASSIS as Ehre, Papaioannou, Sudret and Straub published them."""

import math

import numpy as np

from jaxrel.active.bounds import PfBounds
from jaxrel.active.criteria import u_function
from jaxrel.active.final_estimate import Estimate
from jaxrel.active.report import Outcome
from jaxrel.methods.sis.on_surrogate import SisRun
from jaxrel.methods.sis.subspace import Ssis
from jaxrel.results.status import Status
from jaxrel.surrogates.published_pls import PublishedFitter, blockwise_std

PUBLISHED_SETTINGS = {
    "n_per_level": None,
    "burn_in": 30,
    "shift": False,
    "n_probes": 0,
    "random_directions": False,
}
"""Those of section 6.2 that are not our defaults."""


class PublishedSsis(Ssis):
    """Algorithm 5.2 without lines 16 and 24."""

    fitter_kind = PublishedFitter
    is_warped = False
    _had_heavy_weights = False

    def run(self) -> Outcome:
        """With the status that `sis` would give the last run."""
        outcome = super().run()
        if self._had_heavy_weights and not outcome.status:
            return outcome._replace(status=Status.HEAVY_WEIGHTS)
        return outcome

    def first_design(self) -> np.ndarray:
        """A random sample of the inputs."""
        return self.design.random.standard_normal((self.options.n_initial, self.design.dimension))

    def add_levels(self) -> Status:
        """Until the surrogate meets equation 5.3, whether or not g has been seen to fail."""
        for n_levels in range(1, self.options.plan.max_levels):
            self.learn_level(n_levels)
            run = self.run_sis(n_levels + 1)
            self.record(run)
            if run.has_reached_failure:
                return Status.OK
            if self.design.was_cut_short:
                return Status.MAX_CALLS
            if run.state.stalled:
                return Status.STALLED
            self.evaluate(self.points_from(run, self.options.n_per_level), tune=True)
        return Status.MAX_LEVELS

    def estimate(self, bounds: PfBounds) -> tuple[Estimate, PfBounds]:
        """Line 26: one run.

        Without the shift, a run may be far off and not know it. So the bounds, which are from
        other samples of the same surrogate, stay where they are.
        """
        run = self.run_sis()
        self._had_heavy_weights = bool(run.state.had_heavy_weights)
        log_pf, log_variance = run.estimate()
        cov = math.sqrt(math.expm1(min(log_variance, 100)))
        found = Estimate(log_pf, cov, float(run.state.freedom))
        return found, PfBounds(log_pf, min(bounds.log_low, log_pf), max(bounds.log_high, log_pf))


class PublishedAssis(PublishedSsis):
    """Algorithm 5.2, with Algorithm 5.1."""

    def is_known(self, bounds: PfBounds) -> bool:
        """Without new calls pf cannot be seen to settle, so `target_cov` stands in."""
        return not self.design.is_offline or bounds.meets(self.learning.target_cov)

    def learn_level(self, n_levels: int) -> None:
        """Equations 5.13 and 5.14. The mean of g passes through 0, so that of |g| stands in."""
        pool = self._pool_of(self.run_sis(n_levels))
        while not self.design.was_cut_short:
            std = blockwise_std(self.model, pool)
            size = np.abs(self.model.mean(pool @ self.model.frame)).mean()
            if std.max() <= self.learning.tolerance * size or not self.evaluate_best(pool, std):
                return
            # Line 14 of Algorithm 5.1. A regression stays unsure even where g has been called.
            pool = pool[np.isnan(self.design.known(pool))]
            if not len(pool):
                return

    def learn_limit_state(self) -> PfBounds:
        """Among samples of h_M, until two runs of SIS agree (5.13 and 5.14)."""
        run = self.run_sis()
        pool = self._pool_of(run)
        log_pf = run.estimate()[0]
        while not (self.design.was_cut_short or self.design.is_offline):
            self.design.record_stage(0.0, log_pf, math.nan, math.nan)
            u = u_function(
                self.model.mean(pool @ self.model.frame), blockwise_std(self.model, pool)
            )
            has_grown = self.evaluate_best(pool, -u.clip(max=1e300))
            last, log_pf = log_pf, self.run_sis().estimate()[0]
            if not has_grown or abs(math.expm1(min(last - log_pf, 1))) <= self.learning.tolerance:
                break
        return self.candidates_and_bounds()[1]

    def _pool_of(self, run: SisRun) -> np.ndarray:
        return self.points_from(run, self.options.plan.n_samples)
