"""Fitting the surrogate of one domain."""

from typing import NamedTuple

import jax
import numpy as np

from jaxrel.mcmc.plan import LevelPlan
from jaxrel.surrogates.boxes import Box
from jaxrel.surrogates.chaos import bootstrap, fit_sparse
from jaxrel.surrogates.embedding import Piece
from jaxrel.surrogates.marginals import Marginals
from jaxrel.surrogates.scaling import Misfit, emphasis, misfit_of, size_of, softness_for
from jaxrel.surrogates.truncation import Truncation
from jaxrel_kernels.padding import bucket, padded

# A box seldom holds the points for more, and each padded size is compiled.
_MOST_TERMS = 256


class Setting(NamedTuple):
    """What all domains of a run share."""

    random: np.random.Generator
    marginals: Marginals
    truncation: Truncation
    n_replications: int
    plan: LevelPlan
    is_turning: bool = True
    is_weighted: bool = True  # toward the limit state


class Local(NamedTuple):
    """The surrogate within a box, and its errors near the limit state."""

    piece: Piece
    misfit: Misfit


class Expanded(NamedTuple):
    """A surrogate, and its leave-one-out error at each point of the design that is in the box."""

    piece: Piece
    errors: np.ndarray
    optimism: float

    def judged_at(self, rows: np.ndarray, values: np.ndarray) -> Local:
        """With the misfit at the two thirds of these `rows` that are nearest the limit state."""
        nearest = rows[np.argsort(np.abs(values[rows]), kind="stable")]
        misfit = misfit_of(self.optimism * self.errors[nearest[: max(len(rows) * 2 // 3, 1)]])
        scatter = max(misfit.scatter, 1e-9 * size_of(values))
        return Local(self.piece._replace(scatter=scatter), misfit)


def expand(
    setting: Setting, box: Box, parent: Piece | None, points: np.ndarray, values: np.ndarray
) -> Expanded:
    """Add to `parent` an expansion of its residuals at those of `points` that are in the box."""
    random, marginals, truncation = setting[:3]
    inside = box.holds(points)
    points = points[inside]
    values = values[inside]
    variables = marginals.variables(points)
    weights = emphasis(values, softness_for(values) if setting.is_weighted else np.inf)
    residuals = values if parent is None else values - parent.mean(variables)
    samples = box.squeezed_in(random.standard_normal((1000, len(box.low))))
    recurrence = marginals.recurrence(box, np.concatenate([samples, points]), truncation.degree)
    fit = fit_sparse(variables, residuals, weights, recurrence, truncation, _MOST_TERMS)
    replications = bootstrap(random, fit, residuals, weights, setting.n_replications)

    size = bucket(len(replications), 32)
    errors = np.full(len(inside), np.nan)
    errors[inside] = fit.errors
    own = jax.device_put(fit.expansion(recurrence).padded_to(size))
    deviations = jax.device_put(padded(replications - fit.coefficients[:, None], size))
    piece = Piece((*(parent.expansions if parent else ()), own), deviations, 0.0)
    return Expanded(piece, errors, fit.optimism)
