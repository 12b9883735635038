"""The learned g, as a result holds it."""

from __future__ import annotations

import dataclasses
import functools
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import checks
from jaxrel.inputs.collection import Inputs
from jaxrel.model.on_demand import to_normal, traced_to_normal
from jaxrel.model.problem import Problem, checked_problem, inputs_of
from jaxrel.record import Fields, Record
from jaxrel.settings import float64
from jaxrel.surrogates.fits import Predictions
from jaxrel.surrogates.foreign import ForeignModel
from jaxrel.surrogates.method_fits import fit_of
from jaxrel.surrogates.model import FittedModel
from jaxrel.surrogates.system import SystemModel
from jaxrel.surrogates.widened import packed, traced_predictions


class Surrogate(Record):
    """The approximation of g that a method learned, as a result's `surrogate`.

    It is accurate where pf depends on it, and may be far off elsewhere.

    It takes what g takes, for one point or with a leading axis of points, and returns float64 NumPy
    values. It also works under `jit`, `vmap` and `grad`, so it can be the g of a `Problem`.
    """

    _model: FittedModel
    _inputs: Inputs | None = None
    _outputs: OrderedDict[str, Any] = dataclasses.field(default_factory=OrderedDict)

    def __call__(self, x: Any) -> Predictions:
        """The prediction of g at `x`.

        Args:
            x: One point in the form that g receives, or many with a leading axis.
        """
        return self.predict(x)[0]

    def predict(self, x: Any) -> tuple[Predictions, Predictions]:
        """The prediction of g at `x`, and the standard deviation of its error.

        Args:
            x: One point in the form that g receives, or many with a leading axis.
        """
        model = self._of_one_run
        if self._inputs is None:
            raise TypeError(
                "A file does not hold the problem's distributions. "
                "Call result.surrogate.for_problem(problem) first."
            )
        mean: Predictions
        std: Predictions
        if checks.is_traced(x):
            queries, shape = traced_to_normal(self._inputs, x, "x")
            mean, std = traced_predictions(self._packed, jnp.asarray(queries))
        else:
            with jax.core.eval_context(), float64():
                points, shape = to_normal(self._inputs, x, "x")
                mean, std = model.predict(points)
        return mean.reshape(shape)[()], std.reshape(shape)[()]

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Check the surrogate by predicting each of its calls from the others.

        For a sound model, about 95% of the errors are within two of their standard deviations.

        Returns:
            The errors, which are g less those predictions, and the predictions' standard
            deviations.
        """
        with float64():
            return self._of_one_run.leave_one_out()

    @property
    def model(self) -> Any:
        """The fit in standard normal space, with its hyperparameters, as in `rel.surrogates`.

        For a system it is a dict of the components' fits. Your own surrogate is given as it was.
        """
        model = self._of_one_run
        if not isinstance(model, SystemModel):
            return _shown(model, None)
        return {
            name: _shown(model.members[member], output)
            for name, (member, output) in places_of(self).items()
        }

    def for_problem(self, problem: Problem) -> Surrogate:
        """Make a loaded surrogate usable again. A file does not hold the problem's distributions.

        Args:
            problem: The `Problem` that the surrogate was learned on.
        """
        problem = checked_problem(problem)
        dimension = self._model.points.shape[-1]
        if problem.dimension != dimension:
            raise ValueError(
                f"problem has {problem.dimension} dimensions, and the surrogate {dimension}."
            )
        return dataclasses.replace(self, _inputs=inputs_of(problem))

    @classmethod
    def _encoded(cls, fields: Fields) -> Fields:
        # The inputs are the user's, and may hold code.
        return {name: fields[name] for name in ("model", "outputs")}

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        return {"outputs": OrderedDict()} | fields | {"inputs": None}

    @functools.cached_property
    def _of_one_run(self) -> FittedModel:
        if checks.is_traced(self._model):
            raise TypeError(
                "A result's surrogate cannot be an argument of jax.jit or jax.vmap. Use it inside "
                "the function, or pass result.surrogate.model, which can."
            )
        if self._model.points.ndim > 2:
            raise TypeError(
                "These are the surrogates of many runs. Pick one with "
                "jax.tree.map(lambda leaf: leaf[i], runs)."
            )
        return jax.tree.map(np.asarray, self._model).trimmed()

    @functools.cached_property
    def _packed(self) -> Any:
        with jax.core.eval_context(), float64():
            return packed(self._of_one_run.predictor)

    def __repr__(self) -> str:
        if checks.is_traced(self._model) or self._model.points.ndim > 2:
            return "Surrogate(...)"
        return f"Surrogate({self._of_one_run.label}, {len(self._of_one_run.points)} points)"


def model_of(surrogate: Surrogate) -> FittedModel:
    """One run's model in standard normal space."""
    return surrogate._of_one_run


def inputs_in(surrogate: Surrogate) -> Inputs | None:
    """The problem's, unless it was loaded."""
    return surrogate._inputs


def places_of(surrogate: Surrogate) -> dict[str, tuple[int, int | None]]:
    """For each component: the member that models it, and its output there if that has several."""
    model = model_of(surrogate)
    if not isinstance(model, SystemModel):
        return {}

    def place(column: int) -> tuple[int, int | None]:
        member = int(model.member_of[column])
        first = int(np.searchsorted(model.member_of, member))
        return member, column - first if model.members[member].values.ndim > 1 else None

    return {name: place(int(column)) for name, column in surrogate._outputs.items()}


def _shown(model: FittedModel, output: int | None) -> Any:
    return model.models[output or 0] if isinstance(model, ForeignModel) else fit_of(model, output)
