"""Choosing a process's subspace, trend, warp and hyperparameters."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel import checks
from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.surrogates.chaos import fit_sparse, recurrence_for
from jaxrel.surrogates.gaussian_process import LEAST_NUGGET, REGRESSION, Kriging
from jaxrel.surrogates.latent import KINDS, ROTATED
from jaxrel.surrogates.optimise import minimise, minimise_by
from jaxrel.surrogates.rotation import fewest_points_to_rotate, rotated
from jaxrel.surrogates.space import Space
from jaxrel.surrogates.subspace import Ridges, Sample, Subspace, find_subspace
from jaxrel.surrogates.trend import TrendBasis, affordable_degree, degree_for
from jaxrel.surrogates.truncation import Truncation
from jaxrel.surrogates.warp import Warp, likeliest_warp
from jaxrel_kernels import kriging
from jaxrel_kernels.covariance import FAMILIES
from jaxrel_kernels.padding import bucket, padded
from jaxrel_kernels.polynomials import Table

if TYPE_CHECKING:
    import optax

Covariance = Literal["auto", "squared_exponential", "matern52", "matern32"]

# The logs of the nuggets that a search starts from: for exact values, and for noisy ones.
_EXACT = -16.0
_NOISY = -4.0
# A first-order optimiser such as Adam needs a few hundred steps.
_STEPS_OF_USERS_OPTIMISER = 300
# The trend of PC-Kriging leaves the process this many points for each of its terms.
_POINTS_FOR_EACH_TERM = 3
_MOST_TERMS = 256
# A subspace that has used up its data is given errors this many times those at its points.
_LARGEST_OPTIMISM = 30.0
# Better axes give better slopes, and those better axes. This many turns mostly settle them.
_TURNS = 3


def families_for(covariance: str) -> tuple[int, ...]:
    """The checked option, as the families among which the likelihood chooses."""
    checks.one_of("covariance", covariance, ("auto", *FAMILIES[:REGRESSION]))
    return (0, 1, 2) if covariance == "auto" else (FAMILIES.index(covariance),)


_OF_A_PROCESS = ("covariance", "optimizer")
_OF_A_CHAOS = ("max_degree", "q_norm", "max_interaction")
_OPTIONS = {
    "gaussian_process": ("trend", *_OF_A_PROCESS, "warp"),
    "pc_kriging": (*_OF_A_CHAOS, *_OF_A_PROCESS, "warp"),
    "polynomial_chaos": (*_OF_A_CHAOS, "warp"),
}
NAMES = {
    **_OPTIONS,
    "rotated_gaussian_process": _OPTIONS["gaussian_process"],
    **{f"pls_{kind}": (*own, "max_directions") for kind, own in _OPTIONS.items()},
}
"""Each surrogate's options."""


class Form(NamedTuple):
    """What is given of a model before it sees any data.

    Attributes:
        kind: one of `KINDS`.
        families: the covariance families among which the likelihood chooses.
        degree: of a Gaussian process's trend. It is lowered while there are too few points for it.
        truncation: of the other kinds' polynomials.
        max_directions: of the subspace, or 0 for none.
        is_warped: whether the values may be put on another scale.
        may_be_noisy: whether the nugget is fitted. Otherwise the process interpolates.
        optimizer: for the hyperparameters, in place of L-BFGS.
        recurrence: of the polynomials. By default they are orthonormal on the training points.
    """

    kind: str = "gaussian_process"
    families: Sequence[int] = (0, 1, 2)
    degree: int = 1
    truncation: Truncation = Truncation(4, 0.75, 3)
    max_directions: int = 0
    is_warped: bool = True
    may_be_noisy: bool = True
    optimizer: "optax.GradientTransformation | None" = None
    recurrence: np.ndarray | None = None

    @classmethod
    def checked(cls, name: str, options: Mapping[str, Any]) -> Self:
        """From one of `NAMES`, and any of its options."""
        checks.known_options(name, options, NAMES[name])
        kind = name.removeprefix("pls_")
        optimizer = options.get("optimizer")
        if optimizer is not None and not all(hasattr(optimizer, x) for x in ("init", "update")):
            raise TypeError(
                f"optimizer must be optax's, such as optax.adam(0.1); got {optimizer!r}."
            )
        n_directions = checks.whole_number(
            "max_directions", options.get("max_directions", 4), 1, 10
        )
        return cls(
            kind=kind,
            families=families_for(options.get("covariance", "auto")),
            degree=degree_for(options.get("trend", "linear")),
            truncation=Truncation.checked(
                options.get("max_degree", 8 if kind == "polynomial_chaos" else 4),
                options.get("q_norm", 0.75),
                options.get("max_interaction", 3),
            ),
            max_directions=0 if kind == name else n_directions,
            is_warped=checks.flag("warp", options.get("warp", True)),
            optimizer=optimizer,
        )


