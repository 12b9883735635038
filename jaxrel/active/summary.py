"""What samples of a finished surrogate show, besides pf."""

import math
from collections import OrderedDict
from typing import NamedTuple, Self

import numpy as np

from jaxrel.active.candidates import Candidates
from jaxrel.mcmc.level import SubsetState
from jaxrel.model.limit_state import LimitState
from jaxrel.results.exceedance import N_KNOTS, Exceedance, Levels
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.surrogate import BAND
from jaxrel.surrogates.model import FittedModel
from jaxrel.surrogates.scaling import size_of, spread_of
from jaxrel.surrogates.system import SystemModel

N_FAILURE_SAMPLES = 1000
# Some hundreds for each level, which hold the curve to about a tenth.
_ON_THE_CURVE = 6000
# The curve ends where fewer samples than this lie below it.
_FEWEST_BELOW = 10
_HIGHEST_SCORE = 3.0


class Sampled(NamedTuple):
    """Weighted samples of the whole space, with predictions on g's own scale.

    Attributes:
        cov: the sampling error of the probability that they give to failure.
        failures: if there are better ones than those among `samples`.
    """

    samples: Candidates
    cov: float
    levels: Levels
    failures: Candidates | None = None

    @classmethod
    def of(
        cls,
        random: np.random.Generator,
        model: FittedModel,
        points: np.ndarray,
        log_weights: np.ndarray,
        cov: float,
    ) -> Self:
        """From a part of these points, and without levels."""
        kept = evenly_thinned(random, points, log_weights)
        return cls(Candidates(*kept, *model.predict(kept[0])), cov, Levels.none())

    def with_levels(self, state: SubsetState) -> Self:
        """Those of the run that the samples are from. Its thresholds are put on g's scale."""
        history = LevelRecord.unpacked(state.history[: int(state.n_levels)])
        values, logs = _sorted_with_logs(self.samples.mean, self.samples.log_weights)
        thresholds = np.interp(history.log_probability, logs, values)
        levels = Levels(
            threshold=np.where(history.threshold > 0, thresholds, 0),
            probability=np.exp(history.log_probability),
            acceptance_rate=np.asarray(history.acceptance_rate),
        )
        return self._replace(levels=levels)

    def failed(self) -> Candidates:
        """The weighted failures."""
        return self.failures or self.samples.rows(self.samples.mean <= 0)

    def exceedance(self, log_pf: float) -> Exceedance:
        """The curve, bent to pass through `log_pf`, which is the more precise."""
        from scipy.special import log_ndtr, ndtri_exp

        _, log_weights, mean, std = self.samples
        values, logs = _sorted_with_logs(mean, log_weights)
        lowest = ndtri_exp(logs[min(_FEWEST_BELOW, len(logs)) - 1])
        scores = np.linspace(min(lowest, _HIGHEST_SCORE), _HIGHEST_SCORE, N_KNOTS - 2)
        knots = values[np.searchsorted(logs, log_ndtr(scores)).clip(max=len(logs) - 1)]
        bounds = np.sort([*knots, values[-1], 0.0 if values[0] <= 0 else values[-1]])

        def log_below(edge: np.ndarray) -> np.ndarray:
            ordered, logs = _sorted_with_logs(edge, log_weights)
            return np.append(-np.inf, logs)[np.searchsorted(ordered, bounds, side="right")]

        centre, low, high = (log_below(mean + k * std) for k in (0, BAND, -BAND))
        at_zero = centre[np.searchsorted(bounds, 0, side="right") - 1] if values[0] <= 0 else 0
        # A subset simulation's errors add up level by level, and so does their correction.
        depth = centre / at_zero if at_zero else np.ones(len(centre))
        shift = np.minimum(depth, 1) * (log_pf - at_zero if at_zero and log_pf > -math.inf else 0)
        # The thinning adds a count's error, which grows below the last level.
        counts = np.maximum(np.searchsorted(values, bounds, side="right"), 1)
        scatter = BAND * np.sqrt(depth * self.cov**2 + (1 - np.exp(centre)) / counts)
        moved = np.minimum(centre + shift, 0)
        return Exceedance(
            bounds=bounds,
            log_probability=np.maximum.accumulate(moved),
            log_low=moved - np.hypot(centre - low, scatter),
            log_high=np.minimum(moved + np.hypot(high - centre, scatter), 0),
        )


def evenly_thinned(
    random: np.random.Generator, points: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As many as a curve needs, with weights that make up for the others."""
    rows = random.permutation(len(points))[:_ON_THE_CURVE]
    return points[rows], log_weights[rows] + math.log(len(points) / len(rows))


def component_shares(
    limit_state: LimitState, model: FittedModel, failures: Candidates | None
) -> OrderedDict[str, float]:
    """P(component fails | system fails), if the components are modelled."""
    if not isinstance(model, SystemModel):
        return OrderedDict()
    names = limit_state.component_names
    if failures is None or not len(failures.points):
        return OrderedDict.fromkeys(names, math.nan)
    weights = np.exp(failures.log_weights - failures.log_weights.max())
    nodes = model.logic.node_values(model.latent_columns(failures.points)[0])[1:]
    shares = [float(np.average(values <= 0, weights=weights)) for values in nodes]
    return OrderedDict(zip(names, shares, strict=True))


def fit_quality(model: FittedModel) -> tuple[float, float]:
    """`SurrogateResult.fit_error` and `fit_coverage`."""
    errors = []
    is_covered = []
    for member in model.members if isinstance(model, SystemModel) else [model]:
        tables = member.values, *member.leave_one_out()
        for values, missed, std in zip(*(x.reshape(len(x), -1).T for x in tables), strict=True):
            nearest = np.argsort(np.abs(values), kind="stable")[: math.ceil(len(values) / 2)]
            is_known = np.isfinite(missed).all()
            errors.append(
                size_of(missed[nearest]) * missed[nearest].any() / spread_of(values)
                if is_known
                else math.nan
            )
            is_covered.append(np.abs(missed) <= BAND * std if is_known else [math.nan])
    return float(np.max(errors)), float(np.mean(np.concatenate(is_covered)))


def _sorted_with_logs(values: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the log of the probability up to each."""
    order = np.argsort(values, kind="stable")
    return values[order], np.minimum(np.logaddexp.accumulate(log_weights[order]), 0)
