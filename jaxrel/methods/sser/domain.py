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
_NEAR_SHARE = 0.01
# Enough doubtful samples to place a split and draw calls from, and few enough to keep in each box.
_FEWEST_DOUBTFUL = 20
_MOST_DOUBTFUL = 2000
_TAIL = 0.0228  # beyond `BAND` standard deviations


class Domain:
    """A box and its surrogate. It samples standard normal points, which the box squeezes in.

    Attributes:
        low, pf, high: P(failure and in the box), between its bootstrap bounds.
    """

    def __init__(self, setting: Setting, box: Box, local: Local, log_negligible: float) -> None:
        self._setting = setting
        self.box = box
        self.local = local
        plan = setting.plan
        random = setting.random
        dimension = len(box.low)
        self._arrays = box.sides(), setting.marginals, local.piece.stacked()
        predictor = Partial(_predictions, *self._arrays)
        candidates = monte_carlo_candidates(random, plan.n_samples, dimension, predictor)
        if np.sum(candidates.mean <= BAND * candidates.std) < _FEWEST_FAILURES_IN_POOL:
            floor = log_negligible - box.log_probability
            candidates = sample_candidates(plan, random, dimension, predictor, log_floor=floor)
        self._doubtful = _doubtful_in(random, candidates)
        self.low, self.pf, self.high = self._bounds(candidates.thinned(random))

    @property
    def doubt(self) -> float:
        """The width of the bounds. It ranks the boxes in place of equation 14's variance."""
        return self.high - self.low

    def doubtful_points(self, count: int) -> np.ndarray:
        """Distinct draws from where the sign of g is in doubt, the paper's Z⁺."""
        points, firsts = np.unique(self._doubtful.points, axis=0, return_index=True)
        rows, _ = priority_sample(self._setting.random, self._doubtful.log_weights[firsts], count)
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
        plan = self._setting.plan
        random = self._setting.random
        with_noise = Partial(_mean_with_noise, *self._arrays, np.float64(self._noise()))
        largest_pool = _FINAL_POOL_FACTOR * plan.n_samples
        found = estimate_pf(
            plan, random, len(self.box.low) + 1, with_noise, target_cov, largest_pool
        )
        return found._replace(log_pf=found.log_pf + self.box.log_probability)

    def _variables(self, normals: np.ndarray) -> np.ndarray:
        return self._setting.marginals.variables(self.box.squeezed_in(normals))

    def _noise(self) -> float:
        """The scatter that is put down to the inputs left out. It is as random as they are."""
        expansions = jax.device_get(self.local.piece.expansions)
        used = np.unique(np.concatenate([each.variables[each.degrees > 0] for each in expansions]))
        return self.local.misfit.scatter * math.sqrt(1 - len(used) / len(self.box.low))

    def _bounds(self, candidates: Candidates) -> tuple[float, float, float]:
        from scipy.special import ndtr

        piece, misfit = self.local
        weights = np.exp(candidates.log_weights + self.box.log_probability)
        replicated = candidates.mean[:, None] + piece.shifts(self._variables(candidates.points))
        replicated += misfit.shared * self._setting.random.standard_normal(replicated.shape[1])

        def pf_of(values: np.ndarray, noise: float) -> np.ndarray:
            return weights @ (ndtr(-values / noise) if noise else values <= 0)

        pf = float(pf_of(candidates.mean, self._noise()))
        low = np.quantile(pf_of(replicated, 0), _TAIL)
        high = np.quantile(pf_of(replicated, misfit.scatter), 1 - _TAIL)
        return min(float(low), pf), pf, max(float(high), pf)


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


def _doubtful_in(random: np.random.Generator, candidates: Candidates) -> Candidates:
    rows = np.flatnonzero(candidates.u < BAND)
    count = max(round(_NEAR_SHARE * len(candidates.mean)), _FEWEST_DOUBTFUL)
    if len(rows) < count:
        return candidates.rows(np.argsort(np.abs(candidates.mean), kind="stable")[:count])
    doubtful = candidates.rows(rows)
    return doubtful.sampled(random, doubtful.log_weights, _MOST_DOUBTFUL)