class KrigingFitter:
    """Fits one growing design again and again, each time starting from the last model."""

    def __init__(self, form: Form, space: Space) -> None:
        self.form = form
        self.space = space
        self._optima: dict[int, np.ndarray] = {}
        self._subspace: Subspace | None = None
        self._last: Kriging | None = None

    def refitted(self, points: np.ndarray, values: np.ndarray) -> Kriging:
        """Through finite `values`, with all else as it was last tuned."""
        assert self._last is not None
        return dataclasses.replace(self._last, points=points, values=values)

    def tuned(self, points: np.ndarray, values: np.ndarray, is_thorough: bool = True) -> Kriging:
        """Through finite `values` (n,) or (n, outputs).

        The warp and the rest are chosen in turn, each as the best for the other. Unless it
        `is_thorough`, the search keeps the last family and looks near the last optimum.
        """
        if self._last is None:
            model = self._with_form(self._with_warp(self._untuned(points, values)))
            # A form that was chosen for a poor warp needs another turn.
            model = self._with_hyperparameters(model, self.form.families[-1:])
        else:
            model = self.refitted(points, values)
        model = self._with_form(self._with_warp(model))
        families = self.form.families if is_thorough else [int(model.family)]
        model = self._with_hyperparameters(model, families, is_thorough)
        if self.can_rotate(points):
            model = self._with_axes(model, _TURNS if is_thorough else 1)
        self._last = model
        return model

    @property
    def is_rotating(self) -> bool:
        return self.form.kind == KINDS[ROTATED]

    def can_rotate(self, points: np.ndarray) -> bool:
        """Until it can, a rotated process is a plain one."""
        n_points, dimension = points.shape
        return self.is_rotating and dimension > 1 and n_points >= fewest_points_to_rotate(dimension)

    def _with_axes(self, model: Kriging, n_turns: int) -> Kriging:
        """Turned for as long as that makes it likelier."""
        family = int(model.family)
        for _ in range(n_turns):
            optima = self._optima
            turned = rotated(model)
            self._optima = {family: np.append(np.log(turned.lengths), optima[family][-1])}
            turned = self._with_hyperparameters(turned, [family])
            if not turned.posterior.deviance < model.posterior.deviance:
                self._optima = optima
                break
            model = turned
        return model

    def _untuned(self, points: np.ndarray, values: np.ndarray) -> Kriging:
        dimension = points.shape[1]
        return Kriging(
            points=points,
            values=values,
            kind=np.int32(KINDS.index(self.form.kind)),
            space=self.space,
            warp=Warp.none(values.reshape(len(values), -1)),
            trend=self._complete_trend(len(points), dimension),
            lengths=np.full(dimension, _usual_length(dimension)),
            nugget=np.float64(1e-6),
            family=np.int32(REGRESSION if self._is_regression else self.form.families[-1]),
            inflation=np.float64(1),
            optimism=np.float64(1),
        )

    @property
    def _is_regression(self) -> bool:
        return self.form.kind == "polynomial_chaos"

    def _complete_trend(self, n_points: int, dimension: int) -> TrendBasis:
        degree = affordable_degree(n_points, dimension, self.form.degree)
        return TrendBasis.complete(dimension, degree, min(self.form.degree, 1))

    def _with_warp(self, model: Kriging) -> Kriging:
        if not self.form.is_warped:
            return model
        columns = model.values.reshape(len(model.values), -1)
        return dataclasses.replace(model, warp=likeliest_warp(columns, *model.squares()))

    def _with_form(self, model: Kriging) -> Kriging:
        """With the subspace and the trend. Of several outputs, the one nearest failure decides."""
        latent = model.to_latent(model.values).reshape(len(model.values), -1)
        lead = latent[:, np.argmin(np.abs(latent.mean(axis=0)))]
        space = model.space if self.is_rotating else self.space
        optimism = float(model.optimism) if self.is_rotating else 1.0
        if width := min(self.form.max_directions, model.points.shape[1]):
            ridges = Ridges(width, Truncation(3), 35)
            sample = Sample(space.features(model.points), lead, np.ones(len(lead)), ridges)
            self._subspace = find_subspace(sample, self._subspace)
            space = space.along(padded(self._subspace.directions.T, width).T)
            optimism = min(self._subspace.optimism, _LARGEST_OPTIMISM)
        features = space.features(model.points)
        if self.form.kind.endswith("gaussian_process"):
            trend = self._complete_trend(*features.shape)
        else:
            trend, search = self._sparse_trend(features, lead)
            optimism *= search
        lengths = model.lengths
        if len(lengths) != features.shape[1]:
            lengths = np.ones(features.shape[1])
        return dataclasses.replace(
            model, space=space, trend=trend, lengths=lengths, optimism=np.float64(optimism)
        )

    def _sparse_trend(self, features: np.ndarray, values: np.ndarray) -> tuple[TrendBasis, float]:
        """And its optimism."""
        truncation = self.form.truncation
        recurrence = self.form.recurrence
        if recurrence is None:
            recurrence = recurrence_for(features.T, np.ones(features.T.shape), truncation.degree)
        most = _MOST_TERMS if self._is_regression else len(values) // _POINTS_FOR_EACH_TERM
        weights = np.ones(len(values))
        fit = fit_sparse(features, values, weights, recurrence, truncation, min(most, _MOST_TERMS))
        capacity = bucket(len(fit.coefficients), 32)
        return TrendBasis.chosen(recurrence, fit.terms, capacity), fit.optimism

    def _with_hyperparameters(
        self, model: Kriging, families: Sequence[int], is_thorough: bool = False
    ) -> Kriging:
        if self._is_regression:
            return model
        data, terms = jax.device_put(model.training_data())
        scores = {family: self._search(data, terms, family, is_thorough) for family in families}
        family = min(scores, key=scores.__getitem__)
        lengths, nugget = _unpacked(self._optima[family], self.form.may_be_noisy, np)
        return dataclasses.replace(
            model, lengths=lengths, nugget=np.float64(nugget), family=np.int32(family)
        )

    def _search(self, data: kriging.Data, terms: Array, family: int, is_thorough: bool) -> float:
        """Maximum likelihood for one family. Returns its score."""
        fixed = data, terms, np.int32(family), np.bool_(self.form.may_be_noisy)
        score = partial(_score_and_gradient, *fixed)
        dimension = data.points.shape[1]
        # Fresh starts compete with the warm ones, which may be stuck or no longer factorise.
        last = self._optima.get(family)
        warm = list(self._optima.values()) if last is None else [last]
        factors = (0.4, 3.0) if warm else (0.15, 0.4, 3.0)
        usual, noisy = (_start(dimension, 1, nugget) for nugget in (_EXACT, _NOISY))
        starts = [*warm, *(_start(dimension, x, _EXACT) for x in factors), noisy, usual]
        scores = np.nan_to_num([float(score(x)[0]) for x in starts], nan=np.inf)
        chosen = [starts[np.argmin(scores)]]
        # Short lengths can mimic noise, and a tiny nugget has no slope that would lead away.
        if is_thorough and scores[-2] < scores[-1] and chosen[0][-1] < _EXACT + 1:
            chosen.append(noisy)

        def searched(start: np.ndarray) -> tuple[np.ndarray, float]:
            if (optimizer := self.form.optimizer) is not None:
                value = Partial(_score, *fixed)
                return minimise_by(optimizer, value, start, _STEPS_OF_USERS_OPTIMISER)
            return minimise(score, start, max_steps=15 if start is last else 60, tolerance=0.03)

        self._optima[family], least = min(map(searched, chosen), key=lambda found: found[1])
        return least


