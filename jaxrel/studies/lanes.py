"""Runs of a compiled method as one loop, shared out among a CPU's cores."""

import dataclasses
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import checks
from jaxrel.captured import Captured
from jaxrel.methods.driver import drive
from jaxrel.methods.memory import device_memory, require_memory
from jaxrel.methods.progress import ProgressBar
from jaxrel.methods.workload import must_run_alone
from jaxrel.model.parameters import closes_over_tracers
from jaxrel.model.problem import Problem
from jaxrel.results.pooled import PooledResult, pool
from jaxrel.results.result import Result
from jaxrel_kernels.batching import numbers_in_run, on_cpu, runs_at_once
from jaxrel_kernels.noise import key_of, stream_of, substream

_ASSUMED_SAMPLES = 10_000
_MAX_LANES = 16
_ANY_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)


def run_in_lanes(
    key: Array,
    method: Callable[..., Result],
    options: dict[str, Any],
    problem: Problem,
    n_runs: int,
    runs_per_batch: int | None,
    bar: ProgressBar,
) -> PooledResult:
    """See `replicate`."""
    run = Captured(partial(method, **options))
    traced = _run_once.trace(run, _ANY_KEY, problem)
    one_result = as_result(traced.out_info)
    n_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one_result))
    require_memory(3 * n_bytes * n_runs, f"Keeping n_runs={n_runs:,} results", "Lower n_runs.")

    numbers = numbers_in_run(int(options.get("n_samples") or _ASSUMED_SAMPLES), problem.dimension)
    n_batches = math.ceil(n_runs / (runs_per_batch or runs_at_once(numbers)))
    batch_size = math.ceil(n_runs / n_batches)
    if checks.in_trace((key, problem)) or closes_over_tracers(problem):
        # A loop of fixed length, which jax.grad can reverse.
        streams = jax.vmap(lambda index: substream(stream_of(key), index, 0))(jnp.arange(n_runs))
        size = batch_size if batch_size > 1 else None
        return pool(lax.map(lambda own: _run_once(run, own, problem), streams, batch_size=size))
    is_alone = must_run_alone(traced.jaxpr.jaxpr)
    n_lanes = 1 if is_alone else _count_lanes(n_batches, numbers * batch_size)
    study = _Study(run, n_runs, n_batches, batch_size, n_lanes)

    _, lanes = drive(
        _advance_lanes,
        (study, key, problem),
        (0, [_blank(study, problem) for _ in range(n_lanes)]),
        position=lambda state: (state[0], state[0] >= study.n_rounds),
        describe=lambda state: (min(state[0] * n_lanes * batch_size, n_runs), n_runs, ""),
        bar=bar,
    )
    return pool(jax.tree.map(partial(_in_order, n_runs), *lanes))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Study:
    """Batches of runs are dealt out to lanes. In each round, every lane does one batch."""

    run: Captured
    n_runs: int
    n_batches: int
    batch_size: int
    n_lanes: int

    @property
    def n_rounds(self) -> int:
        return math.ceil(self.n_batches / self.n_lanes)


def _count_lanes(n_batches: int, numbers_in_batch: int) -> int:
    """One a core: that beats XLA's own splitting of each small array operation twofold."""
    if not on_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    fit_in_memory = device_memory() / (3 * 8 * numbers_in_batch)
    return max(int(min(cores or 1, n_batches, fit_in_memory, _MAX_LANES)), 1)


def _advance_lanes(
    study: _Study, key: Array, problem: Problem, state: Any, start: np.int32, stop: np.int32
) -> tuple[int, list[Any]]:
    def advance(lane: int) -> Any:
        return _advance(study, key, problem, state[1][lane], np.int32(lane), start, stop)

    # These settings belong to a thread, so the other threads must be told.
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def advance_in_thread(lane: int) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(advance(lane))

    finished = min(int(stop), study.n_rounds)
    # The first call compiles, if need be, and returns while its lane is still running.
    first, others = advance(0), range(1, study.n_lanes)
    if checks.is_traced(first) or not others:
        return finished, [first, *map(advance, others)]
    threads = ThreadPoolExecutor(len(others))
    try:
        return finished, [first, *threads.map(advance_in_thread, others)]
    finally:
        threads.shutdown(wait=False)  # Ctrl-C should not wait.


@partial(jax.jit, static_argnums=0)
def _run_once(run: Captured, stream: Array, problem: Problem) -> Any:
    return run(key_of(stream), problem)


@jax.jit
def _blank(study: _Study, problem: Problem) -> Any:
    return jax.tree.map(
        lambda leaf: jnp.zeros((study.n_rounds, study.batch_size, *leaf.shape), leaf.dtype),
        _run_once.eval_shape(study.run, _ANY_KEY, problem),
    )


@partial(jax.jit, donate_argnames="runs")
def _advance(
    study: _Study, key: Array, problem: Problem, runs: Any, lane: Array, start: Array, stop: Array
) -> Any:
    stream = stream_of(key)

    def run_number(index: Array) -> Any:
        return _run_once(study.run, substream(stream, index, 0), problem)

    def add_batch(round_number: Array, runs: Any) -> Any:
        first = (round_number * study.n_lanes + lane) * study.batch_size
        if study.batch_size == 1:
            batch = jax.tree.map(lambda leaf: leaf[None], run_number(first))
        else:
            batch = jax.vmap(run_number)(first + jnp.arange(study.batch_size, dtype=jnp.int32))
        write = partial(lax.dynamic_update_index_in_dim, index=round_number, axis=0)
        return jax.tree.map(write, runs, batch)

    n_rounds = (study.n_batches - lane + study.n_lanes - 1) // study.n_lanes
    return lax.fori_loop(start, jnp.minimum(stop, n_rounds), add_batch, runs)


def _in_order(n_runs: int, *lanes: Array) -> Array:
    """One field of all runs, from each lane's (rounds, batch, ...)."""
    # On a CPU, NumPy does this without a compilation.
    library = np if on_cpu() and not checks.is_traced(lanes) else jnp
    return jax.device_put(library.stack(lanes, axis=1).reshape(-1, *lanes[0].shape[2:])[:n_runs])


def as_result(output: Any) -> Result:
    """What a method returned, which must be a result."""
    if not isinstance(output, Result):
        raise TypeError(f"method must return a jaxrel result; got {type(output).__name__}.")
    return output
