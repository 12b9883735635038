"""Work side by side: on this process's devices, or on the cores of a lone CPU device."""

import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel.runtime.tuning import tuned, without_nan_checks
from jaxrel.settings import Settings
from jaxrel_kernels.batching import on_cpu

_MOST_CORES = 16
_WHOLE = PartitionSpec()
_SPLIT = PartitionSpec("worker")

Work = Callable[[Any, Any, Any], Any]
"""(what all workers share, a row of numbers, its storage) -> arrays with a leading axis"""


@dataclasses.dataclass(frozen=True)
class Workers:
    """Their outputs are "parts": a list of pytrees that join along the leading axis, in order.

    Cores give one part each. Devices give a single part, whose arrays are sharded over them.
    """

    count: int
    mesh: Mesh | None

    @classmethod
    def at_most(cls, count: float) -> "Workers":
        """One for each device, or for each core of a lone CPU device."""
        is_pinned = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
        devices = [] if is_pinned else jax.local_devices()
        if len(devices) > 1 and count >= 2:
            devices = devices[: int(min(count, len(devices)))]
            return cls(len(devices), Mesh(np.array(devices), ("worker",)))
        return cls(max(int(min(count, _count_cores())), 1) if on_cpu() else 1, None)

    def each(
        self, work: Work, shared: Any, numbers: np.ndarray, storage: list[Any] | None = None
    ) -> list[Any]:
        """The parts that `work` makes, with a row of `numbers` for each worker.

        `storage` is earlier parts, whose memory is recycled.
        """
        numbers = numbers.astype(np.int32)
        storage = storage or [None] * self.count
        if self.mesh is not None:
            shared = jax.device_put(shared, NamedSharding(self.mesh, _WHOLE))
            return [_on_devices(work, self.mesh)(shared, numbers, storage[0])]
        compiled = _on_a_core(work, self.count >= _count_cores())
        settings = Settings.now()

        def in_thread(own: np.ndarray, recycled: Any) -> Any:
            with settings.applied(), without_nan_checks():
                return jax.block_until_ready(compiled(shared, own, recycled))

        # The first call compiles, if need be, and returns while its worker is still running.
        first = compiled(shared, numbers[0], storage[0])
        threads = ThreadPoolExecutor(self.count)
        try:
            return [first, *threads.map(in_thread, numbers[1:], storage[1:])]
        finally:
            threads.shutdown(wait=False)  # Ctrl-C should not wait.

    def whole(self, tree: Any) -> Any:
        """Inside compiled code: `tree`, with a whole copy on each device."""
        if self.mesh is None:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, _WHOLE))


def _count_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_CORES)


@functools.cache
def _on_a_core(work: Work, all_are_busy: bool) -> Callable[..., Any]:
    return tuned(work, one_core=all_are_busy, donated=(2,))


@functools.cache
def _on_devices(work: Work, mesh: Mesh) -> Callable[..., Any]:
    # Without the check, a user's loops need not say which of their values differ between devices.
    sharded = jax.shard_map(
        lambda shared, numbers, storage: work(shared, numbers[0], storage),
        mesh=mesh,
        in_specs=(_WHOLE, _SPLIT, _SPLIT),
        out_specs=_SPLIT,
        check_vma=False,
    )
    return tuned(sharded, one_core=mesh.size >= _count_cores(), donated=(2,))
