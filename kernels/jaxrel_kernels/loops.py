"""A while loop whose counter stays a single number under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

State = TypeVar("State")


def loop_until_done(
    step: Callable[[Array, State], State],
    is_done: Callable[[State], Array],
    state: State,
    start: Array,
    stop: Array,
) -> State:
    """Apply `step(index, state)` for `start` ≤ index < `stop`, or until the state is done.

    A plain `while_loop` under `vmap` gives each run its own index. A conditional on the index
    would then compute both branches every time.
    """

    def body(carry: tuple[Array, State]) -> tuple[Array, State]:
        index, state = carry
        return index + 1, _unless_done(is_done(state), state, step(index, state))

    def goes_on(carry: tuple[Array, State]) -> Array:
        return (carry[0] < stop) & ~_all_runs(is_done(carry[1]))

    return lax.while_loop(goes_on, body, (start, state))[1]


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