def _usual_length(dimension: int) -> float:
    """About the distance between two standard normal points."""
    return math.sqrt(2 * dimension)


def _start(dimension: int, factor: float, log_nugget: float) -> np.ndarray:
    return np.append(np.full(dimension, math.log(factor * _usual_length(dimension))), log_nugget)


def _unpacked(vector: Table, may_be_noisy: Table | bool, xp: ModuleType) -> tuple[Table, Table]:
    """Lengths and nugget."""
    positive = xp.exp(xp.clip(vector, -40, 12))
    return positive[:-1], LEAST_NUGGET + xp.where(may_be_noisy, positive[-1], 0)


def _score(
    data: kriging.Data, terms: Array, family: Array, may_be_noisy: Array, vector: Array
) -> Array:
    """The deviance, with weak priors that keep a small design from wild hyperparameters."""
    lengths, nugget = _unpacked(vector, may_be_noisy, jnp)
    logs = vector[:-1] - math.log(_usual_length(len(lengths)))
    prior = jnp.sum((logs - logs.mean()) ** 2) + (logs.mean() / 1.5) ** 2
    prior += ((vector[-1] - _EXACT) / 6) ** 2
    return kriging.deviance(data, terms, kriging.Shape(lengths, nugget, family)) + prior


@kept(Effort.SOME)
def _score_and_gradient(
    data: kriging.Data, terms: Array, family: Array, may_be_noisy: Array, vector: Array
) -> tuple[Array, Array]:
    return jax.value_and_grad(partial(_score, data, terms, family, may_be_noisy))(vector)
