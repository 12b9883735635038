"""Calling a black box on the host: each point once, in parallel, and with nothing lost."""

import contextlib
import logging
import math
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.inputs.collection import Inputs
from jaxrel.model import fingerprint
from jaxrel.model.black_box import BlackBox, stored_version
from jaxrel.model.external import processes
from jaxrel.model.external.offline import PointsPending
from jaxrel.model.host_calls import HostCalls
from jaxrel.model.journal import Journal
from jaxrel.model.journal_format import digests_of
from jaxrel.model.limit_state import Source
from jaxrel.model.margins import as_margins
from jaxrel.model.problem import Problem, inputs_of, limit_state_of
from jaxrel.model.responses import BoxWithLimits
from jaxrel.model.submission import Submission
from jaxrel.settings import Settings, float64

# A vectorized batch is cut into this many tasks for an executor, whose size we cannot ask.
_VECTORIZED_TASKS = 32
_MAX_REMEMBERED = 2_000_000
_MAX_ERROR_LENGTH = 2000  # A solver's whole output does not belong in every row.
_REPEATABILITY = 1e-6  # A parallel solver's last digits vary from call to call.
_MODEL_ERRORS = (Exception, SystemExit)  # Solvers' wrappers often give up by sys.exit().
_POOLS_SENDER = ("multiprocessing.queues", "_feed")

_log = logging.getLogger("jaxrel")


class _Task(NamedTuple):
    """The points of one call of the function."""

    digests: list[bytes]
    rows: np.ndarray
    n_retries: int = 0

    def part(self, chosen: np.ndarray) -> "_Task":
        """The points at these indices."""
        return self._replace(digests=[self.digests[i] for i in chosen], rows=self.rows[chosen])

    def retried(self) -> "_Task":
        return self._replace(n_retries=self.n_retries + 1)


