"""GPSS's learning function: a call in each mode of the failure domain.

Equations are those of Hristov, DiazDelaO, Kubiak and Farooq.
"""

import dataclasses
import math

import numpy as np

from jaxrel.active.batch import Batch
from jaxrel.active.candidates import Candidates
from jaxrel.active.criteria import log_expected_improvement
from jaxrel.active.state import LearningState
from jaxrel.active.stopping import VARIANCE_FLOOR, is_settled
from jaxrel.results.surrogate import BAND
from jaxrel.surrogates.gaussian_process import Kriging

# Clustering and batches work on all pairs of samples, so they take no more than this many.
_MOST_CLUSTERED = 400
# A sample with this many others near it is within a cluster. Fewer would make modes of strays.
_NEIGHBOURS = 4
# Once failure is the aim, a mode gets a call only if it holds this share of the worst one's doubt.
_LEAST_DOUBT = 0.2


@dataclasses.dataclass(frozen=True)
class BestInEachMode:
    """The sample of greatest expected improvement (equation 13), in each mode still in doubt.

    Attributes:
        as_published: the domain is the mean's, every mode gets a call, and EI is a point's own.
    """

    variance_floor: float = VARIANCE_FLOOR
    as_published: bool = False

    def __call__(
        self, state: LearningState, batch_size: int, random: np.random.Generator
    ) -> np.ndarray:
        is_plain = self.as_published or state.threshold > 0
        domain = _failure_domain(state, random, n_stds=0 if is_plain else BAND)
        model = state.model
        places = (
            model.space.features(domain.points) if isinstance(model, Kriging) else domain.points
        )
        modes = modes_of(places)
        if not is_plain:
            modes = _most_doubtful(modes, domain.log_risk)
        is_open = ~is_settled(domain, self.variance_floor)
        # The floor spares calls in modes that are done. If all are, a stopping rule asks for more.
        modes = [mode[is_open[mode]] for mode in modes if is_open[mode].any()] or modes[:1]

        batch = Batch(model, domain.points, _MOST_CLUSTERED)
        for turn in range(max(len(modes), batch_size)):
            if is_plain:
                merit = log_expected_improvement(domain.mean, domain.std * batch.std_left)
            else:  # One call improves all the samples around it.
                gains = domain.log_weights + log_expected_improvement(domain.mean, domain.std)
                merit = batch.worth_settled(np.exp(gains - gains.max()))
            batch.pick(merit, among=modes[turn % len(modes)])
        return domain.points[batch.picks]


def _failure_domain(state: LearningState, random: np.random.Generator, n_stds: float) -> Candidates:
    """Samples of the emulator's failure domain, or of what comes nearest to it."""
    candidates = state.candidates
    edge = candidates.mean - n_stds * candidates.std
    enough_to_cluster = np.sort(edge)[: 2 * _NEIGHBOURS][-1]
    inside = np.flatnonzero(edge <= max(state.latent_threshold, enough_to_cluster))
    return candidates.rows(random.permutation(inside)[:_MOST_CLUSTERED])


def _most_doubtful(modes: list[np.ndarray], log_risk: np.ndarray) -> list[np.ndarray]:
    """The modes that matter to the error of pf, the worst first."""
    from scipy.special import logsumexp

    doubts = np.array([logsumexp(log_risk[mode]) for mode in modes])
    least = doubts.max() + math.log(_LEAST_DOUBT)
    return [modes[i] for i in np.argsort(-doubts) if doubts[i] >= least]


def modes_of(points: np.ndarray) -> list[np.ndarray]:
    """The rows of each cluster that DBSCAN finds. Stray points together count as one more."""
    from scipy.spatial.distance import cdist
    from sklearn.cluster import DBSCAN

    # Chains repeat their states, which says nothing about density.
    distinct, places = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= _NEIGHBOURS:
        return [np.arange(len(points))]
    distances = cdist(distinct, distinct)
    radius = 2 * np.quantile(np.partition(distances, _NEIGHBOURS, axis=1)[:, _NEIGHBOURS], 0.9)
    clustering = DBSCAN(max(radius, 1e-100), min_samples=_NEIGHBOURS, metric="precomputed")
    labels = clustering.fit_predict(distances)[places.ravel()]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
