"""Quantiles as parameters. Each is a leaf of its own, whose name holds its probability."""

import numbers
import re
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

from jax.typing import ArrayLike

Quantiles = Mapping[float, ArrayLike]
"""Values by their probability of not being exceeded."""

QUANTILE = "quantile"
"""What stands for a quantile or a median in a form of arguments."""

QUANTILE_FORMS = [(QUANTILE, other) for other in (QUANTILE, "mean", "std", "cov")]
_SPELLED = re.compile(rf"{QUANTILE}\((.*)\)")


def spelled_out(family: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """With an entry such as "quantile(0.05)" for each of `quantiles`."""
    spelled = {name: value for name, value in arguments.items() if name != "quantiles"}
    quantiles = arguments.get("quantiles", {})
    if not isinstance(quantiles, Mapping):
        raise TypeError(
            f"{family}: quantiles must be a dict of values by probability, such as "
            f"{{0.05: 355.0}}; got {quantiles!r}."
        )
    for probability, value in quantiles.items():
        if not (isinstance(probability, numbers.Real) and 0 < float(probability) < 1):
            raise ValueError(
                f"{family}: the keys of quantiles are probabilities between 0 and 1, such as 0.05 "
                f"for 5%; got {probability!r}."
            )
        spelled[f"{QUANTILE}({float(probability)!r})"] = value
    return spelled


def gathered(parameters: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `spelled_out`."""
    found = {name: _SPELLED.fullmatch(name) for name in parameters}
    quantiles = {float(x[1]): parameters[name] for name, x in found.items() if x}
    others = {name: value for name, value in parameters.items() if not found[name]}
    return others | {"quantiles": quantiles} if quantiles else others


def score_of(name: str) -> float | None:
    """The normal score of a parameter that is a quantile or the median; otherwise None."""
    if name == "median":
        return 0.0
    found = _SPELLED.fullmatch(name)
    return NormalDist().inv_cdf(float(found[1])) if found else None
