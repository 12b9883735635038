"""One Gaussian process that is refined until pf is known: the loop of GPSS and active Kriging."""

import abc
import math

import numpy as np

from jaxrel import checks
from jaxrel.active import survey
from jaxrel.active.calibration import Calibration
from jaxrel.active.descent import plan_for
from jaxrel.active.experiment import Experiment
from jaxrel.active.first_design import spread_out, wide_design
from jaxrel.active.report import SAMPLING_SHARE, Finding, concluded, no_failure_found
from jaxrel.active.survey import Cloud, Function
from jaxrel.results.status import Status
from jaxrel.surrogates.gaussian_process import Fitter, GaussianProcess, degree_for, families_for

# Of earlier evaluations, the process takes this many: its cost grows as the cube.
_MOST_EARLIER = 256
# Hyperparameters and the cloud are renewed when the design has grown by this factor.
_GROWTH = 1.08
# A run ends when it has looked converged before and after this many rounds of challenges.
_CHALLENGES = 2
_PROBES_WITHOUT_FAILURE = 6


def default_budget(max_calls: int | None, dimension: int) -> int:
    """A model that never settles must not run for ever."""
    return 300 + 10 * dimension if max_calls is None else max_calls


class Emulation(abc.ABC):
    """A method says how to survey the process, which points to evaluate, and when it is content."""

    threshold = 0.0  # on g, for the history
    largest_pool = 0  # for a final estimate by Monte Carlo

    def __init__(
        self,
        experiment: Experiment,
        *,
        target_cov: float,
        n_initial: int,
        batch_size: int,
        covariance: str,
        trend: str,
        n_samples: int,
        p0: float,
        max_levels: int | None,
    ) -> None:
        self.experiment = experiment
        self.random = experiment.random
        self.target_cov = checks.fraction("target_cov", target_cov)
        self.batch_size = checks.whole_number("batch_size", batch_size, 1, 1000)
        self.plan = plan_for(experiment.dimension, n_samples, p0, max_levels)
        self._n_initial = checks.whole_number("n_initial", n_initial, 2, 10_000)
        self._fitter = Fitter(experiment.squeezes, families_for(covariance), degree_for(trend))
        self._calibration = Calibration()

    @abc.abstractmethod
    def survey(self, process: GaussianProcess) -> Cloud:
        """A new cloud, dense where the method is looking."""

    @abc.abstractmethod
    def choose(self, process: GaussianProcess, cloud: Cloud) -> np.ndarray:
        """The next points to evaluate."""

    def is_content(self, process: GaussianProcess, cloud: Cloud) -> bool:
        """The method's own condition for stopping, besides `target_cov`."""
        return True

    def by_subsets(self, process: GaussianProcess, guide: Function) -> Cloud:
        """A cloud from subset simulation toward `guide` ≤ 0."""
        dimension = self.experiment.dimension
        return survey.by_subsets(self.plan, self.random, dimension, guide, process.latent)

    def run(self) -> Finding:
        """Learn, and estimate."""
        experiment = self.experiment
        with experiment.running():
            experiment.begin_with(wide_design(self.random, self._n_initial, experiment.squeezes))
            process, cloud, status = self._learn()
            if status is Status.NO_FAILURE:
                return no_failure_found(experiment, status, process)
            found = survey.estimate(
                self.plan,
                self.random,
                experiment.dimension,
                process.latent_mean,
                SAMPLING_SHARE * self.target_cov,
                self.largest_pool,
            )
        if found.log_pf == -math.inf:
            return no_failure_found(experiment, status, process, cloud.band().log_high)
        return concluded(experiment, cloud.band(), found, status, process)

    def _learn(self) -> tuple[GaussianProcess, Cloud, Status]:
        experiment = self.experiment
        n_at_renewal = 0
        n_passed = 0
        n_probes = 0
        cloud = None
        is_due = True
        while True:
            n_points = len(experiment.values)
            is_due |= n_points >= _GROWTH * n_at_renewal or not experiment.can_call
            process = self._fit(tune=is_due)
            if cloud is not None and not is_due:
                cloud = cloud.seen_by(process.latent)
                if is_due := self._has_converged(process, cloud):  # Only a new cloud can tell.
                    process = self._fit(tune=True)
            if cloud is None or is_due:
                cloud = self.survey(process)
                n_at_renewal = n_points
            level = float(process.to_latent(self.threshold))
            experiment.note(self.threshold, *cloud.band(level))

            has_failed = bool((experiment.values <= 0).any())
            is_blind = self.threshold == 0 and cloud.band().log_high == -math.inf
            n_passed = n_passed + 1 if self._has_converged(process, cloud) else 0
            n_probes = n_probes + 1 if is_blind else 0
            if n_passed > _CHALLENGES and has_failed:
                return process, cloud, Status.OK
            if n_probes > _PROBES_WITHOUT_FAILURE:
                return process, cloud, Status.NO_FAILURE
            if not experiment.can_call:
                return process, cloud, Status.MAX_CALLS

            cloud = cloud.thinned(self.random, level)
            n_known = len(experiment.values)
            # A skipped call teaches nothing and challenges nothing, so another is made instead.
            while len(experiment.values) == n_known and experiment.can_call:
                clear = self._clear_of_skipped(cloud)
                if is_blind:
                    points = self._probe(process, clear)
                elif n_passed and not has_failed:
                    points = clear.points[[np.argmin(clear.mean)]]
                else:
                    doubted = clear._replace(std=clear.std * (2 if n_passed else 1))
                    points = self.choose(process, doubted)
                self._evaluate(points)
            if len(experiment.values) == n_known:
                n_passed = 0
            was_surprise = self._was_surprised(process, n_known)
            is_due = was_surprise or is_blind or n_passed > 0 or self.threshold > 0

    def _has_converged(self, process: GaussianProcess, cloud: Cloud) -> bool:
        return cloud.band().meets(self.target_cov) and self.is_content(process, cloud)

    def _clear_of_skipped(self, cloud: Cloud) -> Cloud:
        is_clear = self.experiment.log.is_clear(cloud.points)
        return cloud if is_clear.all() or not is_clear.any() else cloud.rows(is_clear)

    def _evaluate(self, points: np.ndarray) -> None:
        experiment = self.experiment
        n_before = len(self.experiment.log.values)
        experiment.evaluate(points)
        if len(experiment.log.values) == n_before:  # All were known, and the loop must move on.
            experiment.evaluate(wide_design(self.random, 1, experiment.squeezes))

    def _was_surprised(self, process: GaussianProcess, n_before: int) -> bool:
        """By any of the values that came after the first `n_before`."""
        experiment = self.experiment
        if len(experiment.values) == n_before:
            return False
        mean, std = process.latent(experiment.points[n_before:])
        errors = process.to_latent(experiment.training_values()[n_before:]) - mean
        return self._calibration.observe(errors, std / process.inflation)

    def _probe(self, process: GaussianProcess, cloud: Cloud) -> np.ndarray:
        """Where nothing seems to fail: the most promising point, and one far from all others."""
        far = 1.5 * wide_design(self.random, 50, self.experiment.squeezes)
        remote = spread_out(far, 1, self.experiment.points, self.experiment.squeezes)
        return np.concatenate([cloud.points[[np.argmin(cloud.mean / cloud.std)]], far[remote]])

    def _fit(self, tune: bool) -> GaussianProcess:
        process = self._fitter.fit(*self.experiment.training_set(_MOST_EARLIER), tune)
        return process.inflated(self._calibration.inflation)
