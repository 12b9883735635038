"""How pf changes with each parameter of a problem's inputs."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks, tables
from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.density import log_density
from jaxrel.inputs.naming import Parameter, parameters_of
from jaxrel.inputs.parameters import as_float
from jaxrel.inputs.varied import with_laws_varied
from jaxrel.methods.subset_simulation import subset_simulation
from jaxrel.model.parameters import of_some_leaves
from jaxrel.model.problem import Problem, checked_problem, has_black_box, inputs_of, with_inputs
from jaxrel.results.pooled import PooledResult
from jaxrel.results.pooling import counted_logs
from jaxrel.results.result import Result, fields_of, warn_unless_ok
from jaxrel.results.status import Status
from jaxrel.settings import float64
from jaxrel.studies.replicate import Study

_MOST_SHOWN = 40
_NEEDS_FAILURE_SAMPLES = (
    "The score function needs a method whose result has failure_samples, such as "
    "subset_simulation, sis, importance_sampling or estimate."
)
_BLACK_BOX_SAMPLES = 1000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sensitivities(tables.Tabular):
    """The result of `sensitivities`: the derivatives of pf, with an entry for each parameter θ.

    NaN marks a derivative that is not available.

    Attributes:
        names: The parameters' names, such as `"R.mean"`, `"P.std[2]"`, `"k"` or
            `"correlation(R, S)"`. A SciPy input has SciPy's names, and an input with nothing to
            vary has one row of NaN under its own name.
        values: The parameters' values.
        derivatives: d pf/dθ.
        derivative_errors: The standard errors of `derivatives`.
        elasticities: d log pf/d log θ, the percent by which pf grows for one percent of θ.
        elasticity_errors: The standard errors of `elasticities`.
        beta_derivatives: dβ/dθ.
        beta_derivative_errors: The standard errors of `beta_derivatives`.
        estimator: The estimator that was used, "pathwise" or "score".
        result: The pooled runs, which also give pf itself.
        status: The status of those runs, or `NO_DERIVATIVE` if g was seen to jump.
    """

    names: tuple[str, ...]
    values: np.ndarray
    derivatives: np.ndarray
    derivative_errors: np.ndarray
    elasticities: np.ndarray
    elasticity_errors: np.ndarray
    beta_derivatives: np.ndarray
    beta_derivative_errors: np.ndarray
    estimator: str
    result: PooledResult
    status: Status

    @property
    def ok(self) -> bool:
        """Whether nothing was found wrong."""
        return self.status == Status.OK

    def table(self) -> dict[str, Any]:
        """The names, values, derivatives and errors as columns for `pandas.DataFrame`."""
        return {
            "name": list(self.names),
            "value": self.values,
            "derivative": self.derivatives,
            "derivative_error": self.derivative_errors,
            "elasticity": self.elasticities,
            "elasticity_error": self.elasticity_errors,
            "beta_derivative": self.beta_derivatives,
            "beta_derivative_error": self.beta_derivative_errors,
        }

    def __getitem__(self, name: str) -> dict[str, Any]:
        """One row of `table`, as a dict.

        Args:
            name: One of `names`.
        """
        index = self.names.index(checks.one_of("name", name, self.names))
        return {column: cells[index] for column, cells in self.table().items()}

    def _summary(self) -> tuple[str, tables.Rows]:
        def shown(value: float, error: float) -> str:
            return "not available" if np.isnan(value) else f"{value:.3g} ± {error:.2g}"

        order = np.argsort(-np.abs(self.elasticities), kind="stable")
        rows = [("parameter", "value", "d pf / d value", "elasticity")] + [
            (
                self.names[i],
                f"{self.values[i]:.4g}",
                shown(self.derivatives[i], self.derivative_errors[i]),
                shown(self.elasticities[i], self.elasticity_errors[i]),
            )
            for i in order[:_MOST_SHOWN]
        ]
        if len(order) > _MOST_SHOWN:
            rows.append((f"and {len(order) - _MOST_SHOWN} more", "", "", ""))
        return (
            f"Sensitivities of pf = {self.result.pf:.3e} ({self.estimator}, {self.status.name})",
            rows,
        )


def sensitivities(
    key: Array,
    problem: Problem,
    *,
    method: Callable[..., Result] = subset_simulation,
    estimator: Literal["pathwise", "score"] | None = None,
    n_runs: int = 20,
    progress: bool | None = None,
    **options: Any,
) -> Sensitivities:
    """Find how pf and β change with each constant, distribution parameter and correlation.

    Standard errors come from the scatter between independent runs.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        method: The method of each run, such as `rel.subset_simulation` or
            `rel.importance_sampling`.
        estimator: "pathwise" differentiates g near the limit state. "score" averages d log f/dθ of
            the inputs' density f over failure samples. It needs no derivative of g, but gives none
            for constants and bounds. The default is "pathwise", unless g is a black box or jumps.
        n_runs: The number of runs, at least 2.
        progress: Whether to show a progress bar. By default it appears on long studies in a
            terminal or notebook.
        **options: Options for `method`. A black box gets subset simulations of 1000 samples a level
            by default.

    Examples:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], {"R": 3.0, "S": rel.Normal(0.0, 1.0)})
        >>> print(f"{rel.sensitivities(jax.random.key(0), problem)['R']['beta_derivative']:.1f}")
        1.0
    """
    if checks.in_trace((key, inputs_of(checked_problem(problem)))):
        raise TypeError("sensitivities cannot run under jax.jit or jax.vmap. Use jax.grad there.")
    if estimator is None:
        estimator = "score" if has_black_box(problem) else "pathwise"
    if checks.one_of("estimator", estimator, ("pathwise", "score")) == "score":
        _require_failure_samples(method)
    elif has_black_box(problem):
        raise ValueError('A black box has no derivatives, so estimator must be "score".')
    if has_black_box(problem) and method is subset_simulation:
        options.setdefault("n_samples", _BLACK_BOX_SAMPLES)
    # First, since a copy of the problem no longer knows the SciPy laws that its tables came from.
    inputs = with_laws_varied(inputs_of(problem))
    problem = checked_problem(with_inputs(problem, inputs))
    parameters = parameters_of(inputs_of(problem))
    positions = tuple(each.position for each in parameters if each.position is not None)
    if not positions:
        raise ValueError("The problem has no constants or distribution parameters to vary.")
    is_leaf = _by_row(parameters, lambda each: each.position is not None)
    has_score = _by_row(parameters, lambda each: each.has_score)
    is_pathwise = _by_row(parameters, lambda each: each.is_pathwise)
    gradients = np.full((checks.whole_number("n_runs", n_runs, 2), len(is_leaf)), np.nan)

    if estimator == "score":
        study = Study(key, method, options, n_runs, progress).of(problem)
    else:
        run = partial(_with_gradient, method, positions)
        study = Study(key, run, options, n_runs, progress).of(problem)
        gradients[:, is_leaf] = study.runs.gradient
        study = dataclasses.replace(study, runs=study.runs.own)
    status = Status(int(study.status))
    has_failures = getattr(study.runs, "failure_samples", None) is not None
    if estimator == "score" and not has_failures:
        raise ValueError(_NEEDS_FAILURE_SAMPLES)
    has_estimate = ~np.isnan(study.runs.log_pf)
    if estimator == "pathwise" and np.isnan(gradients[has_estimate]).all(axis=1).any():
        status = status or Status.NO_DERIVATIVE
        estimator = "score" if has_failures else estimator
    is_pathwise &= estimator == "pathwise"
    gradients[:, ~is_pathwise] = np.nan
    # Under either estimator, only the score serves the probabilities of a discrete law.
    if (by_score := has_score & ~is_pathwise).any() and has_failures:
        with float64():
            scores = np.array(_scores(inputs_of(problem), positions, study.runs.failure_samples))
        gradients[:, by_score] = scores[:, by_score[is_leaf]]

    leaves = jax.tree.leaves(inputs_of(problem))
    values = np.full(len(is_leaf), np.nan)
    values[is_leaf] = np.concatenate([np.ravel(leaves[position]) for position in positions])
    names = tuple(name for parameter in parameters for name in parameter.names)
    columns: list[Any] = [*_pooled(study, gradients, values), estimator, study, status]
    found = Sensitivities(names, values, *columns)
    warn_unless_ok(found, stacklevel=2)
    return found


def _by_row(parameters: list[Parameter], holds: Callable[[Parameter], bool]) -> np.ndarray:
    return np.array([holds(parameter) for parameter in parameters for _ in parameter.names])


class _WithGradient(Result):
    """A run's result with d log pf/dθ, so that the two are replicated together."""

    own: Result
    gradient: Array

    def _interval(self, level: float) -> tuple[Array, Array]:
        return self.own.interval(level)


