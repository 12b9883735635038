"""A range of a study's runs, made in this process: compiled in workers, or one by one."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from types import FunctionType, NoneType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import checks
from jaxrel.inputs.collection import Inputs
from jaxrel.model.problem import Problem, TracedProblem, inputs_of, with_inputs
from jaxrel.model.workload import largest_array, must_run_alone
from jaxrel.results.result import Result
from jaxrel.results.status import ReliabilityWarning
from jaxrel.runtime.memory import device_memory, require_memory
from jaxrel.runtime.workers import Workers
from jaxrel.tracing import jaxprs
from jaxrel.tracing.trace import Trace
from jaxrel_kernels.batching import on_cpu, runs_at_once
from jaxrel_kernels.noise import key_of, stream_of, substream

_ANY_STREAM = jax.ShapeDtypeStruct((2,), jnp.uint32)
_LIVE_ARRAYS = 3  # A run's peak memory over its largest array.
# What a worker holds before it hands its results over.
_MOST_BATCHES = 128
_MOST_BYTES = 2**23


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Batches:
    """With a run's trace, all that shapes the compiled program. The number of runs does not."""

    size: int
    count: int


class Compiled:
    """`run(key, argument)` as a compiled loop in each worker."""

    def __init__(
        self,
        run: Callable[[Array, Any], Result],
        key: Array,
        argument: Any,
        n_runs: int,
        runs_per_batch: int | None,
    ) -> None:
        if isinstance(argument, Problem) and not isinstance(argument, TracedProblem):
            run = partial(_on_inputs, run, argument)
            argument = inputs_of(argument)
        # A Python number is as good as any other, and must not be taken for a setting.
        argument = jax.tree.map(_as_array, argument)
        trace = _trace_of(run, argument)
        program = trace.operations.jaxpr
        output = jax.tree.leaves(_as_result(trace.operations.output))
        n_kept = sum(x.size * x.dtype.itemsize for x in output)
        self.is_traced = checks.in_trace((key, argument, trace))
        self._run = run
        require_memory(2 * n_kept * n_runs, f"Keeping n_runs={n_runs:,} results", "Lower n_runs.")

        largest = largest_array(program)
        n_fitting = max(min(device_memory() / (_LIVE_ARRAYS * largest + n_kept), n_runs), 1)
        is_alone = must_run_alone(program, is_vmapped=(runs_per_batch or 1) > 1)
        # A CPU's workers share its memory.
        self._workers = Workers.at_most(1 if is_alone else n_fitting if on_cpu() else n_runs)
        n_each = math.ceil(n_runs / (self._workers.count * jax.process_count()))
        size = min(runs_per_batch or min(runs_at_once(largest), int(n_fitting)), n_each)
        size = math.ceil(n_each / math.ceil(n_each / size))
        if size > 1:
            remedy = "Lower runs_per_batch."
            require_memory(size * _LIVE_ARRAYS * largest, f"A batch of {size:,} runs", remedy)
        count = max(min(_MOST_BYTES // (size * n_kept), _MOST_BATCHES), 1)
        self.shared = _Batches(size, count), trace, key, argument
        self.runs_in_round = size * self._workers.count
        self.most_rounds = count

    def runs(self, first: int, stop: int) -> Result:
        """In NumPy arrays, for at most `most_rounds` rounds."""
        size = self.shared[0].size
        n_workers = self._workers.count
        n_rows = size * self.most_rounds
        n_each = size * math.ceil((stop - first) / self.runs_in_round)
        firsts = first + n_each * np.arange(n_workers)
        counts = np.clip(stop - firsts, 0, n_each)
        numbers = np.stack([firsts, -(-counts // size)], axis=1)

        def used(*parts: Array) -> np.ndarray:
            shape = n_workers // len(parts), n_rows, *parts[0].shape[1:]
            workers = [own for part in parts for own in np.asarray(part).reshape(shape)]
            return np.concatenate([own[:count] for own, count in zip(workers, counts, strict=True)])

        return jax.tree.map(used, *self._workers.each(_worker_of_runs, self.shared, numbers))

    def all_in_a_trace(self, n_runs: int) -> Result:
        """By a loop of fixed length, which `jax.grad` can reverse."""
        batches, _, key, argument = self.shared
        run = partial(_run_number, partial(_on_stream, self._run), stream_of(key), argument)
        size = batches.size if batches.size > 1 else None
        return lax.map(run, jnp.arange(n_runs, dtype=jnp.int32), batch_size=size)


class OneByOne:
    """For black boxes, and for methods that loop in Python."""

    shared = ()
    runs_in_round = 1
    most_rounds = 1

    def __init__(self, run: Callable[[Array, Any], Result], key: Array, argument: Any) -> None:
        self._run = run
        self._stream = stream_of(key)
        self._argument = argument

    def runs(self, first: int, stop: int) -> Result:
        """Run number `first`, in NumPy arrays with a leading axis."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)  # The pool speaks for its runs.
            result = self._run(key_of(substream(self._stream, first, 0)), self._argument)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], _as_result(result))


def is_settled(run: Callable[..., Result]) -> bool:
    """Whether `run` is one of our methods with plain options, so that only its problem changes."""
    method = run.func if isinstance(run, partial) and not run.args else run
    options = run.keywords.values() if isinstance(run, partial) else ()
    is_ours = isinstance(method, FunctionType) and jaxprs.is_library(method.__code__.co_filename)
    return is_ours and all(isinstance(x, NoneType | int | float | str) for x in options)


def _trace_of(run: Callable[[Array, Any], Result], argument: Any) -> Trace:
    """Of one run, as a function of its stream and `argument`."""
    structure: Any
    leaves, structure = jax.tree.flatten(argument)
    types = tuple(map(jax.typeof, leaves))
    if not (isinstance(argument, TracedProblem) and is_settled(run)):
        return Trace.of_method(partial(_on_stream, run), _ANY_STREAM, structure.unflatten(types))
    options: Any = tuple((name, type(x), x) for name, x in getattr(run, "keywords", {}).items())
    setting = jax.typeof(0.0), on_cpu()
    return _settled_trace(getattr(run, "func", run), options, structure, types, setting)


@lru_cache(maxsize=64)
def _settled_trace(
    method: Any, options: Any, structure: Any, types: Any, setting: Hashable
) -> Trace:
    run = partial(method, **{name: value for name, _, value in options})
    return Trace.of_method(partial(_on_stream, run), _ANY_STREAM, structure.unflatten(types))


def _as_array(leaf: object) -> object:
    return jnp.asarray(leaf) if isinstance(leaf, int | float) else leaf


def _on_inputs(run: Callable[..., Result], problem: Problem, key: Array, inputs: Inputs) -> Result:
    return run(key, with_inputs(problem, inputs))


def _on_stream(run: Callable[..., Result], stream: Array, argument: object) -> Result:
    return run(key_of(stream), argument)


def _run_number(
    run: Callable[..., Result], stream: Array, argument: object, index: Array
) -> Result:
    return run(substream(stream, index, 0), argument)


def _worker_of_runs(
    shared: tuple[_Batches, Trace, Array, Any], numbers: Array, storage: None
) -> Result:
    batches, trace, key, argument = shared
    first, n_batches = numbers
    run = partial(_run_number, trace, stream_of(key), argument)
    size = batches.size

    def add_batch(number: Array, runs: Result) -> Result:
        row = number * size
        if size == 1:
            batch = jax.tree.map(lambda leaf: leaf[None], run(first + row))
        else:
            batch = jax.vmap(run)(first + row + jnp.arange(size, dtype=jnp.int32))
        write = partial(lax.dynamic_update_slice_in_dim, start_index=row, axis=0)
        return jax.tree.map(write, runs, batch)

    blank = jax.tree.map(
        lambda leaf: jnp.zeros((batches.count * size, *leaf.shape), leaf.dtype),
        trace.operations.output,
    )
    return lax.fori_loop(np.int32(0), n_batches, add_batch, blank)


def _as_result(output: object) -> Result:
    if not isinstance(output, Result):
        raise TypeError(f"method must return a jaxrel result; got {type(output).__name__}.")
    return output
