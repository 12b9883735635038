"""How a compiled loop reaches black boxes.

The loop runs in a helper thread and posts its points to the caller's thread, which evaluates them.
So a black box runs as ordinary Python: its exceptions, Ctrl-C, signals and debuggers all work,
and every compiled method serves black boxes unchanged.

The loop is always on the CPU device. On a GPU it would hold XLA's lock while it waits, and a black
box that uses JAX itself would wait for that lock in turn.
"""

import contextlib
import contextvars
import itertools
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from jaxrel import checks
from jaxrel.model import waiting
from jaxrel.model.evaluator import evaluators_of, opened_together
from jaxrel.model.problem import Problem
from jaxrel.settings import Settings, float64
from jaxrel_kernels.batching import default_device

_channels = itertools.count()
_open: dict[int, "Bridge"] = {}


class Bridge:
    """The black boxes of one run."""

    def __init__(self, problem: Problem, key: Array) -> None:
        if checks.in_trace((problem, key)):
            raise TypeError(
                "A BlackBox cannot run under jax.jit, jax.vmap or jax.grad. Call the method "
                "directly, in a Python loop or through rel.replicate. For derivatives with respect "
                "to distribution parameters, use rel.sensitivities."
            )
        self._evaluators = evaluators_of(problem)
        # A number, so that one compiled program serves every run.
        self.channel = np.int32(next(_channels))
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    @contextlib.contextmanager
    def opened(self, on_calls: Callable[[int], None] = lambda _: None) -> Iterator[None]:
        """Within this, JAX is in float64 on the CPU, and `call` may be used."""
        with float64(), opened_together(self._evaluators, on_calls):
            yield

    def call(self, compiled: Callable[..., Any], *arguments: Any) -> Any:
        """`compiled(*arguments)`, answering its requests meanwhile."""
        outcome: futures.Future[Any] = futures.Future()
        requests = self._requests = queue.SimpleQueue()
        settings = Settings.now()

        def run() -> None:
            try:
                with settings.applied():
                    found = compiled(*jax.tree.map(_on_this_device, arguments))
                    outcome.set_result(jax.block_until_ready(found))
            except BaseException as error:
                outcome.set_exception(error)
            requests.put(None)

        _open[int(self.channel)] = self
        thread = threading.Thread(
            target=contextvars.copy_context().run, args=[run], name="jaxrel-loop"
        )
        try:
            thread.start()
            while (request := waiting.next_in(requests)) is not None:
                index, rows, reply = request
                reply.set_result(self._evaluators[index](rows))
        except (Exception, SystemExit):
            del _open[int(self.channel)]
            waiting.join(thread)  # It gets dummy answers from here on, and soon ends.
            raise
        finally:
            _open.pop(int(self.channel), None)
        return outcome.result()


def _on_this_device(leaf: Any) -> Any:
    """An array that the user has put on an accelerator would take the loop there."""
    is_away = (
        isinstance(leaf, jax.Array) and leaf.committed and leaf.devices() != {default_device()}
    )
    return jax.device_put(leaf, default_device()) if is_away else leaf


def request(
    channel: Array, index: int, rows: Array, width: int, wanted: Array | None = None
) -> tuple[Array, Array]:
    """In compiled code: black box `index` at the `wanted` `rows`, and which cost no call."""

    def ask(channel: Any, words: Any, wanted: Any) -> tuple[np.ndarray, np.ndarray]:
        values = np.zeros((len(words), width))
        asked = np.ones(len(words), bool) if wanted is None else np.asarray(wanted)
        is_repeat = ~asked
        reply: futures.Future[Any] = futures.Future()
        bridge = _open.get(int(channel)) if asked.any() else None
        if bridge is not None:
            bridge._requests.put((index, np.asarray(words)[asked].view(np.float64)[..., 0], reply))
        while bridge is not None and int(channel) in _open:
            with contextlib.suppress(TimeoutError):
                values[asked], is_repeat[asked] = reply.result(timeout=0.05)
                break
        return values[..., None].view(np.uint32), is_repeat

    # As bits, because a callback's thread may not be in float64 and would round the numbers.
    shapes = (
        jax.ShapeDtypeStruct((len(rows), width, 2), jnp.uint32),
        jax.ShapeDtypeStruct((len(rows),), bool),
    )
    bits = lax.bitcast_convert_type(rows, jnp.uint32)
    words, is_repeat = io_callback(ask, shapes, channel, bits, wanted)
    return lax.bitcast_convert_type(words, jnp.float64), is_repeat
