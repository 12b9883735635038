"""Calling a black box on the host: each point once, in parallel, and with nothing lost."""

import contextlib
import math
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel.inputs.collection import Inputs
from jaxrel.model import fingerprint
from jaxrel.model.black_box import BlackBox
from jaxrel.model.journal import Journal, digest_of
from jaxrel.model.layout import Layout
from jaxrel.model.limit_state import Source, as_margins
from jaxrel.model.problem import Problem

# A vectorized batch is cut into this many tasks for an executor, whose size we cannot ask.
_VECTORIZED_TASKS = 32
_MAX_REMEMBERED = 2_000_000


class _Task(NamedTuple):
    """The points of one call of the function."""

    digests: list[bytes]
    rows: np.ndarray


class Evaluator:
    """One black box during one run."""

    def __init__(self, source: Source, box: BlackBox, inputs: Inputs) -> None:
        self._source, self._box, self._inputs = source, box, inputs
        self._layout = Layout.of(inputs)
        self._constants = {name: np.asarray(x) for name, x in inputs.constants().items()}
        self._known: dict[bytes, list[float]] = {}
        self._journal: Journal | None = None
        self._on_calls: Callable[[int], None] = lambda _: None

    @contextlib.contextmanager
    def opened(self, on_calls: Callable[[int], None]) -> Iterator[None]:
        """Ready to evaluate. `on_calls` hears how many points have just been settled."""
        self._on_calls = on_calls
        if self._box.journal is None:
            yield
            return
        outputs = None if self._source.outputs is None else list(self._source.outputs)
        role = {"component": self._source.label, "outputs": outputs}
        self._journal = Journal(Path(self._box.journal), fingerprint.describe(self._inputs) | role)
        with contextlib.closing(self._journal):
            yield

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (n, width) at physical `rows`, and which rows this run had already seen."""
        if len(self._known) > _MAX_REMEMBERED:
            self._known.clear()
        digests = [digest_of(row) for row in rows]
        is_repeat, wanted = np.ones(len(rows), bool), {}
        for index, digest in enumerate(digests):
            if digest in self._known or digest in wanted:
                continue
            is_repeat[index] = False
            if self._journal is not None and (stored := self._journal.find(digest)) is not None:
                self._known[digest] = stored.tolist()
                self._on_calls(1)
            else:
                wanted[digest] = index

        tasks = self._tasks(list(wanted), rows[list(wanted.values())])
        if self._box.executor is None:
            for task in tasks:
                self._settle(task, partial(self._box.fn, self._argument(task.rows)))
                self._on_calls(len(task.rows))
        else:
            self._run_on(self._box.executor, tasks)
        return np.array([self._known[digest] for digest in digests]), is_repeat

    def _tasks(self, digests: list[bytes], rows: np.ndarray) -> list[_Task]:
        box, size = self._box, 1
        if box.vectorized:
            n_tasks = 1 if box.executor is None else _VECTORIZED_TASKS
            size = box.batch_size or max(math.ceil(len(rows) / n_tasks), 1)
        return [_Task(digests[i : i + size], rows[i : i + size]) for i in range(0, len(rows), size)]

    def _run_on(self, executor: Executor, tasks: list[_Task]) -> None:
        outcomes: queue.SimpleQueue[_Task | BaseException] = queue.SimpleQueue()
        futures: list[Future[Any]] = []
        n_heard = 0

        def when_done(task: _Task, future: Future[Any]) -> None:
            # In the executor's own thread, so that a call is stored however busy we are.
            try:
                self._settle(task, future.result)
                outcomes.put(task)
            except BaseException as error:
                outcomes.put(error)

        try:
            for task in tasks:
                future = executor.submit(self._box.fn, self._argument(task.rows))
                future.add_done_callback(partial(when_done, task))
                futures.append(future)
            while n_heard < len(futures):
                outcome = outcomes.get()
                n_heard += 1
                if isinstance(outcome, BaseException):
                    raise outcome
                self._on_calls(len(outcome.rows))
        except BaseException as error:
            for future in reversed(futures):
                future.cancel()
            # After a model's error, calls under way are worth waiting for; after Ctrl-C, not.
            if isinstance(error, Exception):
                for _ in range(len(futures) - n_heard):
                    outcomes.get()
            raise

    def _settle(self, task: _Task, outcome: Callable[[], Any]) -> None:
        digests, rows = task
        try:
            n_points = len(rows) if self._box.vectorized else None
            values = as_margins(outcome(), self._source.outputs, n_points, np).astype(np.float64)
        except CancelledError:
            raise
        except Exception as error:
            self._annotate(error, rows)
            raise
        if self._journal is not None:
            self._journal.add(digests, rows, values)
        self._known.update(zip(digests, values.tolist(), strict=True))

    def _argument(self, rows: np.ndarray) -> Any:
        x = self._layout.split(rows if self._box.vectorized else rows[0])
        if not self._constants:
            return x
        x.update((name, value.copy()[()]) for name, value in self._constants.items())
        return {name: x[name] for name in self._inputs.names or ()}

    def _annotate(self, error: Exception, rows: np.ndarray) -> None:
        point = self._argument(rows)
        place = f"one of these {len(rows)} points" if self._box.vectorized else "this point"
        # An exception class may be frozen, and must still reach the user.
        with contextlib.suppress(Exception), np.printoptions(threshold=50, floatmode="unique"):
            error.add_note(f"The model was called at {place}: {point}")
            if self._journal is not None:
                error.add_note(f"Finished calls are in {self._box.journal}; run again to resume.")
            error.jaxrel_point = point  # type: ignore[attr-defined]


def evaluators_of(problem: Problem) -> list[Evaluator]:
    """One for each black box."""
    boxes = problem._limit_state.black_boxes
    return [Evaluator(source, box, problem._inputs) for source, box in boxes]


@contextlib.contextmanager
def opened_together(evaluators: list[Evaluator], on_calls: Callable[[int], None]) -> Iterator[None]:
    """All ready to evaluate. A point is settled when the last of them has seen it."""
    with contextlib.ExitStack() as stack:
        for evaluator in evaluators:
            is_last = evaluator is evaluators[-1]
            stack.enter_context(evaluator.opened(on_calls if is_last else lambda _: None))
        yield
