"""PLS-PCE and its prediction variance, as Ehre, Papaioannou, Sudret and Straub published them."""

import math

import jax
import numpy as np
from jax import Array

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.surrogates.chaos import Expansion
from jaxrel.surrogates.nonlinear_pls import Component, component_along
from jaxrel.surrogates.pls_pce import PlsPce, PlsPceFitter
from jaxrel.surrogates.scaling import size_of
from jaxrel.surrogates.subspace import Sample, Subspace
from jaxrel.surrogates.truncation import Truncation
from jaxrel_kernels.padding import in_blocks

# ε_y of Algorithm 4.1, as a share of the first ‖F‖, so that g's units do not matter.
_LEAST_GAIN = 1e-3
_MOST_NEWTON_STEPS = 30
_BLOCK = 1024
_MANY_PARAMETERS = 50
# The smallest pivot over the largest, above which float32 gives a variance three digits.
_WELL_CONDITIONED = 1e-3


class PublishedFitter(PlsPceFitter):
    """Algorithm 4.1: directions one by one, in standard normal space, with all residuals alike."""

    def __init__(
        self, squeezes: np.ndarray, width: int, truncation: Truncation, additive: bool
    ) -> None:
        super().__init__(0 * squeezes, width, truncation, additive)

    def softness(self, values: np.ndarray) -> float:
        return math.inf

    def sought(self, sample: Sample, last: Subspace | None) -> Subspace:
        n_points, dimension = sample.points.shape
        weights, rotations, loads = np.zeros((3, dimension, 0))
        n_terms = 1
        first_size = size = np.std(sample.values)
        while (rank := weights.shape[1]) < sample.ridges.most_directions:
            component = _next_component(sample)
            n_terms += component.degree
            # Equation 5.7 has no variance for more parameters than points.
            if rank and (rank + 1) * dimension + n_terms >= n_points:
                break
            weight = component.weight
            score = sample.points @ weight
            load = sample.points.T @ score / max(np.sum(score**2), 1e-300)
            weights = np.hstack([weights, weight])
            rotations = np.hstack([rotations, weight - rotations @ (loads.T @ weight)])
            loads = np.hstack([loads, load])
            left = np.std(component.residuals)
            if min(size - left, left) <= _LEAST_GAIN * first_size:
                break
            size = left
            deflated = sample.points - score @ load.T
            sample = Sample(deflated, component.residuals, sample.weights, sample.ridges)
        axes = rotations if self.additive else weights
        return Subspace(axes / np.linalg.norm(axes, axis=0), 1.0)

    def adjusted(self, sample: Sample, last: Subspace) -> Subspace:
        return last


def blockwise_std(model: PlsPce, points: np.ndarray) -> np.ndarray:
    """Equations 5.5 to 5.7, in which the coefficients and each direction err independently."""
    residuals = model.values - model.mean(model.points @ model.frame)
    at_design = _derivatives(model, model.points)
    n_parameters = sum(block.shape[1] for block in at_design)
    variance = np.zeros(len(points))
    for design, queries in zip(at_design, _derivatives(model, points), strict=True):
        variance += _leverages(design, queries)
    freedom = max(len(residuals) - n_parameters, 1)
    return size_of(residuals) * residuals.any() * np.sqrt(variance * len(residuals) / freedom)


def _leverages(design: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """qᵀ (DᵀD)⁺ q for each row q of `queries`."""
    from scipy.linalg import blas, lapack

    # At hundreds of inputs this is most of a run's time, and the SVD takes ten times as long.
    if len(design) > design.shape[1] >= _MANY_PARAMETERS:
        unit = np.abs(design).max() or 1.0
        triangle, failed = lapack.dpotrf((design.T / unit) @ (design / unit), clean=True)
        pivots = np.diag(triangle)
        if not failed and pivots.min() > _WELL_CONDITIONED * pivots.max():
            inverse = lapack.dtrtri(triangle)[0].astype(np.float32)
            scaled = np.divide(queries, unit, out=np.empty(queries.shape, np.float32))
            whitened = blas.strmm(1.0, inverse, scaled.T, trans_a=True, overwrite_b=True)
            return np.einsum("ij,ij->j", whitened, whitened)
    _, sizes, axes = np.linalg.svd(design, full_matrices=False)
    is_known = sizes > 1e-10 * sizes[0]
    return np.sum((queries @ (axes[is_known].T / sizes[is_known])) ** 2, axis=1)


def _next_component(sample: Sample) -> Component:
    """Lines 5 to 18. L-BFGS finds the least-squares direction that the Newton steps aim at."""
    start = sample.points.T @ (sample.values - sample.values.mean())
    start = start[:, None] if start.any() else np.ones((len(start), 1))
    highest = min(sample.ridges.truncation.degree, max(len(sample.values) - 2, 1))
    tried = []
    for degree in range(1, highest + 1):
        weight, _ = sample.refined(start, np.arange(degree + 1)[:, None], _MOST_NEWTON_STEPS)
        tried.append(component_along(sample, weight, degree))
    return min(tried, key=lambda each: each.error)


def _derivatives(model: PlsPce, points: np.ndarray) -> list[np.ndarray]:
    """Of the prediction: by the coefficients (5.8), and then by each direction (5.11)."""
    variables = points @ model.directions @ model.mixing
    basis, slopes = in_blocks(lambda x: _basis_and_slopes(model.expansion, x), _BLOCK, variables)
    centred = points - model.points.mean(axis=0)
    rank = np.count_nonzero(model.directions.any(axis=0))
    by_direction = [centred * slopes[:, [j]] for j in range(rank)]
    return [basis[:, model.expansion.coefficients != 0], *by_direction]


@kept(Effort.FULL)
def _basis_and_slopes(expansion: Expansion, variables: Array) -> tuple[Array, Array]:
    return expansion.basis(variables).T, jax.grad(lambda x: expansion(x).sum())(variables)
