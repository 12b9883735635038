"""Design values, and the partial factors that lead to them from characteristic values."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import checks, tables
from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.vectors import RandomVector
from jaxrel.model.layout import Layout
from jaxrel.model.precision import is_float64
from jaxrel.model.problem import Problem, checked_problem, inputs_of
from jaxrel.results.governing.answers import analysis_of, by_label
from jaxrel.results.result import Result

_RESISTANCE_QUANTILE = 0.05
_LOAD_QUANTILE = 0.95
_LEAST_ALPHA = 0.05  # for a factor to be shown


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PartialFactors(tables.Tabular):
    """The result of `partial_factors`: four dicts by input name, or by position in a list.

    Attributes:
        alphas: The α factors, which are positive for a resistance.
        characteristic_values: The characteristic values xₖ.
        design_values: The design values x_d.
        factors: The partial factors: xₖ/x_d for a resistance, and x_d/xₖ for a load.
    """

    alphas: dict[Any, Any]
    characteristic_values: dict[Any, Any]
    design_values: dict[Any, Any]
    factors: dict[Any, Any]

    def __getitem__(self, name: str | int) -> Any:
        """One input's partial factor, as in `factors["fy"]`.

        Args:
            name: The input's name, or its position in a list.
        """
        return self.factors[name]

    def _summary(self) -> tuple[str, tables.Rows]:
        if checks.is_traced(self.factors):
            return "PartialFactors", [(str(name), "traced") for name in self.factors]
        return "PartialFactors", factor_rows(self)


jax.tree_util.register_dataclass(PartialFactors)


def factor_rows(found: PartialFactors) -> list[tuple[str, ...]]:
    """A heading, and a row for each number."""
    alphas, *others = (
        by_label({x if isinstance(x, str) else f"x[{x}]": own for x, own in column.items()})
        for column in (getattr(found, field.name) for field in dataclasses.fields(found))
    )
    heading = "input", "alpha", "characteristic", "design value", "partial factor"
    rows = [heading]
    for name, alpha in alphas.items():
        characteristic, design, factor = (f"{column[name]:.4g}" for column in others)
        # Whether such an input is a load or a resistance is a matter of chance.
        if not abs(alpha) >= _LEAST_ALPHA:
            characteristic = factor = ""
        rows.append((name, f"{alpha:+z.2f}", characteristic, design, factor))
    return list(rows)


def partial_factors(
    result: Result,
    problem: Problem,
    *,
    characteristic: Mapping[Any, Any] | None = None,
    quantiles: Mapping[Any, float] | None = None,
    target_beta: float | None = None,
    region: int = 0,
) -> PartialFactors:
    """Find the partial safety factors that lead from characteristic values to the design point.

    It makes no call of g. By default, the characteristic value is the 5% quantile of a resistance,
    and the 95% quantile of a load. An input with no law of its own, such as a `Conditional`, is
    left out unless it is given a value.

    Args:
        result: The result of any method for this problem.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        characteristic: Characteristic values by input name, such as `{"fy": 355.0}`.
        quantiles: The probabilities of characteristic values by input name, such as
            `{"snow": 0.98, "weight": 0.5}`.
        target_beta: A reliability index to which the design point is moved along its ray, as a
            design code does. By default it stays where it is.
        region: The position of the failure region in `result.regions`.

    Examples:
        >>> import jaxrel as rel
        >>> inputs = {"R": rel.Normal(8.0, 0.8), "S": rel.Normal(3.0, 0.6)}
        >>> problem = rel.Problem(lambda R, S: R - S, inputs)
        >>> factors = rel.partial_factors(rel.form(problem), problem, characteristic={"S": 4.0})
        >>> print(f"{factors['R']:.2f} {factors['S']:.2f}")
        1.39 1.20
    """
    if not isinstance(result, Result) or result.log_pf.ndim:
        raise TypeError("result must be the result of one run or study. For many, use jax.vmap.")
    inputs = inputs_of(checked_problem(problem))
    _ = result.alphas  # It says why, if there are none.
    analysis = analysis_of(result)
    assert analysis is not None
    found = analysis.found
    require_same_inputs(result, problem)
    n_regions = len(found.shares) if checks.is_traced(found) else np.isfinite(found.shares).sum()
    region = checks.whole_number("region", region, 0, max(n_regions - 1, 0))
    laws = _random_entries(inputs)
    characteristic = _by_known_names("characteristic", characteristic, laws)
    quantiles = _by_known_names("quantiles", quantiles, laws)
    for name in quantiles:
        checks.fraction(f"quantiles[{name!r}]", quantiles[name])
        if name in characteristic or not isinstance(laws[name], Distribution):
            raise ValueError(
                f"quantiles: {name!r} needs a law of its own, and no characteristic value as well."
            )

    is_bare = inputs.names is None and not inputs.listed
    is_traced = checks.in_trace((result, inputs))
    with jax.enable_x64(not is_traced or is_float64()):
        point = analysis.physical(found.values[region])
        if target_beta is not None:
            scale = checks.positive("target_beta", target_beta) / found.betas[region]
            # By input, since SuSI's variable has a coordinate even if it is a constant.
            normal = analysis.by_input(found.normal_points[region])
            parts = [normal] if is_bare else [normal[name] for name in laws]
            point = inputs.from_normal(scale * jnp.concatenate(list(map(jnp.ravel, parts))))
        alphas = analysis.by_input(found.alphas[region])
        if is_bare:
            alphas = {"x": alphas}
            point = {"x": point}
        columns = [
            (name, *_row(name, law, alphas[name], point[name], characteristic, quantiles))
            for name, law in laws.items()
            if isinstance(law, Distribution) or name in characteristic
        ]
    as_array = jnp.asarray if is_traced else lambda x: np.asarray(x)[()]
    return PartialFactors(*({row[0]: as_array(row[i]) for row in columns} for i in range(1, 5)))


def require_same_inputs(result: Result, problem: Problem) -> None:
    """Raise if the result's failures are not of this problem's random inputs."""
    analysis = analysis_of(result)
    if analysis is None:
        return
    own = Layout.like(analysis.point).parts
    # SuSI's variable is among the result's inputs even if it is a constant of the problem.
    constants = inputs_of(problem).constants()
    own = tuple(x for x in own if not (isinstance(x[0], str) and x[0] in constants))
    if own != Layout.of(inputs_of(problem)).parts:
        raise ValueError("result must come from this problem; their random inputs differ.")


def _row(
    name: Any,
    law: Any,
    alpha: Any,
    design: Any,
    characteristic: Mapping[Any, Any],
    quantiles: Mapping[Any, float],
) -> tuple[Any, ...]:
    if isinstance(design, Mapping) or jnp.shape(alpha) != jnp.shape(design):
        raise ValueError(f"characteristic: {name!r} is a field or a vector, and has no one alpha.")
    is_resistance = jnp.asarray(alpha) > 0
    design = jnp.asarray(design, float)
    if name in characteristic:
        value = jnp.asarray(characteristic[name], float)
    else:
        usual = jnp.where(is_resistance, _RESISTANCE_QUANTILE, _LOAD_QUANTILE)
        value = law.ppf(jnp.broadcast_to(quantiles.get(name, usual), design.shape))
    value = jnp.broadcast_to(value, design.shape)
    return alpha, value, design, jnp.where(is_resistance, value / design, design / value)


def _random_entries(inputs: Inputs) -> dict[Any, Any]:
    names: Any = inputs.names or (range(len(inputs.entries)) if inputs.listed else ["x"])
    named = zip(names, inputs.entries, strict=True)
    return {x: own for x, own in named if isinstance(own, Distribution | RandomVector)}


def _by_known_names(option: str, given: Any, laws: Mapping[Any, Any]) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{option} must be a dict by input name; got {given!r}.")
    for name in given or ():
        if name not in laws:
            known = [str(x) for x in laws]
            raise ValueError(
                f"{option} names {name!r}, which is not a random input. Those are "
                f"{', '.join(known)}.{checks.hint(name, known)}"
            )
    return given or {}
