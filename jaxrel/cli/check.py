"""What `jaxrel check` shows: the inputs as they were read, and g at their medians."""

from typing import Any

import numpy as np

from jaxrel import tables
from jaxrel.model.external.offline import PointFiles
from jaxrel.model.external.solver_call import SolverCall
from jaxrel.model.host_calls import HostPoints
from jaxrel.model.on_demand import OnDemand
from jaxrel.model.problem import Problem, checked_problem, inputs_of, limit_state_of
from jaxrel.reports.inputs import correlation_rows, input_rows
from jaxrel.settings import float64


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
    parts = [tables.as_text("Inputs", input_rows(found))]
    if found["correlations"]:
        parts.append(tables.as_text(*correlation_rows(found)))
    parts += [f"--- {name} ---\n{text.rstrip()}" for name, text in found.get("decks", {}).items()]
    if (g := found.get("g")) is not None:
        verdict = "safe" if g > 0 else "failure; is the sign of g right?" if g <= 0 else "no value"
        rows = [(name, f"{value:.6g}") for name, value in found["components"].items()]
        parts.append(tables.as_text(f"At the medians, g = {g:.6g} ({verdict})", rows))
    return "\n\n".join(parts)


def _decks_of(problem: Problem, origin: np.ndarray) -> dict[str, str]:
    calls = [box.fn for _, box in limit_state_of(problem).black_boxes]
    solvers = [call for call in calls if isinstance(call, SolverCall)]
    if not solvers:
        return {}
    (x,) = HostPoints(inputs_of(checked_problem(problem)).traced()).at_scores(origin)
    return {name: text.filled(x) for call in solvers for name, text in call.templates.items()}
