"""The points of a sweep, and the problem at each."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxrel.model import fingerprint
from jaxrel.model.contents import Contents, contents_of
from jaxrel.model.evaluator import evaluators_of
from jaxrel.model.precision import in_float64
from jaxrel.model.problem import Problem, checked_problem, has_black_box, inputs_of, limit_state_of
from jaxrel.studies import probing
from jaxrel.studies.naming import Point, name_of

Builder = Callable[..., Problem]


def points_of(parameters: Any) -> list[Point]:
    """Every combination. The last parameter varies fastest."""
    rule = 'parameters must give a list of values for each name, as in {"load": [1.0, 2.0]}'
    if not (isinstance(parameters, Mapping) and parameters):
        raise TypeError(f"{rule}; got {parameters!r}.")
    axes = []
    for name, values in parameters.items():
        is_list = isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0
        if not (isinstance(name, str) and is_list) or isinstance(values, str):
            raise TypeError(f"{rule}; got {name!r}: {values!r}.")
        if not (values := list(map(_plain, values))):
            raise ValueError(f"{rule}; {name!r} has none.")
        is_mixed = set(map(type, values)) == {int, float}  # Two types would compile twice.
        axes.append(list(map(_as_exact_float, values)) if is_mixed else values)
    return [dict(zip(parameters, each, strict=True)) for each in itertools.product(*axes)]


def require_distinct_names(points: list[Point]) -> None:
    """Refuse parameter values that a checkpoint would take for one another."""
    for parameter in points[0]:
        seen: dict[str, Any] = {}
        for value in {id(point[parameter]): point[parameter] for point in points}.values():
            contents = contents_of(value)
            if contents.text in seen and (
                contents.unreadable or _differ(seen[contents.text], value)
            ):
                raise ValueError(
                    f"A checkpoint cannot tell {seen[contents.text]!r} from {value!r}, two values "
                    f"of {parameter!r}. Sweep over names, and look the objects up in problem_for."
                )
            seen[contents.text] = value


def _differ(first: object, second: object) -> bool:
    """Two objects that hold the same may still be told apart, as keys of a dict."""
    try:
        return bool(first != second)
    except Exception:  # Arrays compare entry by entry.
        return False


class Place(NamedTuple):
    """One point's problem. With a `builder`, compiled code can make it from traced parameters."""

    problem: Problem
    reference_pf: float | None
    builder: Builder | None


class Problems:
    """`problem_for` on a grid.

    It is called at every point first, so that a bad point raises before any run. It is called
    again for each study, since it may set up something that all points share.
    """

    def __init__(self, problem_for: Callable[..., Any], points: list[Point]) -> None:
        self._problem_for = problem_for
        self._points = points
        self._first_entries = []
        states = {contents_of(problem_for, ignoring="nothing")}
        structures = set()
        self._journals = _Journals()
        for point in points:
            self._first_entries.append(problem_for(**point))
            problem = _problem_in(self._first_entries[-1])
            structures.add(jax.tree.structure(problem))
            self._journals.claim(point, problem)
            if point is points[0] or point is points[-1]:
                states.add(contents_of(problem_for, ignoring="nothing"))
        self._changes_state = len(states) > 1
        # Tracing the parameters makes different programs one, but would leave tracers in whatever
        # problem_for writes to.
        is_pure = not (self._changes_state or states.pop().unreadable)
        self._is_worth_tracing = is_pure and len(structures) > 1

    @contextlib.contextmanager
    def at(self, index: int) -> Iterator[Place]:
        """The problem at one point, for the length of its study."""
        point = self._points[index]
        is_traceable = not has_black_box(_problem_in(self._first_entries[index])) and all(
            map(fingerprint.is_numeric, jax.tree.leaves(point))
        )
        is_traced = self._is_worth_tracing and is_traceable
        traced_values = self._values_if_traced(point) if is_traced else None
        entry = self._entry(index)
        problem = _problem_in(entry)
        self._journals.require_same_model(point, problem)
        is_faithful = traced_values is not None and _has_values(problem, traced_values)
        builder = partial(_built, self._problem_for) if is_faithful else None
        try:
            yield Place(problem, getattr(entry, "reference_pf", None) or None, builder)
        finally:
            if builder is not None:
                self._entry(index)  # Plain values last, in case it keeps them where we cannot see.

    def _entry(self, index: int) -> Any:
        try:
            return self._problem_for(**self._points[index])
        except FileExistsError as error:
            if not self._changes_state:
                return self._first_entries[index]  # The first call made this point's folder.
            error.add_note("sweep calls problem_for twice at each point. Pass exist_ok=True.")
            raise

    def _values_if_traced(self, point: Point) -> dict[str, Any] | None:
        try:
            return probing.evaluated(lambda own: _probed(_built(self._problem_for, **own)), point)
        except Exception:  # It ran on plain values, so a parameter sets a shape or meets NumPy.
            return None


