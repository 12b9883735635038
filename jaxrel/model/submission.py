"""Calls that were handed to an executor, and have not been heard of since."""

import contextlib
import functools
import itertools
import operator
import queue
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, InvalidStateError
from typing import Any, Generic, TypeVar

from jaxrel.model import waiting

Task = TypeVar("Task")
Reply = TypeVar("Reply")


class Submission(Generic[Task, Reply]):
    """`settle(task, get_result)` runs in the executor's own thread, as soon as a call ends.

    So a call is stored however busy the caller is. A scheduler shows the calls by this `name`.
    """

    def __init__(
        self,
        executor: Executor,
        name: str,
        settle: Callable[[Task, Callable[[], object]], Reply],
    ) -> None:
        self._executor = executor
        self._caller = _NeverCached(name)
        self._settle = settle
        self._open: dict[Future[object], Task] = {}
        self._replies: queue.SimpleQueue[tuple[Future[object], Any]] = queue.SimpleQueue()

    @property
    def is_open(self) -> bool:
        """Whether any call has not been heard of."""
        return bool(self._open)

    def add(self, task: Task, call: Callable[[], object]) -> None:
        """Submit one call."""
        future = self._executor.submit(self._caller, call)
        self._open[future] = task
        future.add_done_callback(functools.partial(self._when_done, task))

    def next_reply(self) -> tuple[Task, Reply]:
        """The next task to end, and what `settle` returned for it. What it raised is raised."""
        future, reply = waiting.next_in(self._replies)
        if isinstance(reply, BrokenExecutor):
            raise reply
        task = self._open.pop(future)
        if isinstance(reply, BaseException):
            raise reply
        return task, reply

    def cancel(self) -> None:
        """Withdraw the calls that have not started."""
        for future in reversed(self._open):
            _cancel(future)

    def wait(self) -> None:
        """Until the calls under way have ended, or the executor breaks."""
        while self._open:
            future, reply = waiting.next_in(self._replies)
            if isinstance(reply, BrokenExecutor):
                return
            del self._open[future]

    def in_flight(self) -> list[Task]:
        """After the executor broke: the tasks that its workers may have been running."""
        while not self._replies.empty():
            future, reply = self._replies.get_nowait()
            if not isinstance(reply, BrokenExecutor):
                del self._open[future]
        # A pool fails its queued calls too. Its workers take calls in order, one each.
        n_workers = getattr(self._executor, "_max_workers", None)
        return list(itertools.islice(self._open.values(), n_workers))

    def _when_done(self, task: Task, future: Future[object]) -> None:
        try:
            self._replies.put((future, self._settle(task, future.result)))
        except BaseException as error:
            self._replies.put((future, error))


class _NeverCached:
    """Dask answers a call that looks like an earlier one from its memory. This looks like none."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, call: Callable[[], object]) -> object:
        return call()

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex

    def __reduce__(self) -> tuple[object, ...]:
        # Workers get a plain partial, and so need not import jaxrel and JAX.
        return functools.partial, (operator.call,)


def _cancel(future: Future[object]) -> None:
    # When a worker dies, Python 3.11's pool sets an exception on cancelled futures too. The error
    # from that ends the thread that would stop the other workers, and Python then hangs at exit.
    set_exception = future.set_exception

    def set_unless_cancelled(exception: BaseException | None) -> None:
        with contextlib.suppress(InvalidStateError):
            set_exception(exception)

    future.set_exception = set_unless_cancelled  # type: ignore[method-assign]
    future.cancel()
