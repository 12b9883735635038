"""The loop of SSIS, and the active learning that makes it ASSIS (Algorithms 5.1 and 5.2)."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jaxrel.active import survey
from jaxrel.active.descent import plan_for
from jaxrel.active.experiment import Experiment
from jaxrel.active.first_design import wide_design
from jaxrel.active.report import (
    SAMPLING_SHARE,
    Band,
    Finding,
    concluded,
    no_failure_found,
)
from jaxrel.active.survey import Cloud
from jaxrel.methods.sis.on_surrogate import Run, lifted, run_on
from jaxrel.methods.sis.plan import SisPlan
from jaxrel.results.status import Status
from jaxrel.results.surrogate import BAND
from jaxrel.surrogates.pls_pce import Fitter, PlsPce
from jaxrel.surrogates.scaling import misfit_of, size_of

_POOL = 1000
_MOST_EARLIER = 3000
# The directions are renewed when the design has grown by this factor, and at each level.
_GROWTH = 1.1
# The descent is given up after this many levels in which g hardly fell.
_PATIENCE = 6
# How many points nearest the limit state the misfit is judged at.
_WIDE_LAYER = (8, 150)
_CLOSE_LAYER = 16
_SAMPLING_COV = 0.02
_COV_WITHOUT_TARGET = 0.1


class Learning(NamedTuple):
    """The options of active learning."""

    batch_size: int
    tolerance: float
    target_cov: float


class Sequence:
    """Level by level: sample the surrogate, call g at some of the samples, and start again."""

    def __init__(
        self,
        experiment: Experiment,
        plan: SisPlan,
        fitter: Fitter,
        n_initial: int,
        n_per_level: int,
        learning: Learning | None,
    ) -> None:
        self._experiment = experiment
        self._random = experiment.random
        self._plan = plan
        self._fitter = fitter
        self._learning = learning
        self._target_cov = learning.target_cov if learning else _COV_WITHOUT_TARGET
        self._n_initial = n_initial
        self._n_per_level = n_per_level
        self._n_at_tuning = 0

    def run(self) -> Finding:
        """Learn, and estimate."""
        experiment = self._experiment
        with experiment.running():
            experiment.begin_with(wide_design(self._random, self._n_initial, experiment.squeezes))
            self._refit(tune=True)
            status = self._descend()
            if status in (Status.STALLED, Status.MAX_LEVELS):
                return no_failure_found(experiment, status, self._model)
            if self._learning and not status:
                band = self._learn_limit_state(self._learning)
            else:
                band = self._band_of(self._survey())
            status = Status.MAX_CALLS if experiment.was_cut_short else status
            found = survey.pooled(
                lambda: run_on(self._plan, self._random, self._model).estimate(),
                min(max(band.cov / 3, _SAMPLING_COV), SAMPLING_SHARE * self._target_cov),
            )
            if found.log_pf == -math.inf:
                return no_failure_found(experiment, status, self._model, band.log_high)
            experiment.note(0.0, *band.moved_to(found.log_pf))
        return concluded(experiment, band, found, status, self._model)

    def _descend(self) -> Status:
        """Until the surrogate's levels reach failure."""
        n_dead_ends = 0
        lowest = math.inf
        for n_levels in range(1, self._plan.max_levels):
            if self._learning:
                run = run_on(self._plan, self._random, self._model, n_levels)
                self._learn_level(self._learning, run)
            run = run_on(self._plan, self._random, self._model, n_levels + 1)
            shift = float(run.state.density.shift)
            log_probability = float(run.state.log_probability)
            self._experiment.note(shift, log_probability, math.nan, math.nan)
            self._evaluate(points := self._pool(run, self._n_per_level), tune=True)
            if run.has_reached_failure and (self._experiment.values <= 0).any():
                return Status.OK
            if self._experiment.was_cut_short:
                return Status.MAX_CALLS
            values = self._experiment.known(points)
            values = values[~np.isnan(values)]  # Some may have been skipped.
            typical = float(np.quantile(values, 0.5, method="lower")) if len(values) else lowest
            n_dead_ends = 0 if typical < 0.98 * lowest else n_dead_ends + 1
            lowest = min(lowest, typical)
            if n_dead_ends > _PATIENCE:
                return Status.STALLED
        return Status.MAX_LEVELS

    def _learn_level(self, learning: Learning, run: Run) -> None:
        """Call g where the standard deviation is largest, until it is small beside g's values."""
        pool = self._pool(run, _POOL)
        limit = self._experiment.n_calls + self._n_per_level
        while self._experiment.n_calls < limit and not self._experiment.was_cut_short:
            mean, std = self._model.with_parameter_error(pool)
            if std.max() <= learning.tolerance * size_of(mean) or not self._add_best(pool, std):
                return

    def _learn_limit_state(self, learning: Learning) -> Band:
        """Call g where its sign is least sure, until pf has settled and is known well enough."""
        n_settled = 0
        while True:
            cloud = self._survey()
            band = self._band_of(cloud)
            is_known = band.meets(learning.target_cov) or band.log_high == -math.inf
            if (is_known and n_settled >= 2) or self._experiment.was_cut_short:
                return band
            self._experiment.note(0.0, *band)
            cloud = cloud.sampled(self._random, cloud.log_worth(), _POOL)
            pool = lifted(self._random, self._model, cloud.points)
            weights = np.exp(cloud.log_weights - cloud.log_weights.max())
            mean, std = self._model.with_parameter_error(pool)
            self._add_best(pool, std / np.maximum(np.abs(mean), std / BAND))
            # Both estimates come from the same samples, so that chance does not decide.
            before = weights @ (mean <= 0)
            now = weights @ (self._model.mean(pool @ self._model.frame) <= 0)
            n_settled = n_settled + 1 if abs(now - before) <= learning.tolerance * now else 0

    def _add_best(self, pool: np.ndarray, merit: np.ndarray) -> bool:
        """Evaluate the best point of each cluster in the subspace. Whether any was new."""
        assert self._learning is not None
        is_new = np.isnan(self._experiment.known(pool)) & self._experiment.log.is_clear(pool)
        merit = np.where(is_new, merit, -np.inf)
        labels = _clusters(self._random, pool @ self._model.frame, self._learning.batch_size)
        rows = [np.argmax(np.where(labels == label, merit, -np.inf)) for label in np.unique(labels)]
        return self._evaluate(pool[rows], tune=False)

    def _pool(self, run: Run, size: int) -> np.ndarray:
        distinct = self._random.permutation(np.unique(run.coordinates, axis=0))
        return lifted(self._random, self._model, distinct[:size])

    def _evaluate(self, points: np.ndarray, tune: bool) -> bool:
        n_before = len(self._experiment.values)
        self._experiment.evaluate(points)
        if has_grown := len(self._experiment.values) > n_before:
            self._refit(tune or n_before >= _GROWTH * self._n_at_tuning)
        return has_grown

    def _refit(self, tune: bool) -> None:
        experiment = self._experiment
        self._model: PlsPce = self._fitter.fit(*experiment.training_set(_MOST_EARLIER), tune)
        if tune:
            self._n_at_tuning = len(experiment.values)

    def _survey(self) -> Cloud:
        """Wherever in the subspace g may fail, given the coefficients' errors and the misfit."""
        model = self._model
        errors = model.leave_one_out()[0]
        errors = errors[np.argsort(np.abs(model.mean(model.points @ model.frame)), kind="stable")]
        # Errors that cancel over a wide layer may all have one sign at the limit state itself.
        wide = misfit_of(errors[: np.clip(len(errors) // 4, *_WIDE_LAYER)])
        close = misfit_of(errors[:_CLOSE_LAYER])
        self._misfit = wide._replace(shared=max(wide.shared, close.shared))

        def predict(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean, std = model.in_subspace(coordinates)
            return mean, np.hypot(std, self._misfit.shared)

        width = model.frame.shape[1]
        plan = plan_for(width, self._plan.n_samples, 0.1, None)
        return survey.by_subsets(plan, self._random, width, survey.lower_edge(predict), predict)

    def _band_of(self, cloud: Cloud) -> Band:
        """Scatter that the surrogate leaves out can only raise a small pf."""
        band = cloud.band()
        noise = self._misfit.scatter * self._random.standard_normal(len(cloud.mean))
        noisy = cloud._replace(mean=cloud.mean + noise).band()
        return band._replace(log_high=max(band.log_high, noisy.log_high))


def _clusters(random: np.random.Generator, coordinates: np.ndarray, n_clusters: int) -> np.ndarray:
    """k-means labels."""
    from scipy.cluster.vq import kmeans2

    centres = random.permutation(np.unique(coordinates, axis=0))[:n_clusters]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="One of the clusters is empty")
        return kmeans2(coordinates, centres, minit="matrix")[1]
