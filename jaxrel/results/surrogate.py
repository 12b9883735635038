"""The result of a method that learns a model of g."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxrel.inputs.collection import Inputs
from jaxrel.model.journal import Evaluations
from jaxrel.model.on_demand import to_normal
from jaxrel.model.problem import Problem, checked_problem, inputs_of
from jaxrel.record import Fields, Record
from jaxrel.results import intervals
from jaxrel.results.result import Result
from jaxrel.surrogates.model import FittedModel
from jaxrel.x64 import float64

BAND = 2.0
"""How many of the surrogate's standard deviations its band reaches to each side."""


class Surrogate(Record):
    """The learned g. It is accurate where pf depends on it, and may be far off elsewhere.

    It takes what g takes, for one point or with a leading axis of points, and returns float64
    NumPy values. So `rel.BlackBox(surrogate, vectorized=True)` can stand in for g.
    """

    _model: FittedModel
    _inputs: Inputs | None = None

    def __call__(self, x: Any) -> np.ndarray:
        """The prediction of g at `x`."""
        return self.predict(x)[0]

    def predict(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The prediction of g at `x`, and the standard deviation of its error."""
        model = self._of_one_run()
        if self._inputs is None:
            raise TypeError(
                "A file does not hold the problem's distributions. "
                "Call result.surrogate.for_problem(problem) first."
            )
        with float64():
            points, shape = to_normal(self._inputs, x, "x")
            mean, std = model.predict(points)
        return mean.reshape(shape)[()], std.reshape(shape)[()]

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """At each training point, g less its prediction from the others, and the std claimed.

        For a sound model, about 95% of the errors are within two of their standard deviations.
        """
        with float64():
            return self._of_one_run().leave_one_out()

    def for_problem(self, problem: Problem) -> "Surrogate":
        """A loaded surrogate, given back the inputs of the problem that it was learned on."""
        problem = checked_problem(problem)
        dimension = self._model.points.shape[-1]
        if problem.dimension != dimension:
            raise ValueError(
                f"problem has {problem.dimension} dimensions, and the surrogate {dimension}."
            )
        return dataclasses.replace(self, _inputs=inputs_of(problem))

    @classmethod
    def _encoded(cls, fields: Fields) -> Fields:
        return {"model": fields["model"]}  # The inputs are the user's, and may hold code.

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        return fields | {"inputs": None}

    def _of_one_run(self) -> FittedModel:
        if self._model.points.ndim > 2:
            raise TypeError(
                "These are the surrogates of many runs. Pick one with "
                "jax.tree.map(lambda leaf: leaf[i], runs)."
            )
        return self._model

    def __repr__(self) -> str:
        return f"Surrogate({type(self._model).__name__}, {self._model.points.shape[-2]} points)"


def model_of(surrogate: Surrogate) -> FittedModel:
    """Its model in standard normal space."""
    return surrogate._model


class History(Record):
    """A run's progress, with one entry for each round of learning, or for each level.

    Attributes:
        n_calls: the calls made by then.
        threshold: the threshold on g at that stage; 0 once failure itself is the aim.
        probability: the estimate of P(g ≤ threshold) then.
        low, high: the same, at the two edges of the surrogate's band; NaN where it was not needed.
    """

    n_calls: np.ndarray
    threshold: np.ndarray
    probability: np.ndarray
    low: np.ndarray
    high: np.ndarray


class SurrogateResult(Result):
    """A `Result` whose `cov` and `interval` include the surrogate's error.

    Attributes:
        surrogate: the learned g, as a function.
        history: the estimate as the run went on.
        sampling_cov: the part of `cov` that comes from sampling the surrogate.
        surrogate_cov: the part that comes from the surrogate's error.
    """

    surrogate: Surrogate
    history: History
    sampling_cov: Array
    surrogate_cov: Array
    _x: Any
    _values: np.ndarray
    _freedom: Array  # of `sampling_cov`
    _log_low: Array  # log pf at the edges of the surrogate's band
    _log_high: Array

    @property
    def design(self) -> Evaluations:
        """The true evaluations (x, values), earlier ones first. Pass it on as `evaluations=`."""
        return Evaluations(self._x, self._values)

    def _interval(self, level: float) -> tuple[Array, Array]:
        def bounds(*fields: np.ndarray) -> intervals.Bounds:
            from scipy.special import ndtri

            log_pf, cov, freedom, log_low, log_high = fields
            sampled = np.log(intervals.lognormal(log_pf, np.log1p(cov**2), freedom, level))
            reach = ndtri((1 + level) / 2) / BAND
            below = np.hypot(log_pf - sampled[0], reach * (log_pf - log_low))
            above = np.hypot(sampled[1] - log_pf, reach * (log_high - log_pf))
            high = np.where(np.isnan(log_pf), log_high, log_pf + above)
            return np.where(np.isnan(log_pf), 0, np.exp(log_pf - below)), np.exp(high.clip(max=0))

        fields = self.log_pf, self.sampling_cov, self._freedom, self._log_low, self._log_high
        return intervals.on_host(bounds, *fields)

    @property
    def _shared_cov(self) -> Array:
        return self.surrogate_cov

    def _details(self) -> list[tuple[str, str]]:
        parts = f"surrogate {self.surrogate_cov:.3g}, sampling {self.sampling_cov:.3g}"
        return [("cov from", parts)]
