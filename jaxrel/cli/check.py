"""What `jaxrel check` shows: the inputs as they were read, and g at their medians."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrel import tables
from jaxrel.cli.own_problem import dependence_of
from jaxrel.inputs.distribution import Distribution
from jaxrel.model.external.offline import PointFiles
from jaxrel.model.external.solver_call import SolverCall
from jaxrel.model.host_calls import HostPoints
from jaxrel.model.on_demand import OnDemand
from jaxrel.model.problem import Problem, checked_problem, inputs_of, limit_state_of
from jaxrel.x64 import float64

_STATISTICS = ("mean", "std", "quantile_0.05", "median", "quantile_0.95")
_LONGEST_LAW = 70


def inputs_in(problem: Problem) -> dict[str, Any]:
    """Ready for JSON, but for numbers that are not finite."""
    spec: Any = problem.inputs
    if not isinstance(spec, Mapping):
        spec = {f"x[{i}]": x for i, x in enumerate(spec)} if isinstance(spec, list) else {"x": spec}
    ((kind, given),) = dependence_of(problem).items()
    measure = "pearson" if kind == "correlation" else given.rank or "copula"
    pairs = given if kind == "correlation" else given.correlation
    return {
        "inputs": [{"name": name} | _described(entry) for name, entry in spec.items()],
        "correlations": [
            {"first": str(a), "second": str(b), "value": float(value), "measure": measure}
            for (a, b), value in pairs.items()
            if value
        ],
    }


def at_medians(problem: Problem) -> dict[str, Any]:
    """g and its components, by one call of each function. A solver's deck is shown too."""
    limit_state = limit_state_of(problem)
    if any(isinstance(box.fn, PointFiles) for _, box in limit_state.black_boxes):
        return {"g": None, "components": {}, "decks": {}}
    model = OnDemand(checked_problem(problem))
    origin = np.zeros((1, problem.dimension))
    with float64(), model.opened(lambda _: None):
        decks = _decks_of(problem, origin)
        table = model.evaluate(origin, np.ones((1, len(limit_state.sources)), bool)).table
        value, is_nan = model.resolve(table)
    components = dict(zip(limit_state.column_names, table[0].tolist(), strict=True))
    return {
        "g": np.nan if is_nan[0] else float(value[0]),
        "components": components if limit_state.rule else {},
        "decks": decks,
    }


def in_words(found: dict[str, Any]) -> str:
    """Of `inputs_in`, and of `at_medians` if that is there too."""
    rows: list[tuple[str, ...]] = [("name", "distribution", "mean", "std", "5%", "median", "95%")]
    for each in found["inputs"]:
        numbers = (f"{each[name]:.5g}" if name in each else "" for name in _STATISTICS)
        rows.append((each["name"], each["distribution"], *numbers))
    parts = [tables.as_text("Inputs", rows)]
    if pairs := found["correlations"]:
        rows = [(x["first"], x["second"], f"{x['value']:g}") for x in pairs]
        parts.append(tables.as_text(f"Correlations ({pairs[0]['measure'].capitalize()})", rows))
    parts += [f"--- {name} ---\n{text.rstrip()}" for name, text in found.get("decks", {}).items()]
    if (g := found.get("g")) is not None:
        verdict = "safe" if g > 0 else "failure; is the sign of g right?" if g <= 0 else "no value"
        rows = [(name, f"{value:.6g}") for name, value in found["components"].items()]
        parts.append(tables.as_text(f"At the medians, g = {g:.6g} ({verdict})", rows))
    return "\n\n".join(parts)


def _described(entry: Any) -> dict[str, Any]:
    if isinstance(entry, np.ndarray | jax.Array) and not entry.shape:
        return {"distribution": "constant", "mean": float(entry)}
    if not isinstance(entry, Distribution) or entry.shape:
        text = " ".join(repr(entry).split())
        return {"distribution": text if len(text) <= _LONGEST_LAW else text[:_LONGEST_LAW] + "…"}
    with float64():
        numbers = [entry.mean, entry.std, *entry.ppf([0.05, 0.5, 0.95])]  # type: ignore[arg-type]
    return {"distribution": repr(entry), **dict(zip(_STATISTICS, map(float, numbers), strict=True))}


def _decks_of(problem: Problem, origin: np.ndarray) -> dict[str, str]:
    calls = [box.fn for _, box in limit_state_of(problem).black_boxes]
    solvers = [call for call in calls if isinstance(call, SolverCall)]
    if not solvers:
        return {}
    (x,) = HostPoints(inputs_of(checked_problem(problem)).traced()).at_scores(origin)
    return {name: text.filled(x) for call in solvers for name, text in call.templates.items()}
