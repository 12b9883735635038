"""The user's own problem, from a Python file, a table of inputs and changes to those."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrel import checks
from jaxrel.cli.model_file import run_model_file
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.quantiles import gathered
from jaxrel.inputs.sheets.reading import read_inputs
from jaxrel.inputs.table import InputTable
from jaxrel.inputs.truncated import Truncated
from jaxrel.model.problem import Problem, dependence_of

# A new value of one takes the place of the other.
_RIVALS = {"std": "cov", "cov": "std", "mean": "median", "median": "mean"}


def own_problem(path: Path, table: str | None, changes: Mapping[str, float]) -> Problem:
    """The file defines `problem`, or else `g` and perhaps `model` and `inputs`."""
    read = None if table is None else read_inputs(table)
    defined = run_model_file(path)
    problem = _problem_among(path, defined)
    if problem is not None and read is None and not changes:
        return problem
    inputs: Any
    options: dict[str, Any]
    if problem is not None:
        g, inputs = problem.g, problem.inputs
        options = {"on_nan": problem.on_nan, "model": problem.model} | dependence_of(problem)
    elif "g" in defined and (read is not None or "inputs" in defined):
        g, inputs = defined["g"], defined.get("inputs", {})
        options = {"model": defined.get("model")}
    else:
        raise ValueError(
            f"{path} must set `problem = rel.Problem(g, inputs)`; it defines no Problem. With "
            "--inputs, it is enough to define `g`."
        )
    if read is not None or changes:
        if not isinstance(inputs, Mapping):
            raise ValueError(
                f"--inputs and --set need named inputs, and {path} has no dict of them."
            )
        inputs = inputs.copy() if isinstance(inputs, InputTable) else dict(inputs)
    if read is not None:
        if read.correlation or read.copula:
            options |= {"correlation": read.correlation, "copula": read.copula}
        inputs.update(read)
    return Problem(g, with_changes(inputs, changes) if changes else inputs, **options)


def with_changes(inputs: Any, changes: Mapping[str, float]) -> Any:
    """NAME makes an input that constant, and NAME.PARAMETER changes its law."""
    for label, value in changes.items():
        name, _, parameter = (label, "", "") if label in inputs else label.partition(".")
        checks.one_of("the name in --set", name, inputs)
        inputs = inputs | {
            name: _changed(name, inputs[name], parameter, value) if parameter else value
        }
    return inputs


def _changed(name: str, law: Any, parameter: str, value: float) -> Distribution:
    if not isinstance(law, Distribution):
        raise ValueError(
            f"--set: {name} has no parameters. For a constant, use --set {name}=VALUE."
        )
    given = law.parameters
    if "dist" in given and parameter not in (("low", "high") if type(law) is Truncated else given):
        given["dist"] = _changed(name, given["dist"], parameter, value)
    else:
        takes = inspect.signature(type(law)).parameters
        if _RIVALS.get(parameter) in given and parameter in takes:
            del given[_RIVALS[parameter]]
        else:
            known = [x for x in given if x in takes or x.startswith("quantile(")]
            checks.one_of(f"the parameter of {name} in --set", parameter, known)
        given[parameter] = value
    family: Any = type(law)
    return family(**gathered(given), shape=law.shape or None)


def _problem_among(path: Path, defined: Mapping[str, Any]) -> Problem | None:
    found = {name: value for name, value in defined.items() if isinstance(value, Problem)}
    if "problem" not in found and len(found) > 1:
        raise ValueError(
            f"{path} must set `problem = rel.Problem(g, inputs)`; it defines {', '.join(found)}."
        )
    return found.get("problem", next(iter(found.values()), None))
