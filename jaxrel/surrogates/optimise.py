"""Minimising a compiled function with optax's L-BFGS.

Python runs the loop and the line search. So the optimiser is compiled once for a number of
parameters, and a design that outgrows its padding recompiles only the function.
"""

import functools
import importlib.metadata
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept

if TYPE_CHECKING:
    import optax

# Each retreat leaves a third of the step, so the last trial is a few millionths of the first.
_MOST_RETREATS = 12


def minimise(
    value_and_gradient: Callable[[np.ndarray], tuple[Array, Array]],
    start: np.ndarray,
    *,
    max_steps: int,
    tolerance: float,
    longest_step: float = 2.0,
) -> tuple[np.ndarray, float]:
    """The best vector found, and its value. Ends when two steps running gain under `tolerance`."""

    def at(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(value_and_gradient(vector))
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if is_finite else (np.inf, np.zeros_like(vector))

    vector = start
    value, gradient = at(start)
    memory = _forget(_optax_version(), start)
    n_slow = 0
    for _ in range(max_steps):
        direction, memory = _direction(_optax_version(), gradient, memory, vector)
        step = -np.asarray(direction)
        if not step @ gradient < 0:  # The curvature was negative.
            step = -gradient
            memory = _forget(_optax_version(), vector)
        step = step * (longest_step / max(np.abs(step).max(), longest_step))
        for _ in range(_MOST_RETREATS):
            trial_value, trial_gradient = at(vector + step)
            if trial_value < value + 1e-4 * (step @ gradient):
                break
            step = step / 3
        else:
            break
        n_slow = n_slow + 1 if value - trial_value < tolerance else 0
        vector = vector + step
        value = trial_value
        gradient = trial_gradient
        if n_slow == 2:
            break
    return vector, value


def minimise_by(
    optimizer: "optax.GradientTransformation",
    value: Callable[[Array], Array],
    start: np.ndarray,
    n_steps: int,
) -> tuple[np.ndarray, float]:
    """The best vector that the user's optimiser visits, and its `value`, which is a `Partial`."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        vectors, values = jax.device_get(_visited(optimizer, value, start, n_steps))
    values = np.nan_to_num(values, nan=np.inf, posinf=np.inf)
    return vectors[np.argmin(values)], float(values.min())


@functools.partial(jax.jit, static_argnums=(0, 3))
def _visited(
    optimizer: "optax.GradientTransformation",
    value: Callable[[Array], Array],
    start: Array,
    n_steps: int,
) -> tuple[Array, Array]:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def step(
        carry: tuple[Array, object], _: None
    ) -> tuple[tuple[Array, object], tuple[Array, Array]]:
        vector, state = carry
        now, gradient = jax.value_and_grad(value)(vector)
        # A line search needs the extra arguments, and other optimisers ignore them.
        update, state = optimizer.update(
            gradient, state, vector, value=now, grad=gradient, value_fn=value
        )
        return (vector + update, state), (vector, now)

    return jax.lax.scan(step, (start, optimizer.init(start)), length=n_steps)[1]


def _lbfgs() -> "optax.GradientTransformation":
    import optax  # It takes a while, and most users never need it.

    return optax.scale_by_lbfgs()


@functools.cache
def _optax_version() -> str:
    """With this, and with its state as plain arrays, a program on disk needs no import of optax."""
    return importlib.metadata.version("optax")


@kept(Effort.FULL, static=("version",))
def _forget(version: str, vector: Array) -> list[Array]:
    return jax.tree.leaves(_lbfgs().init(vector))


@kept(Effort.FULL, static=("version",))
def _direction(
    version: str, gradient: Array, memory: list[Array], vector: Array
) -> tuple[Array, list[Array]]:
    state = jax.tree.unflatten(jax.tree.structure(_lbfgs().init(vector)), memory)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        direction, state = _lbfgs().update(gradient, state, vector)
    return direction, jax.tree.leaves(state)
