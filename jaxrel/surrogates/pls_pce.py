"""A polynomial chaos in a subspace, and its prediction variance (ASSIS, sections 4 and 5.2)."""

import functools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.surrogates.chaos import Expansion, fit_sparse
from jaxrel.surrogates.compiled import Predictor
from jaxrel.surrogates.model import FittedModel, without_padding
from jaxrel.surrogates.nonlinear_pls import rotations, weights_subspace
from jaxrel.surrogates.scaling import emphasis, features, size_of, softness_for, squeezed
from jaxrel.surrogates.subspace import Ridges, Sample, Subspace
from jaxrel.surrogates.truncation import Truncation
from jaxrel_kernels.padding import in_blocks, padded
from jaxrel_kernels.polynomials import hermite_recurrence

_BLOCK = 1024
# With squeezes, sampling cannot stay within the subspace, which many inputs make too slow.
_LARGEST_SQUEEZED_DIMENSION = 30
_FEWEST_SPARE_POINTS = 3


class Reduced(NamedTuple):
    """g as a compiled function of standard normal coordinates, those of `PlsPce.frame`."""

    squeezes: Array | None  # None if there are none
    mixing: Array  # from the coordinates' features to the expansion's variables
    expansion: Expansion

    def variables(self, coordinates: Array) -> Array:
        if self.squeezes is not None:
            coordinates = squeezed(coordinates, self.squeezes, jnp, jax.lax.erf)
        return jnp.matmul(coordinates, self.mixing, precision="highest")

    def __call__(self, coordinates: Array) -> Array:
        return self.expansion(self.variables(coordinates))


class _Errors(NamedTuple):
    """Linearised least squares, in units of `PlsPce._unit`. Each factor F has FFᵀ = covariance."""

    noise: float
    factor: np.ndarray  # of the coefficients, and then of each direction's tilt
    coefficient_factor: np.ndarray
    leave_one_out: np.ndarray