class Evaluator:
    """One black box during one run. It is called with the user's `settings`, as it may use JAX."""

    def __init__(self, source: Source, box: BlackBox, inputs: Inputs, settings: Settings) -> None:
        self._settings = settings
        self._source = source
        self._box = box
        self._inputs = inputs
        # What the function returns, and the journal keeps.
        self._outputs = source.outputs
        if isinstance(box, BoxWithLimits) and box.responses:
            self._outputs = tuple(box.responses)
            self._margins = box.limits.on_host([*(inputs.names or ()), *box.responses])
        elif box.responses:  # They are a system's components, perhaps in another order.
            self._outputs = tuple(box.responses)
        self._calls = HostCalls(box, inputs, source.label, self._outputs)
        self._known: dict[bytes, list[float]] = {}
        self._journal: Journal | None = None
        self._on_calls: Callable[[int], None] = lambda _: None
        self._has_logged = False

    @contextlib.contextmanager
    def opened(self, on_calls: Callable[[int], None]) -> Iterator[None]:
        """Ready to evaluate. `on_calls` hears how many points have just been settled."""
        self._on_calls = on_calls
        if self._box.journal is None:
            yield
            return
        description: dict[str, Any] = fingerprint.describe(self._inputs) | {
            "component": self._source.label,
            "outputs": None if self._outputs is None else list(self._outputs),
            "version": stored_version(self._box),
        }
        if isinstance(self._box, BoxWithLimits):
            # A constant that only the limit states take may change, and the responses still hold.
            constants = description["constants"].items()
            description["constants"] = {name: x for name, x in constants if self._calls.takes(name)}
            description["are_responses"] = True
        self._journal = Journal(Path(self._box.journal), description)
        with contextlib.closing(self._journal):
            yield

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The margins (n, width) at physical `rows`, and which rows this run had already seen."""
        values, is_repeat = self._values_at(rows)
        return self.margins_of(rows, values), is_repeat

    def margins_of(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From what the function returned at physical `rows`."""
        names = self._outputs or ()
        if not isinstance(self._box, BoxWithLimits):
            return (
                values[:, list(map(names.index, self._source.outputs or ()))] if names else values
            )
        margins = np.full((len(rows), self._source.width), np.nan)
        with self._settings.applied():
            for index in np.flatnonzero(~np.isnan(values).any(axis=1)):
                responses = dict(zip(names, values[index], strict=True))
                margins[index] = self._margins(self._calls.points.at(rows[index]) | responses)
        return margins

    def _values_at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self._known) > _MAX_REMEMBERED:
            self._known.clear()
        digests = digests_of(rows)
        is_repeat = np.ones(len(rows), bool)
        wanted: dict[bytes, int] = {}
        for index, digest in enumerate(digests):
            if digest in self._known or digest in wanted:
                continue
            is_repeat[index] = False
            if self._journal is None or not self._replay(self._journal, digest):
                wanted[digest] = index

        tasks = self._tasks(list(wanted), rows[list(wanted.values())])
        with self._settings.applied():
            if self._box.executor is None:
                self._run_here(tasks)
            else:
                self._run_on(self._box.executor, tasks)
        return np.array([self._known[digest] for digest in digests]), is_repeat

    def contradicts_journal(self) -> bool:
        """Whether one stored call gives another value when it is made anew. Use it unopened."""
        with float64(), self.opened(lambda _: None):
            stored = self._journal.latest() if self._journal else None
        self._journal = None
        if stored is None:
            return False
        row, before = stored
        now = self._values_at(row[None])[0][0]
        return not (np.isnan(now).any() or np.allclose(now, before, _REPEATABILITY, atol=0))

    def _replay(self, journal: Journal, digest: bytes) -> bool:
        """Take a point's value from the journal, if it is there."""
        if (stored := journal.find(digest)) is None:
            return False
        value, error = stored
        if error is not None:
            if self._box.on_error == "raise":
                return False
            self._log_once(
                f"A call that raised {error} is replayed from {self._box.journal} as NaN. "
                'With on_error="raise", such calls are made again.'
            )
        self._known[digest] = value.tolist()
        self._on_calls(1)
        return True

    def _tasks(self, digests: list[bytes], rows: np.ndarray) -> list[_Task]:
        size = 1
        if self._box.vectorized:
            n_tasks = 1 if self._box.executor is None else _VECTORIZED_TASKS
            size = self._box.batch_size or max(math.ceil(len(rows) / n_tasks), 1)
        return [_Task(digests[i : i + size], rows[i : i + size]) for i in range(0, len(rows), size)]

    def _run_here(self, tasks: list[_Task]) -> None:
        stack = tasks[::-1]
        while stack:
            task = stack.pop()
            left_over = self._settle(task, self._calls.at(task.rows))
            self._count(task, left_over)
            stack += reversed(left_over)

    def _run_on(self, executor: Executor, tasks: list[_Task]) -> None:
        submission = Submission(executor, getattr(self._box.fn, "__name__", "model"), self._settle)
        try:
            while tasks or submission.is_open:
                for task in tasks:
                    call = self._calls.at(task.rows)
                    if isinstance(executor, ThreadPoolExecutor):  # Other processes may lack JAX.
                        call = partial(self._settings.call, call)
                    submission.add(task, call)
                ended, tasks = submission.next_reply()
                self._count(ended, tasks)
        except BrokenExecutor as error:
            self._name_suspects(error, submission.in_flight())
            submission.cancel()
            raise
        except BaseException as error:
            submission.cancel()
            # After a model's error, calls under way are worth waiting for; after Ctrl-C, not.
            if isinstance(error, _MODEL_ERRORS):
                submission.wait()
            else:
                processes.end_all()
            raise

    def _count(self, task: _Task, left_over: list[_Task]) -> None:
        n_left = sum(len(each.rows) for each in left_over) if left_over else 0
        self._on_calls(len(task.rows) - n_left)

    def _settle(self, task: _Task, get_output: Callable[[], object]) -> list[_Task]:
        """Store what a call gives. What is left of the task is to be tried again."""
        try:
            output = get_output()
        except PointsPending:
            raise
        except _MODEL_ERRORS as error:
            if self._box.executor is not None and _is_executors(error):
                raise
            if (left_over := self._after_error(task, error)) is not None:
                return left_over
            self._name_point(error, task.rows)
            raise
        try:
            n_points = len(task.rows) if self._box.vectorized else None
            values = as_margins(output, self._outputs, n_points, np).astype(np.float64)
        except Exception as error:  # A wrong kind of output is a bug, whatever `on_error` says.
            self._name_point(error, task.rows)
            raise
        if task.n_retries < self._box.retries and (is_nan := np.isnan(values).any(axis=1)).any():
            self._store(task.part(np.flatnonzero(~is_nan)), values[~is_nan])
            return [task.part(np.flatnonzero(is_nan)).retried()]
        self._store(task, values)
        return []

    def _after_error(self, task: _Task, error: BaseException) -> list[_Task] | None:
        """What to try next, or None if the error ends the run."""
        gives_nan = self._box.on_error == "nan"
        if len(task.rows) > 1 and (gives_nan or self._box.retries):
            # Halving finds the bad points, and keeps the values of the others.
            return [task.part(half) for half in np.array_split(np.arange(len(task.rows)), 2)]
        if task.n_retries < self._box.retries:
            return [task.retried()]
        if not gives_nan:
            return None
        words = _in_words(error)
        self._store(task, np.full((1, len(self._outputs or [None])), np.nan), words)
        self._log_once(
            f"The model raised {words} at {_shown(self._calls.argument(task.rows))}. That counts "
            "as NaN, and so will further errors in this run."
        )
        return []

    def _store(self, task: _Task, values: np.ndarray, error: str | None = None) -> None:
        if self._journal is not None:
            self._journal.add(task.digests, task.rows, values, error)
        self._known.update(zip(task.digests, values.tolist(), strict=True))

    def _log_once(self, message: str) -> None:
        if not self._has_logged:
            self._has_logged = True
            _log.warning("%s", message)

    def _name_point(self, error: BaseException, rows: np.ndarray) -> None:
        place = f"one of these {len(rows)} points" if self._box.vectorized else "this point"
        self._annotate(error, f"The model was called at {place}", self._calls.argument(rows))

    def _name_suspects(self, error: BrokenExecutor, in_flight: list[_Task]) -> None:
        if in_flight:
            rows = np.concatenate([task.rows for task in in_flight])
            words = f"A worker died, and these {len(rows)} points were in flight"
            self._annotate(error, words, self._calls.points.at(rows))

    def _annotate(self, error: BaseException, words: str, point: object) -> None:
        # An exception class may be frozen, and must still reach the user.
        with contextlib.suppress(Exception):
            error.add_note(f"{words}: {_shown(point)}")
            if self._journal is not None:
                error.add_note(f"Finished calls are in {self._box.journal}; run again to resume.")
            error.jaxrel_point = point  # type: ignore[attr-defined]


