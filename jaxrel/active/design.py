"""The true evaluations of one run: counted, within budget, and never repeated."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.active.call_log import CallLog
from jaxrel.active.first_design import spread_out
from jaxrel.active.input_tables import squeezes_of
from jaxrel.compiling import notice
from jaxrel.compiling.program import kept
from jaxrel.model.on_demand import OnDemand, to_normal
from jaxrel.model.problem import Problem, inputs_of, limit_state_of
from jaxrel.results.components import component_calls_in
from jaxrel.runtime.method import NeedsPython
from jaxrel.runtime.progress import ProgressBar
from jaxrel.runtime.tuning import without_nan_checks
from jaxrel.settings import float64
from jaxrel.surrogates.scaling import tamed
from jaxrel_kernels.noise import stream_of

EarlierEvaluations = tuple[object, ArrayLike | Mapping[str, ArrayLike]]
"""(x, values), with x in the form that g takes and a leading axis of points.

The values of a problem's `model` are a dict of its responses.
"""

# If this many first designs return mostly NaN, more of them will not help.
_MOST_FIRST_DESIGNS = 5

_stream_of = kept()(stream_of)


class Stage(NamedTuple):
    """One entry of the history, with probabilities as logarithms."""

    n_calls: int
    threshold: float
    log_probability: float
    log_low: float
    log_high: float


class ExperimentalDesign:
    """The design as it grows, with the run's random numbers, history and progress bar.

    Nothing but `evaluate` may depend on the budget. Then a run with a larger one asks for the same
    points first, and finds them in the journal.

    Attributes:
        points: (n, dimension) in standard normal space.
        values: (n,) g there, with NaN replaced as `on_nan` says. Skipped points are left out, and
            so are those at which only some components were asked.
        log: all that g was asked, skipped points included.
        n_first: how many of them are earlier evaluations, or the first design.
        has_looked_around: whether the budget covered that design.
        has_failure: whether g has been seen to fail.
        is_offline: whether the run may use earlier evaluations alone.
    """

    def __init__(
        self,
        key: Array,
        problem: Problem,
        max_calls: int | None,
        evaluations: EarlierEvaluations | None,
        progress: bool | None,
    ) -> None:
        key = checks.random_key(key)
        if checks.in_trace((key, inputs_of(problem))) or (model := OnDemand(problem)).is_traced:
            raise NeedsPython(
                "A surrogate method loops in Python, so it cannot run under jax.jit, jax.vmap or "
                "jax.grad. Call it directly, in a Python loop or through rel.replicate."
            )
        self.problem = problem
        self.dimension = problem.dimension
        self.random = np.random.default_rng(np.asarray(_stream_of(key)))
        self._budget = _checked_budget(max_calls, evaluations)
        self.is_offline = self._budget == 0
        self._model = model
        self._progress = progress
        self._bar = ProgressBar("call", progress)
        self.points = np.zeros((0, self.dimension))
        self.values = np.zeros(0)
        self._rows: dict[bytes, int] = {}
        self.log = CallLog(self.dimension, limit_state_of(problem).width, problem.on_nan)
        self.n_calls = 0
        self.was_cut_short = False
        self.has_failure = False
        self.history = list[Stage]()
        with float64():
            self.squeezes = squeezes_of(problem)
            if evaluations is not None:
                self._adopt(evaluations)
        self._earlier_rows: list[int] | None = None
        self.has_looked_around = False
        self.n_earlier = self.n_first = len(self.values)
        self.log.mark_earlier()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Within this, JAX is in float64 and `evaluate` may be used."""
        with (
            float64(),
            without_nan_checks(),
            notice.one_call(self._progress),
            self._bar,
            self._model.opened(self._bar.add),
        ):
            yield

    @property
    def can_call(self) -> bool:
        """Whether any of the budget is left."""
        return self.n_calls < self._budget

    @property
    def n_left(self) -> float:
        """Of the budget."""
        return self._budget - self.n_calls

    @property
    def n_known(self) -> int:
        """The points that a model can learn from."""
        return int(self.log.is_used.sum())

    def begin_with(self, planned: np.ndarray) -> None:
        """Evaluate a first design. An earlier evaluation stands in for the point nearest to it."""
        from scipy.spatial.distance import cdist

        n_planned = len(planned)
        if self.n_earlier:
            planned = np.delete(planned, cdist(self.points, planned).argmin(axis=1), axis=0)
        self.evaluate(planned)
        if self.problem.on_nan == "skip":
            self._make_up_for_skipped(len(planned))
        self.log.mark_first_design()
        self.n_first = len(self.values)
        self.has_looked_around = not self.was_cut_short or 2 * self.n_earlier >= n_planned

    def evaluate(self, points: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
        """g at `points`, as one batch. Those that are skipped or beyond the budget get NaN.

        With `wanted` (n, sources), a black box is asked at its own rows alone. g is then NaN
        wherever one was not.
        """
        new = self._unknown(points)
        if len(new) > self.n_left:
            new = new[: int(self.n_left)]
            self.was_cut_short = True
        if len(new):
            widths = [source.width for source in limit_state_of(self.problem).sources]
            wanted = np.ones((len(new), len(widths)), bool) if wanted is None else wanted[new]
            outcome = self._model.evaluate(points[new], wanted)
            self.n_calls += int(np.sum(~outcome.was_free))
            self._add(points[new], outcome.table, np.repeat(wanted, widths, axis=1))
            if np.isnan(outcome.table).any() and self.log.is_hopeless():
                self._budget = self.n_calls
        return self.known(points)

    def known(self, points: np.ndarray) -> np.ndarray:
        """g at those of `points` that have been evaluated, and NaN at the others."""
        rows = [self._rows.get(point.tobytes(), -1) for point in points]
        return np.append(self.values, np.nan)[rows]

    def training_values(self) -> np.ndarray:
        """`values` as a smooth model can take them."""
        return tamed(self.values, self.n_first)

    def training_set(self, most_earlier: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and `training_values`, for a model that cannot take any number of earlier ones."""
        if self._earlier_rows is None:
            self._earlier_rows = self._most_useful(most_earlier)
        rows = [*self._earlier_rows, *range(self.n_earlier, len(self.values))]
        return self.points[rows], self.training_values()[rows]

    def component_set(self, columns: list[int], most_earlier: int) -> tuple[np.ndarray, np.ndarray]:
        """`training_set` for components that are asked together: points, and (n, columns)."""
        log = self.log
        taken = {point.tobytes() for point in self.training_set(most_earlier)[0]}
        is_taken = ~log.is_whole | [point.tobytes() in taken for point in log.points]
        rows = is_taken & log.is_used & log.was_asked[:, columns[0]]
        table = log.table[np.ix_(rows, columns)]
        table = np.where(
            np.isnan(table), np.inf if self.problem.on_nan == "safe" else -np.inf, table
        )
        return log.points[rows], np.stack([tamed(each, self.n_first) for each in table.T], axis=1)

    def record_stage(
        self, threshold: float, log_probability: float, log_low: float, log_high: float
    ) -> None:
        """Add to the history."""
        self.history.append(Stage(self.n_calls, threshold, log_probability, log_low, log_high))
        self._bar.remark = f"P(g <= {threshold:.3g}) = {math.exp(log_probability):.2e}"

    def _make_up_for_skipped(self, n_planned: int) -> None:
        """A model needs something to stand on, so at least half of a first design must return."""
        for _ in range(_MOST_FIRST_DESIGNS - 1):
            if (n_missing := math.ceil(n_planned / 2) - len(self.values)) > 0:
                self.evaluate(self.random.standard_normal((n_missing, self.dimension)))
        if not len(self.values):
            # The run ends at once, on a model of no meaning. `report` gives no estimate for it.
            self._budget = self.n_calls
            self.was_cut_short = True
            self.points = self.log.points[:1]
            self.values = np.ones(1)

    def _most_useful(self, count: int) -> list[int]:
        """Of earlier evaluations: half spread along the limit state, and half everywhere."""
        if self.n_earlier <= count:
            return list(range(self.n_earlier))
        points = self.points[: self.n_earlier]
        half = count // 2
        near = np.argsort(np.abs(self.values[: len(points)]))[: max(len(points) // 10, half)]
        rows = near[spread_out(points[near], half, points[:0], self.squeezes)]
        return [*rows, *spread_out(points, half, points[rows], self.squeezes)]

    def _unknown(self, points: np.ndarray) -> list[int]:
        firsts: dict[bytes, int] = {}
        for index, point in enumerate(points):
            firsts.setdefault(point.tobytes(), index)
        return [index for name, index in firsts.items() if name not in self.log]

    def _add(self, points: np.ndarray, table: np.ndarray, was_asked: np.ndarray) -> None:
        """`table` has a column for each component, or one for g."""
        # With the components that were not asked taken as safe, a failure is certain.
        values, is_nan = self._model.resolve(np.where(was_asked, table, np.inf))
        self.has_failure |= bool((values <= 0).any())
        is_whole = was_asked.all(axis=1)
        if table.shape[1] < self.log.table.shape[1]:
            table = np.zeros((len(points), self.log.table.shape[1]))
            was_asked = np.zeros(table.shape, bool)
        self.log.add(
            points, np.where(is_nan, np.nan, np.where(is_whole, values, 0)), table, was_asked
        )
        is_kept = is_whole & ~(is_nan & (self.problem.on_nan == "skip"))
        points = points[is_kept]
        values = values[is_kept]
        self._rows.update((point.tobytes(), i) for i, point in enumerate(points, len(self.values)))
        self.points = np.concatenate([self.points, points])
        self.values = np.append(self.values, values)

    def _adopt(self, evaluations: EarlierEvaluations) -> None:
        if not isinstance(evaluations, tuple | list) or len(evaluations) != 2:
            raise TypeError(
                "evaluations must be a pair (x, values), such as result.design or what "
                f"rel.read_journal returns; got {type(evaluations).__name__}."
            )
        limit_state = limit_state_of(self.problem)
        width = limit_state.width
        x, table = evaluations
        table = (
            self._model.margins_of(x, table) if isinstance(table, Mapping) else np.asarray(table)
        )
        was_asked = None
        if (calls := component_calls_in(evaluations, limit_state.column_names)) is not None:
            x, table, was_asked = calls.x, np.asarray(calls.table), np.asarray(calls.was_asked)
        points, shape = to_normal(inputs_of(self.problem), x, "evaluations")
        if table.dtype.kind not in "iuf":
            raise TypeError(f"evaluations: the values must be real numbers; got {table.dtype}.")
        if table.shape not in (shape, (*shape, 1), (*shape, width)):
            raise ValueError(
                f"evaluations: the points have shape {shape}, and the values {table.shape}. "
                "Give one value for each point."
            )
        if new := self._unknown(points):
            table = table.astype(np.float64).reshape(len(points), -1)
            was_asked = np.ones(table.shape, bool) if was_asked is None else was_asked
            self._add(points[new], table[new], was_asked[new])


def _checked_budget(max_calls: int | None, evaluations: EarlierEvaluations | None) -> float:
    if max_calls is None:
        return math.inf
    budget = checks.whole_number("max_calls", max_calls, 0)
    if not budget and evaluations is None:
        raise ValueError(
            "max_calls=0 needs earlier calls of g. Pass them as evaluations=(x, values)."
        )
    return budget