def _with_gradient(
    method: Callable[..., Result],
    positions: tuple[int, ...],
    key: Array,
    problem: Problem,
    **options: Any,
) -> _WithGradient:
    def log_pf(changed: Problem) -> tuple[Array, Result]:
        result = method(key, changed, **options)
        return result.log_pf, result

    gradient, result = _gradient(log_pf, problem, positions)
    return _WithGradient(**fields_of(result, Result), own=result, gradient=gradient)


@partial(jax.jit, static_argnums=1)
def _scores(inputs: Inputs, positions: tuple[int, ...], failure_samples: Any) -> Array:
    def of_run(samples: Any) -> Array:
        def mean_log_density(changed: Inputs) -> tuple[Array, None]:
            return jax.vmap(partial(log_density, changed))(samples).mean(), None

        return _gradient(mean_log_density, inputs, positions)[0]

    return jax.lax.map(of_run, failure_samples)


def _gradient(function: Callable[[Any], Any], tree: Any, positions: tuple[int, ...]) -> Any:
    """With respect to these leaves of `tree`, end to end; and the function's second output."""
    chosen, of_chosen = of_some_leaves(function, tree, positions)
    gradients, other = jax.grad(of_chosen, has_aux=True)(jax.tree.map(as_float, chosen))
    return jnp.concatenate([gradients[position].ravel() for position in positions]), other


def _pooled(study: PooledResult, gradients: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """The three kinds of derivative, each followed by its standard error."""
    log_pf = float(study.log_pf)
    beta = float(study.beta)
    n_runs = study.n_runs
    ratios = np.exp(np.asarray(counted_logs(study.runs), np.float64) - log_pf)[:, None]
    terms = np.where(ratios == 0, 0, ratios * gradients)
    mean = terms.mean(axis=0)
    absolute, relative = (
        x.std(axis=0, ddof=1) / n_runs**0.5 for x in (terms, terms - ratios * mean)
    )
    with np.errstate(all="ignore"):
        pf = np.exp(log_pf)
        mills = np.exp(log_pf + beta**2 / 2) * (2 * np.pi) ** 0.5
        elasticities = [values * mean, np.abs(values) * relative]
        return [pf * mean, pf * absolute, *elasticities, -mills * mean, mills * relative]


def _require_failure_samples(method: object) -> None:
    kind = None
    if callable(method):
        # A user's annotations may name what only a type checker sees. The runs then tell.
        with contextlib.suppress(NameError, AttributeError, SyntaxError, TypeError):
            kind = inspect.signature(method, eval_str=True).return_annotation
    if "failure_samples" not in getattr(kind, "__dataclass_fields__", ["failure_samples"]):
        raise ValueError(_NEEDS_FAILURE_SAMPLES)
