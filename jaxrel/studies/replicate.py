"""Many independent runs of a method, compiled as one loop."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel import checks
from jaxrel.methods.driver import checked_progress, drive
from jaxrel.methods.memory import require_memory
from jaxrel.model.captured import Captured
from jaxrel.model.problem import Problem, as_it_stands
from jaxrel.results.pooled import PooledResult, pool
from jaxrel.results.result import Result, warn_unless_ok
from jaxrel_kernels.batching import points_at_once
from jaxrel_kernels.noise import key_of, stream_of, substream

_ASSUMED_SAMPLES = 10_000
_ANY_STREAM = jax.ShapeDtypeStruct((2,), jnp.uint32)


def replicate(
    key: Array,
    method: Callable[..., Result],
    problem: Problem,
    *,
    n_runs: int = 100,
    runs_per_batch: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> PooledResult:
    """Run `method(key, problem, **options)` `n_runs` times, and pool the estimates.

    The pooled pf is the mean of the runs, and its error comes from their scatter.

    Args:
        key: a JAX key. Each run gets its own key from it, whatever `n_runs` is.
        method: a method such as `rel.subset_simulation`.
        problem: the problem.
        n_runs: the number of runs, at least 2.
        runs_per_batch: how many runs go side by side. By default, what suits the device. It
            changes results by rounding only.
        progress: whether to show a bar. By default, on long studies in a terminal or notebook.
        **options: passed to `method`.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 4 - u, rel.Normal(0.0, 1.0))
        >>> study = rel.replicate(jax.random.key(0), rel.subset_simulation, problem, n_runs=50)
        >>> print(f"{study.beta:.1f}", study.runs.pf.shape)
        4.0 (50,)
    """
    key, progress = checks.random_key(key), checked_progress(progress)
    if not callable(method):
        raise TypeError(f"method must be a function such as rel.subset_simulation; got {method!r}.")
    problem, n_runs = as_it_stands(problem), checks.whole_number("n_runs", n_runs, 2, 2**30)
    run = Captured(partial(method, **options))

    one_result = _run_once.eval_shape(run, _ANY_STREAM, problem)
    if not isinstance(one_result, Result):
        raise TypeError(f"method must return a jaxrel result; got {type(one_result).__name__}.")
    n_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one_result))
    require_memory(2 * n_bytes * n_runs, f"Keeping n_runs={n_runs:,} results", "Lower n_runs.")

    if runs_per_batch is None:
        # A method evaluates about a tenth of its samples at once.
        points_in_run = max(int(options.get("n_samples") or _ASSUMED_SAMPLES) // 10, 1)
        runs_per_batch = max(points_at_once(problem.dimension) // points_in_run, 1)
    n_batches = math.ceil(n_runs / checks.whole_number("runs_per_batch", runs_per_batch, 1))
    study = _Study(run, n_runs, n_batches, math.ceil(n_runs / n_batches))

    filled = drive(
        _advance,
        (study, key, problem),
        _blank(study, problem),
        position=lambda filled: (filled.n_batches, int(filled.n_batches) == n_batches),
        describe=lambda filled: (min(int(filled.n_batches) * study.batch_size, n_runs), n_runs, ""),
        unit="run",
        progress=progress,
    )
    result = _pooled(study, filled.runs)
    warn_unless_ok(result, stacklevel=2)
    return result


@dataclasses.dataclass(frozen=True)
class _Study:
    run: Captured
    n_runs: int
    n_batches: int
    batch_size: int


class _Filled(NamedTuple):
    n_batches: Array
    runs: Any


@partial(jax.jit, static_argnums=0)
def _run_once(run: Captured, stream: Array, problem: Problem) -> Any:
    return run(key_of(stream), problem)


@partial(jax.jit, static_argnums=0)
def _blank(study: _Study, problem: Problem) -> _Filled:
    one_result, rows = _run_once.eval_shape(study.run, _ANY_STREAM, problem), study.n_batches * study.batch_size
    runs = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), one_result)
    return _Filled(jnp.int32(0), runs)


@partial(jax.jit, static_argnums=0, donate_argnames="filled")
def _advance(study: _Study, key: Array, problem: Problem, filled: _Filled, start: Array, stop: Array) -> _Filled:
    stream = stream_of(key)

    def add_batch(filled: _Filled) -> _Filled:
        first = filled.n_batches * study.batch_size
        indices = first + jnp.arange(study.batch_size, dtype=jnp.int32)
        batch = jax.vmap(lambda i: _run_once(study.run, substream(stream, i, 0), problem))(indices)
        write = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return _Filled(filled.n_batches + 1, jax.tree.map(write, filled.runs, batch))

    last = jnp.minimum(stop, study.n_batches)
    return lax.while_loop(lambda filled: filled.n_batches < last, add_batch, filled._replace(n_batches=start))


@partial(jax.jit, static_argnums=0)
def _pooled(study: _Study, runs: Result) -> PooledResult:
    return pool(jax.tree.map(lambda rows: rows[: study.n_runs], runs))
