"""The surrogates on their own, for any data. This is what `jaxrel.surrogates` exports."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution
from jaxrel.returned import Returned, assembled
from jaxrel.settings import float64
from jaxrel.surrogates import tables
from jaxrel.surrogates.fitting import Covariance, Form, KrigingFitter
from jaxrel.surrogates.gaussian_process import Kriging
from jaxrel.surrogates.latent import KINDS, ROTATED
from jaxrel.surrogates.model import FittedModel
from jaxrel.surrogates.scaling import spread_of
from jaxrel.surrogates.space import Space
from jaxrel.surrogates.trend import Trend
from jaxrel.surrogates.truncation import Terms
from jaxrel.surrogates.warped import Warped
from jaxrel.surrogates.widened import packed, traced_predictions
from jaxrel_kernels.covariance import FAMILIES

if TYPE_CHECKING:
    import optax

Predictions = np.ndarray | Array

_MOST_POINTS_IN_SMALL_FIT = 1000  # whose matrix a CPU factorises in a few milliseconds


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class FittedSurrogate(Returned):
    """What every fit has. It is an immutable pytree, and predicts under `jit`, `vmap` and `grad`.

    Whatever JAX's precision, it computes in float64.
    """

    _model: Any
    _packed: Any
    _names: tuple[str, ...] | None
    _output: int | None  # of a model that has several
    _made_by = "rel.surrogates.{name}.fit(x, y), which also takes the options"

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __call__(self, x: Any) -> Predictions:
        """The prediction at `x`.

        Args:
            x: One point or many, in the form that `fit` was given.
        """
        return self.predict(x)[0]

    def predict(self, x: Any) -> tuple[Predictions, Predictions]:
        """The prediction at `x`, and the standard deviation of its error.

        Outside `jit`, `vmap` and `grad`, the two are float64 NumPy values.

        Args:
            x: One point or many, in the form that `fit` was given.
        """
        dimension = self._model.points.shape[-1]
        mean: Predictions
        std: Predictions
        if checks.is_traced((x, self._packed)):
            points, shape = tables.as_points(x, self._names, dimension, jnp)
            mean, std = traced_predictions(self._packed, points)
        else:
            points, shape = tables.as_points(x, self._names, dimension, np)
            with float64():
                mean, std = self._on_host().predict(points)
        mean, std = self._own(mean), self._own(std)
        return mean.reshape(shape)[()], std.reshape(shape)[()]

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Check the fit by predicting each training point from the others.

        Returns:
            The errors, which are the values less those predictions, and the predictions' standard
            deviations.
        """
        with float64():
            errors, std = self._on_host().leave_one_out()
        return self._own(errors), self._own(std)

    @property
    def leave_one_out_error(self) -> float:
        """The mean square of the leave-one-out errors over the values' variance, or 1 − Q²."""
        spread = spread_of(self._own(np.asarray(self._model.values)))
        return float(np.mean((self.leave_one_out()[0] / spread) ** 2))

    def __repr__(self) -> str:
        if checks.is_traced(self._packed) or self._model.points.ndim != 2:
            return f"{type(self).__name__}(...)"
        error = f"leave-one-out error {self.leave_one_out_error:.2g}"
        return f"{type(self).__name__}({len(self._model.points)} points, {error})"

    def _own(self, table: Any) -> Any:
        return table if self._output is None else table[:, self._output]

    def _on_host(self) -> FittedModel:
        model: FittedModel = self._model
        return model if isinstance(model.values, np.ndarray) else model.trimmed()


def holding(
    kind: type[FittedSurrogate], model: Any, packed_model: Any, names: Any, output: int | None
) -> FittedSurrogate:
    """A fit of this kind around a model that has been fitted."""
    return assembled(kind, _model=model, _packed=packed_model, _names=names, _output=output)


def _register(kind: type[FittedSurrogate]) -> None:
    jax.tree_util.register_pytree_node(
        kind,
        lambda fit: ((fit._model, fit._packed), (fit._names, fit._output)),
        lambda static, children: holding(kind, *children, *static),
    )


_register(FittedSurrogate)


class _Process(FittedSurrogate):
    @property
    def length_scales(self) -> np.ndarray:
        """The correlation length along each input, in its units.

        If the process is rotated or uses PLS, there is one for each direction instead.
        """
        space = self._model.space
        lengths = np.asarray(self._model.lengths)
        if space.directions.size:
            return lengths[np.asarray(space.directions).any(axis=0)]
        return lengths * np.asarray(space.spreads)

    @property
    def covariance(self) -> str:
        """The name of the covariance function."""
        return FAMILIES[int(self._model.family)]

    @property
    def variance(self) -> float:
        """The process's variance, in y's units squared. With a warp, that holds near y = 0."""
        with float64():
            return float(self._model.variances[self._output or 0])

    @property
    def nugget(self) -> float:
        """The variance of the noise, as a share of `variance`."""
        return float(self._model.nugget)


