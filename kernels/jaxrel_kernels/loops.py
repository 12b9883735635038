"""A while loop and a conditional that stay real ones under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

State = TypeVar("State")


def loop_until_done(
    step: Callable[[Array, State, Any], tuple[State, Any]],
    is_done: Callable[[State], Array],
    initial: tuple[State, Any],
    start: Array,
    stop: Array,
) -> tuple[State, Any]:
    """Apply `step(index, state, storage)` for `start` ≤ index < `stop`, or until done.

    A plain `while_loop` under `vmap` gives each run its own index, so a conditional on the index
    would compute both branches. It would also copy `storage`, whose contents mean nothing between
    steps, to protect the runs that are done.
    """
    Carry = tuple[Array, Any, Any]

    def body(carry: Carry) -> Carry:
        index, state, storage = carry
        stepped, storage = step(index, state, storage)
        return index + 1, _unless_done(is_done(state), state, stepped), storage

    def goes_on(carry: Carry) -> Array:
        return (carry[0] < stop) & ~_all_runs(is_done(carry[1]))

    return lax.while_loop(goes_on, body, (start, *initial))[1:]


def unless(is_idle: Array, old: State, compute: Callable[[], State]) -> State:
    """`old` if `is_idle`, and else `compute()`. Under `vmap` that is skipped once all are idle."""
    return _unless_done(is_idle, old, lax.cond(_all_runs(is_idle), lambda: old, compute))


@custom_vmap
def _all_runs(done: Array) -> Array:
    return done


@_all_runs.def_vmap
def _all_runs_batched(size: int, batched: Any, done: Array) -> tuple[Array, bool]:
    return _all_runs(jnp.all(done)), False


@custom_vmap
def _unless_done(done: Array, old: Any, new: Any) -> Any:
    return new  # A lone run's loop has stopped if it is done.


@_unless_done.def_vmap
def _unless_done_batched(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
    def choose(done: Array, old: Any, new: Any) -> Any:
        return jax.tree.map(lambda before, after: jnp.where(done, before, after), old, new)

    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    chosen = jax.vmap(choose, in_axes=axes)(*arguments)
    return chosen, jax.tree.map(lambda _: True, chosen)