class PlsPce(FittedModel):
    """Residuals count less the further g is from 0, by `scaling.emphasis` with this softness."""

    squeezes: np.ndarray
    directions: np.ndarray  # (dimension, width) among the features: orthonormal, then zeros
    mixing: np.ndarray
    expansion: Expansion
    softness: np.float64

    @property
    def label(self) -> str:
        return "PLS and sparse chaos"

    @property
    def predictor(self) -> Predictor:
        errors = self._errors
        scales = np.array([self._unit, errors.noise, self.softness])
        return Partial(_predictions, self._linearised, self.frame, errors.factor, *scales)

    @functools.cached_property
    def reduced(self) -> Reduced:
        """The expansion along the `frame`, on the device."""
        squeezes = np.asarray(self.squeezes)
        mixing = np.asarray(self.mixing)
        if squeezes.any():
            return Reduced(*jax.device_put((squeezes, self.directions @ mixing, self.expansion)))
        return Reduced(None, *jax.device_put((mixing, self.expansion)))

    @functools.cached_property
    def frame(self) -> np.ndarray:
        """Axes of standard normal space across which the model is constant.

        They are the directions, unless squeezes bend the subspace. Then they are all axes.
        """
        return np.eye(len(self.squeezes)) if np.any(self.squeezes) else np.asarray(self.directions)

    def mean(self, coordinates: np.ndarray) -> np.ndarray:
        """g at `coordinates` along the frame."""
        return in_blocks(partial(_mean, self.reduced), _BLOCK, coordinates)

    def subspace_predictor(self, other_std: float) -> Predictor:
        """`mean` for compiled code, with the coefficients' errors and an independent one."""
        factor = self._errors.coefficient_factor
        return Partial(_mean_and_std, self.reduced, factor, *np.array([self._unit, other_std]))

    def with_parameter_error(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g at `points`, and the standard deviation from coefficients and directions.

        That is √(JΣJᵀ), for the parameters' covariance Σ and g's derivatives J by them (5.4).
        """
        spread = np.linalg.norm(self._jacobian(points) @ self._errors.factor, axis=1)
        return self.mean(points @ self.frame), spread * self._unit

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = self.with_parameter_error(points)
        return mean, np.hypot(std, self._unit * self._errors.noise / emphasis(mean, self.softness))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        return self._errors.leave_one_out * self._unit, self.predict(self._data[0])[1]

    def _jacobian(self, points: np.ndarray) -> np.ndarray:
        """(n, parameters): the derivatives of g by each of them (5.8 to 5.11)."""
        return in_blocks(partial(_jacobian, self._linearised), _BLOCK, points, points @ self.frame)

    @functools.cached_property
    def _linearised(self) -> "_Linearised":
        directions = np.asarray(self.directions)
        rank = int(np.sum(directions.any(axis=0)))
        # Turning within the subspace is the coefficients' business.
        outside = np.linalg.qr(directions[:, :rank], mode="complete")[0][:, rank:]
        centre = features(self._data[0], np.asarray(self.squeezes)).mean(axis=0)
        return _Linearised(self.reduced, centre, outside / self._unit)

    @functools.cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        return without_padding(self.points, self.values)

    @functools.cached_property
    def _unit(self) -> float:
        return size_of(self._data[1] * emphasis(self._data[1], self.softness))

    @functools.cached_property
    def _errors(self) -> _Errors:
        from scipy.linalg import cholesky, solve_triangular

        points, values = self._data
        is_used = np.asarray(self.expansion.coefficients) != 0
        weights = emphasis(values, self.softness)
        jacobian = self._jacobian(points)
        residuals = (values - self.mean(points @ self.frame)) / self._unit
        n_tilts = jacobian.shape[1] - len(is_used)
        if (freedom := len(values) - n_tilts - is_used.sum()) >= _FEWEST_SPARE_POINTS:
            noise = np.sqrt(np.sum((residuals * weights) ** 2) / freedom + 1e-18)
        else:  # The residuals vanish whatever the error, so the values' own spread stands in.
            noise = np.std(values * weights / self._unit) or 1.0

        # Before any data, a unit vector's entries have a variance of 1/d.
        prior = np.append(~is_used, np.full(n_tilts, points.shape[1]))
        jacobian *= weights[:, None] / noise
        normal = jacobian.T @ jacobian
        normal += np.diag(1e-11 * np.diag(normal) + prior)
        factor = solve_triangular(cholesky(normal), np.eye(len(normal)))
        factor[: len(is_used)] *= is_used[:, None]
        errors = residuals / np.maximum(1 - np.sum((jacobian @ factor) ** 2, axis=1), 0.02)
        coefficient_factor = np.linalg.qr(factor[: len(is_used)].T)[1].T
        return _Errors(float(noise), factor, coefficient_factor, errors)


class PlsPceFitter:
    """Fits one growing design again and again, each time starting from the last subspace.

    Args:
        additive: PLS-PCE-R, a sum of polynomials of one direction each, instead of PLS-PCE-W.
    """

    def __init__(
        self, squeezes: np.ndarray, width: int, truncation: Truncation, additive: bool
    ) -> None:
        self.squeezes = squeezes * (len(squeezes) <= _LARGEST_SQUEEZED_DIMENSION)
        self._capacity = 32 if width <= 2 else 96
        self._ridges = Ridges(width, truncation, self._capacity)
        self.additive = additive
        self._subspace: Subspace | None = None

    def fit(self, points: np.ndarray, values: np.ndarray, tune: bool) -> PlsPce:
        """An expansion through finite `values`. Without `tune`, it seeks no new directions."""
        softness = self.softness(values)
        width, truncation, _ = self._ridges
        weights = emphasis(values, softness)
        spread = features(points, self.squeezes)
        sample = Sample(spread, values / size_of(values), weights, self._ridges)
        if tune or self._subspace is None:
            self._subspace = self.sought(sample, self._subspace)
        else:
            self._subspace = self.adjusted(sample, self._subspace)
        axes = self._subspace.directions
        directions, mixing = np.linalg.qr(axes)
        recurrence = hermite_recurrence(truncation.degree)[None]
        rule = truncation._replace(interaction=1) if self.additive else truncation
        fit = fit_sparse(spread @ axes, values, weights, recurrence, rule, self._capacity)
        return PlsPce(
            points=points,
            values=values,
            squeezes=self.squeezes,
            directions=padded(directions.T, width).T,
            mixing=np.pad(mixing, (0, width - len(mixing))),
            expansion=fit.expansion(recurrence).padded_to(self._capacity),
            softness=np.float64(softness),
        )

    def softness(self, values: np.ndarray) -> float:
        """For `scaling.emphasis`."""
        return softness_for(values)

    def sought(self, sample: Sample, last: Subspace | None) -> Subspace:
        """New directions."""
        return Subspace(rotations(sample), 1.0) if self.additive else weights_subspace(sample, last)

    def adjusted(self, sample: Sample, last: Subspace) -> Subspace:
        """The last directions, turned to fit a few more points."""
        if self.additive:
            return last
        terms = self._ridges.terms(last.directions.shape[1], len(sample.values))
        return last._replace(directions=sample.refined(last.directions, terms)[0])


_mean = kept(Effort.FULL)(Reduced.__call__)


def _mean_and_std(
    reduced: Reduced, factor: Array, unit: Array, other_std: Array, coordinates: Array
) -> tuple[Array, Array]:
    basis = reduced.expansion.basis(reduced.variables(coordinates))
    spread = jnp.matmul(factor.T, basis, precision="highest")
    std = unit * jnp.sqrt(jnp.sum(spread**2, axis=0))
    return reduced(coordinates), jnp.hypot(std, other_std)


class _Linearised(NamedTuple):
    reduced: Reduced
    centre: np.ndarray  # of the training points' features
    outside: np.ndarray  # a basis across the subspace, over `PlsPce._unit`

    def jacobian(self, points: Array, coordinates: Array) -> Array:
        expansion = self.reduced.expansion
        variables = self.reduced.variables(coordinates)
        slopes = jax.grad(lambda x: expansion(x).sum())(variables)
        if self.reduced.squeezes is not None:
            points = squeezed(points, self.reduced.squeezes, jnp, jax.lax.erf)
        across = jnp.matmul(points - self.centre[None], self.outside, precision="highest")
        rank = len(self.outside) - across.shape[1]
        tilts = [across * slopes[:, [i]] for i in range(rank)]
        basis = jnp.where(expansion.coefficients[None] != 0, expansion.basis(variables).T, 0)
        return jnp.hstack([basis, *tilts])


_jacobian = kept(Effort.FULL)(_Linearised.jacobian)


def _predictions(
    model: _Linearised,
    frame: Array,
    factor: Array,
    unit: Array,
    noise: Array,
    softness: Array,
    points: Array,
) -> tuple[Array, Array]:
    """`PlsPce.predict`."""
    coordinates = points @ frame
    mean = model.reduced(coordinates)
    variance = jnp.sum((model.jacobian(points, coordinates) @ factor) ** 2, axis=1)
    return mean, unit * jnp.sqrt(variance + noise**2 * (1 + (mean / softness) ** 2))