class _Polynomial(FittedSurrogate):
    @property
    def degrees(self) -> np.ndarray:
        """The degree of each variable in each polynomial term, of shape (terms, variables)."""
        model = self._model
        n_variables = np.asarray(model.space.directions).any(axis=0).sum() or model.points.shape[1]
        return Terms(*map(np.asarray, model.trend.terms)).dense(int(n_variables))

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficient of each orthonormal polynomial term, in y's units.

        With a warp, they hold near y = 0.
        """
        with float64():
            return np.asarray(self._model.coefficients[:, self._output or 0])


class GaussianProcess(_Process, _Polynomial):
    """A Gaussian process (Kriging) about a polynomial trend. Make one with `fit`."""

    @property
    def directions(self) -> np.ndarray:
        """The axes of the length scales as columns, for inputs of unit standard deviation."""
        directions = np.asarray(self._model.space.directions)
        return directions if directions.size else np.eye(len(directions))

    @classmethod
    def fit(
        cls,
        x: Any,
        y: ArrayLike,
        *,
        covariance: Covariance = "auto",
        trend: Trend = "linear",
        rotate: bool = False,
        warp: bool = False,
        optimizer: optax.GradientTransformation | None = None,
    ) -> Self:
        """Fit a process, choosing its length scales and nugget by restricted maximum likelihood.

        Args:
            x: The training points, as an array of shape (n, inputs), or a dict or DataFrame of
                columns.
            y: The n values there, which must be finite.
            covariance: The covariance function: "squared_exponential", "matern52" or "matern32".
                With "auto", the likeliest is taken.
            trend: "constant", "linear" or "quadratic". It is lowered while there are too few points
                for it.
            rotate: Whether the length scales may lie along other axes than the inputs'.
            warp: Whether y may be modelled on another scale, such as a logarithmic one, that keeps
                its sign.
            optimizer: An optax optimiser for the likelihood, which takes 300 steps. By default,
                L-BFGS runs until it has converged.

        Examples:
            >>> import numpy as np, jaxrel as rel
            >>> x = np.linspace(0, 6, 12)[:, None]
            >>> process = rel.surrogates.GaussianProcess.fit(x, np.sin(x[:, 0]))
            >>> print(f"{process([1.0]):.2f}")
            0.84
        """
        options = {"covariance": covariance, "trend": trend, "warp": warp, "optimizer": optimizer}
        name = "rotated_" * checks.flag("rotate", rotate) + "gaussian_process"
        return _fitted(cls, Form.checked(name, options), x, y)


class PolynomialChaos(_Polynomial):
    """A sparse polynomial chaos expansion, which also gives Sobol indices. Make one with `fit`."""

    @classmethod
    def fit(
        cls,
        x: Any,
        y: ArrayLike,
        *,
        inputs: Sequence[Distribution] | Mapping[str, Distribution] | None = None,
        max_degree: int = 8,
        q_norm: float = 0.75,
        max_interaction: int = 3,
    ) -> Self:
        """Fit an expansion, whose terms are ranked by least-angle regression.

        The leave-one-out error decides how many are kept.

        Args:
            x: The training points, as an array of shape (n, inputs), or a dict or DataFrame of
                columns.
            y: The n values there, which must be finite.
            inputs: The distribution of each column, under which the polynomials are orthonormal. By
                default it is that of the column's values in `x`.
            max_degree: The expansion's greatest degree.
            q_norm: Which terms the expansion may have. 1 bounds a term's total degree, and less
                leaves out more interactions.
            max_interaction: The most inputs in one term, up to 4.

        Examples:
            >>> import numpy as np, jaxrel as rel
            >>> x = np.random.default_rng(0).normal(size=(40, 2))
            >>> inputs = [rel.Normal(0.0, 1.0)] * 2
            >>> chaos = rel.surrogates.PolynomialChaos.fit(x, x @ [1, 2], inputs=inputs)
            >>> print(chaos.sobol_indices().round(2))
            [0.2 0.8]
        """
        options = {"max_degree": max_degree, "q_norm": q_norm, "max_interaction": max_interaction}
        form = Form.checked("polynomial_chaos", options | {"warp": False})
        return _fitted(cls, form, x, y, inputs)

    def sobol_indices(self, total: bool = False) -> np.ndarray | dict[str, float]:
        """Each input's share of the expansion's variance, if the inputs are independent.

        Args:
            total: Whether to count all terms that hold the input. By default, only those in that
                input alone count, which gives the first-order indices.

        Returns:
            An array, or a dict if the inputs have names.
        """
        holds = self.degrees > 0
        shares = self.coefficients**2 * holds.any(axis=1)
        counted = (
            holds if checks.flag("total", total) else holds & (holds.sum(axis=1) == 1)[:, None]
        )
        indices = shares @ counted / (shares.sum() or np.nan)
        return (
            indices
            if self._names is None
            else dict(zip(self._names, indices.tolist(), strict=True))
        )


class PCKriging(_Process, _Polynomial):
    """A Gaussian process whose trend is a sparse polynomial chaos. Make one with `fit`.

    This is PC-Kriging, after Schöbi, Sudret and Wiart.
    """

    @classmethod
    def fit(
        cls,
        x: Any,
        y: ArrayLike,
        *,
        inputs: Sequence[Distribution] | Mapping[str, Distribution] | None = None,
        max_degree: int = 4,
        q_norm: float = 0.75,
        max_interaction: int = 3,
        covariance: Covariance = "auto",
        warp: bool = False,
        optimizer: optax.GradientTransformation | None = None,
    ) -> Self:
        """Fit the trend as `PolynomialChaos.fit` does, and the rest as `GaussianProcess.fit`.

        Args:
            x: The training points, as an array of shape (n, inputs), or a dict or DataFrame of
                columns.
            y: The n values there, which must be finite.
            inputs: The distribution of each column, under which the polynomials are orthonormal. By
                default it is that of the column's values in `x`.
            max_degree: The expansion's greatest degree.
            q_norm: Which terms the expansion may have. 1 bounds a term's total degree, and less
                leaves out more interactions.
            max_interaction: The most inputs in one term, up to 4.
            covariance: The covariance function: "squared_exponential", "matern52" or "matern32".
                With "auto", the likeliest is taken.
            warp: Whether y may be modelled on another scale, such as a logarithmic one, that keeps
                its sign.
            optimizer: An optax optimiser for the likelihood, which takes 300 steps. By default,
                L-BFGS runs until it has converged.
        """
        options = {
            "max_degree": max_degree,
            "q_norm": q_norm,
            "max_interaction": max_interaction,
            "covariance": covariance,
            "warp": warp,
            "optimizer": optimizer,
        }
        return _fitted(cls, Form.checked("pc_kriging", options), x, y, inputs)


class PLS(FittedSurrogate):
    """A model of many inputs, along the few directions in which y varies. Make one with `fit`."""

    @classmethod
    def fit(
        cls,
        x: Any,
        y: ArrayLike,
        *,
        model: Literal["gaussian_process", "pc_kriging", "polynomial_chaos"] = "polynomial_chaos",
        max_directions: int = 4,
        **options: Any,
    ) -> Self:
        """Find the directions, and fit a model along them.

        It starts from partial least squares, and turns the directions to where a cubic fits best.
        It needs more points than there are inputs.

        Args:
            x: The training points, as an array of shape (n, inputs), or a dict or DataFrame of
                columns.
            y: The n values there, which must be finite.
            model: The kind of model that is fitted along the directions.
            max_directions: The most directions. They are added while cross-validation gains.
            **options: Those of that model's `fit`, except `inputs`.
        """
        name = "pls_" + checks.one_of("model", model, KINDS[:ROTATED])
        options = {"warp": False, "max_directions": max_directions} | options
        return _fitted(cls, Form.checked(name, options), x, y)

    @property
    def directions(self) -> np.ndarray:
        """The orthonormal directions as columns, for inputs of unit standard deviation."""
        model = unwarped(self._model)
        directions = np.asarray((model.space if isinstance(model, Kriging) else model).directions)
        return directions[:, np.nan_to_num(directions).any(axis=0)]

    @property
    def model(self) -> FittedSurrogate:
        """The same fit, as the kind of model that it is along the directions."""
        kind = _Expansion if isinstance(self._model, Warped) else FIT_KINDS[int(self._model.kind)]
        return holding(kind, self._model, self._packed, self._names, self._output)


class _Expansion(FittedSurrogate):
    """That of SSIS and ASSIS, in Hermite polynomials of the directions' coordinates."""

    @property
    def degrees(self) -> np.ndarray:
        """(terms, directions)"""
        model = unwarped(self._model)
        terms = Terms(np.asarray(model.expansion.variables), np.asarray(model.expansion.degrees))
        rank = int(np.asarray(model.directions).any(axis=0).sum())
        return terms.rows(np.asarray(model.expansion.coefficients) != 0).dense(rank)

    @property
    def coefficients(self) -> np.ndarray:
        """(terms,), in g's units. With a warp, that holds near g = 0."""
        coefficients = np.asarray(unwarped(self._model).expansion.coefficients)
        return coefficients[coefficients != 0]


FIT_KINDS = GaussianProcess, PCKriging, PolynomialChaos, GaussianProcess  # as in `KINDS`


def model_in(fit: FittedSurrogate) -> Any:
    """The model that a fit holds."""
    return fit._model


def unwarped(model: Any) -> Any:
    """The model itself, without any warp of its values."""
    return model.inner if isinstance(model, Warped) else model


def _fitted(kind: Any, form: Form, x: Any, y: ArrayLike, inputs: Any = None) -> Any:
    points, values, names = tables.checked_data(x, y, is_dense=form.kind != "polynomial_chaos")
    space = Space.standardising(points)
    with float64(is_large=len(points) > _MOST_POINTS_IN_SMALL_FIT):
        if inputs is not None:
            recurrence = tables.recurrence_under(inputs, names, space, form.truncation.degree)
            form = form._replace(recurrence=recurrence)
        model = KrigingFitter(form, space).tuned(points, values)
        return holding(kind, model, packed(model.predictor), names, None)
