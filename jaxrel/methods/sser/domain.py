"""One terminal domain: its expansion, its part of pf, and where it should be split."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.active.candidates import (
    Candidates,
    monte_carlo_candidates,
    priority_sample,
    sample_candidates,
)
from jaxrel.active.final_estimate import Estimate, estimate_pf
from jaxrel.methods.sser.expansion import Local, Setting
from jaxrel.results.surrogate import BAND
from jaxrel.surrogates.boxes import Box, Sides
from jaxrel.surrogates.embedding import StackedPiece
from jaxrel.surrogates.marginals import Marginals

# With fewer plausible failures than fix a box's pf to 10%, subset simulation takes over.
_FEWEST_FAILURES_IN_POOL = 100
# The final estimate is made once, so its Monte Carlo pool may be this many times `n_samples`.
_FINAL_POOL_FACTOR = 100
# Where no sample is misclassified, this share of them, nearest the limit state, stands in.
# It is the paper's εₜ, of equation 21.
NEAR_SHARE = 0.01
# Enough doubtful samples to place a split and draw calls from, and few enough to keep in each box.
FEWEST_DOUBTFUL = 20
_MOST_DOUBTFUL = 2000
# Of each box, for the result's failure samples and curve.
_KEPT_SAMPLES = 2000
_TAIL = 0.0228  # beyond `BAND` standard deviations


class Domain:
    """A box and its surrogate. It samples standard normal points, which the box squeezes in.

    Attributes:
        low, pf, high: P(failure and in the box), between the bounds that its errors allow.
        replications: the same by each bootstrap replication, which knows nothing of the misfit.
        omitted: what the inputs left out would add to `pf`, if it does not count them.
        samples: weighted points of the box, with predictions on the warped scale.
    """

    counts_noise = True

    def __init__(self, setting: Setting, box: Box, local: Local, log_negligible: float) -> None:
        self.setting = setting
        self.box = box
        self.local = local
        random = setting.random
        self._arrays = box.sides(), setting.marginals, local.piece.stacked()
        candidates = self._candidates(log_negligible)
        thinned = candidates.thinned(random)
        replicated = self.replicated(thinned)
        weights = np.exp(thinned.log_weights + box.log_probability)
        noise = self._noise_of_inputs_left_out()
        self._noise = noise if self.counts_noise else 0.0
        self.pf = float(_pf_of(weights, thinned.mean, self._noise))
        self.replications = _pf_of(weights, replicated, self._noise)
        # The misfit has a part that is common to the box, and one that is each point's own.
        replicated += local.misfit.shared * random.standard_normal(replicated.shape[1])
        low = np.quantile(_pf_of(weights, replicated, 0), _TAIL)
        high = np.quantile(_pf_of(weights, replicated, local.misfit.scatter), 1 - _TAIL)
        self.low = min(float(low), self.pf)
        self.high = max(float(high), self.pf)
        with_noise = float(np.clip(_pf_of(weights, thinned.mean, noise), self.pf, self.high))
        self.omitted = with_noise - self.pf
        self._doubtful = self.doubtful_among(candidates)
        self.samples = self._kept(candidates)

    @property
    def doubt(self) -> float:
        """The width of the bounds. It ranks the boxes in place of equation 14's variance."""
        return self.high - self.low

    def doubtful_among(self, candidates: Candidates) -> Candidates:
        """Those whose sign is in doubt, or else those nearest the limit state."""
        rows = np.flatnonzero(candidates.u < BAND)
        count = max(round(NEAR_SHARE * len(candidates.mean)), FEWEST_DOUBTFUL)
        if len(rows) < count:
            return candidates.rows(np.argsort(np.abs(candidates.mean), kind="stable")[:count])
        doubtful = candidates.rows(rows)
        return doubtful.sampled(self.setting.random, doubtful.log_weights, _MOST_DOUBTFUL)

    def replicated(self, candidates: Candidates) -> np.ndarray:
        """(n, replications): each bootstrap replication's prediction (equation 8)."""
        variables = self.setting.marginals.variables(self.box.squeezed_in(candidates.points))
        return candidates.mean[:, None] + self.local.piece.shifts(variables)

    def _noise_of_inputs_left_out(self) -> float:
        """The scatter that is put down to the inputs left out. It is as random as they are."""
        expansions = jax.device_get(self.local.piece.expansions)
        used = np.unique(np.concatenate([each.variables[each.degrees > 0] for each in expansions]))
        return self.local.misfit.scatter * math.sqrt(1 - len(used) / len(self.box.low))

    def doubtful_points(self, count: int) -> np.ndarray:
        """Distinct draws from where the sign of g is in doubt, the paper's Z⁺."""
        points, firsts = np.unique(self._doubtful.points, axis=0, return_index=True)
        rows, _ = priority_sample(self.setting.random, self._doubtful.log_weights[firsts], count)
        return self.box.squeezed_in(points[rows])

    def best_split(self) -> tuple[Box, Box]:
        """The cut that best parts the doubtful region from the rest (equations 18 and 19).

        The two together are the box's own distribution. So the paper's L is proportional to the
        gap between that and the doubtful region's distribution function.
        """
        from scipy.special import ndtr

        points, log_weights = self._doubtful[:2]
        order = np.argsort(points, axis=0)
        weights = np.exp(log_weights - log_weights.max())
        steps = weights[order] / weights.sum()
        ordered = np.take_along_axis(points, order, axis=0)
        excess = np.cumsum(steps, axis=0) - ndtr(ordered)
        row, axis = np.unravel_index(np.argmax(np.maximum(excess, steps - excess)), excess.shape)
        return self.box.split(int(axis), self.box.squeezed_in(ordered[row : row + 1])[0, axis])

    def estimate(self, target_cov: float) -> Estimate:
        """`pf`, with less sampling error."""
        setting = self.setting
        found = estimate_pf(
            setting.plan,
            setting.random,
            len(self.box.low) + 1,
            Partial(_mean_with_noise, *self._arrays, np.float64(self._noise)),
            target_cov,
            _FINAL_POOL_FACTOR * setting.plan.n_samples,
            setting.is_turning,
        )
        return found._replace(log_pf=found.log_pf + self.box.log_probability)

    def _candidates(self, log_negligible: float) -> Candidates:
        """By Monte Carlo, or by subset simulation where failure is rare (section 2.3)."""
        plan = self.setting.plan
        random = self.setting.random
        dimension = len(self.box.low)
        predictor = Partial(_predictions, *self._arrays)
        candidates = monte_carlo_candidates(random, plan.n_samples, dimension, predictor)
        if np.sum(candidates.mean <= BAND * candidates.std) >= _FEWEST_FAILURES_IN_POOL:
            return candidates
        floor = log_negligible - self.box.log_probability
        return sample_candidates(
            plan, random, dimension, predictor, log_floor=floor, is_turning=self.setting.is_turning
        )

    def _kept(self, candidates: Candidates) -> Candidates:
        """As many failures as safe samples, where there are, and as they lie in the whole space."""
        fails = candidates.mean <= 0
        log_worth = -np.log(np.where(fails, fails.sum(), (~fails).sum()))
        kept = candidates.sampled(self.setting.random, log_worth, _KEPT_SAMPLES)
        return kept._replace(
            points=self.box.squeezed_in(kept.points),
            log_weights=kept.log_weights + self.box.log_probability,
        )


def _pf_of(weights: np.ndarray, values: np.ndarray, noise: float) -> np.ndarray:
    from scipy.special import ndtr

    return weights @ (ndtr(-values / noise) if noise else values <= 0)


def _predictions(
    sides: Sides, marginals: Marginals, piece: StackedPiece, normals: Array
) -> tuple[Array, Array]:
    variables = marginals.variables(sides.squeezed_in(normals), jnp)
    return piece.mean(variables), piece.std(variables)


def _mean_with_noise(
    sides: Sides, marginals: Marginals, piece: StackedPiece, noise: Array, normals: Array
) -> Array:
    """The last coordinate drives the noise."""
    variables = marginals.variables(sides.squeezed_in(normals[:, :-1]), jnp)
    return piece.mean(variables) + noise * normals[:, -1]
