"""A problem's inputs as they were read, for `jaxrel check` and for reports."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrel.inputs.distribution import Distribution
from jaxrel.model.problem import Problem, dependence_of
from jaxrel.settings import float64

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


def input_rows(found: dict[str, Any]) -> list[tuple[str, ...]]:
    """Of `inputs_in`: a heading, and a row for each input."""
    rows: list[tuple[str, ...]] = [("name", "distribution", "mean", "std", "5%", "median", "95%")]
    for each in found["inputs"]:
        numbers = (f"{each[name]:.5g}" if name in each else "" for name in _STATISTICS)
        rows.append((each["name"], each["distribution"], *numbers))
    return rows


def correlation_rows(found: dict[str, Any]) -> tuple[str, list[tuple[str, ...]]]:
    """Of `inputs_in`: a title, and a row for each pair."""
    pairs = found["correlations"]
    title = f"Correlations ({pairs[0]['measure'].capitalize()})" if pairs else ""
    return title, [(x["first"], x["second"], f"{x['value']:g}") for x in pairs]


def _described(entry: Any) -> dict[str, Any]:
    if isinstance(entry, np.ndarray | jax.Array) and not entry.shape:
        return {"distribution": "constant", "mean": float(entry)}
    if not isinstance(entry, Distribution) or entry.shape:
        text = " ".join(repr(entry).split())
        return {"distribution": text if len(text) <= _LONGEST_LAW else text[:_LONGEST_LAW] + "…"}
    with float64():
        numbers = [entry.mean, entry.std, *entry.ppf([0.05, 0.5, 0.95])]  # type: ignore[arg-type]
    return {"distribution": repr(entry), **dict(zip(_STATISTICS, map(float, numbers), strict=True))}