def _shown(point: object) -> str:
    """With every digit, and with 1.5 in the place of NumPy's `np.float64(1.5)`."""
    with np.printoptions(threshold=200, floatmode="unique", legacy="1.25"):
        return str(point)


def _is_executors(error: BaseException) -> bool:
    """Whether the model had no part in it, as when a process pool cannot pickle the function."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return isinstance(error, CancelledError | BrokenExecutor) or any(
        (frame.f_globals.get("__name__"), frame.f_code.co_name) == _POOLS_SENDER for frame in frames
    )


def _in_words(error: BaseException) -> str:
    text = "".join(traceback.format_exception_only(error)).strip()[:_MAX_ERROR_LENGTH]
    return text.encode(errors="backslashreplace").decode()  # SQLite takes no lone surrogates.


def evaluators_of(problem: Problem) -> list[Evaluator]:
    """One for each black box. Ask for them while JAX's settings are the user's."""
    boxes = limit_state_of(problem).black_boxes
    settings = Settings.for_model()
    with float64():
        return [Evaluator(source, box, inputs_of(problem), settings) for source, box in boxes]


@contextlib.contextmanager
def opened_together(evaluators: list[Evaluator], on_calls: Callable[[int], None]) -> Iterator[None]:
    """All ready to evaluate. A point is settled when the last of them has seen it."""
    with contextlib.ExitStack() as stack:
        for evaluator in evaluators:
            is_last = evaluator is evaluators[-1]
            stack.enter_context(evaluator.opened(on_calls if is_last else lambda _: None))
        yield