class _Claim(NamedTuple):
    point: Point
    point_name: Contents
    model: Contents
    whole: Contents


class _Journals:
    """Points may share a journal only if they have the same black box, in different systems."""

    def __init__(self) -> None:
        self._claims: dict[Path, list[_Claim]] = {}

    def claim(self, point: Point, problem: Problem) -> None:
        for _, box in limit_state_of(problem).black_boxes:
            if box.journal is None:
                continue
            model = contents_of([box.fn, box.version])
            # The journal itself tells the limit states' constants from those of a model.
            constants = inputs_of(problem).constants() if problem.model else None
            whole = contents_of([problem.g, problem.on_nan, constants])
            claim = _Claim(point, name_of(point), model, whole)
            claims = self._claims.setdefault(Path(box.journal), [])
            for other in claims:
                if not _may_share(other, claim):
                    raise ValueError(
                        f"The points {other.point} and {point} share the journal {box.journal}, "
                        "so the second would get the values of the first. Give each point a "
                        "journal file of its own, named after its parameters."
                    )
            claims.append(claim)

    def require_same_model(self, point: Point, problem: Problem) -> None:
        """Repeat one call of a shared journal, since a parameter may also act through a file."""
        for index, (_, box) in enumerate(limit_state_of(problem).black_boxes):
            path = Path(box.journal or "")
            if len(self._claims.get(path, ())) < 2 or not path.is_file():
                continue
            if evaluators_of(in_float64(problem))[index].contradicts_journal():
                raise ValueError(
                    f"The sweep's points share the journal {path}, but at {point} the black box "
                    "no longer gives a value that is stored there. Give each point a journal file "
                    "of its own, named after its parameters."
                )


def _may_share(first: _Claim, second: _Claim) -> bool:
    if first.model != second.model or first.model.unreadable:
        return False
    is_same_point = first.point_name == second.point_name and not first.point_name.unreadable
    # If nothing differs that can be seen, the parameters reach the model unseen, as by a file.
    return is_same_point or first.whole != second.whole


def _plain(value: Any) -> Any:
    """A NumPy or JAX scalar as Python's own."""
    is_scalar = hasattr(type(value), "item") and getattr(value, "ndim", 1) == 0
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    return value.item() if is_scalar and not is_key else value


def _as_exact_float(number: float) -> float:
    return float(number) if abs(number) <= 2**53 else number


def _problem_in(entry: object) -> Problem:
    if not isinstance(problem := getattr(entry, "problem", entry), Problem):
        raise TypeError(f"problem_for must return a rel.Problem; got {type(entry).__name__}.")
    return problem


def _built(problem_for: Callable[..., Any], /, **point: Any) -> Problem:
    return _problem_in(problem_for(**point))


def _probed(problem: Problem) -> dict[str, Any]:
    return probing.components_at(checked_problem(problem), fingerprint.probes(problem.dimension))


def _has_values(problem: Problem, traced: dict[str, Any]) -> bool:
    """A traced parameter is rounded, can overflow, and is no longer a Python number."""
    plain = probing.evaluated(lambda: _probed(problem))
    return plain.keys() == traced.keys() and all(
        probing.are_alike(plain[name], traced[name]) for name in plain
    )
