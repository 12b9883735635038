"""Predictions as functions that compiled code can take as arguments.

Such a function is a `jax.tree_util.Partial` of a module's own function and of a model's padded
arrays. A program that takes it is compiled for the function and the shapes, so it serves every
refit until the padding is outgrown. A closure would be compiled again for each fit.

Any other function is called from Python, on NumPy arrays. That is how a user's own surrogate
predicts, and a system, whose components would have to be compiled together in every combination.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel_kernels.padding import in_blocks

Output = TypeVar("Output")

ValueFunction = Callable[[Array], Array]
"""points (n, dimension) -> values (n,)."""
Predictor = Callable[[Array], tuple[Array, Array]]
"""points (n, dimension) -> the mean (n,), and the standard deviation of its error."""

# A large block spreads the cost of a dispatch and still fits the cache. A few points are padded to
# it too, since a second size would take longer to compile than it saved.
_BLOCK = 1024


def is_compiled(function: Callable[..., object]) -> bool:
    """Whether compiled code can take it."""
    return isinstance(function, Partial)


def built_on(
    outer: Callable[..., Output], inner: Callable[..., object], *arguments: object
) -> Callable[[Array], Output]:
    """points -> `outer(inner, *arguments, points)`, which is compiled if `inner` is.

    `outer` must work on NumPy arrays too.
    """
    if not is_compiled(inner):
        return partial(outer, inner, *arguments)
    return Partial(_composed, Partial(outer), inner, *arguments)


def _composed(outer: Callable[..., Output], *arguments: object) -> Output:
    return outer(*arguments)


def values_at(function: ValueFunction, points: np.ndarray) -> np.ndarray:
    """For any number of points on the host."""
    return _on_host(function, points)


def predictions_at(predictor: Predictor, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For any number of points on the host."""
    return _on_host(predictor, points)


def _on_host(function: Callable[[Any], Any], points: np.ndarray) -> Any:
    if not isinstance(function, Partial):
        return function(points)
    if function.func is _composed:  # The inner function's program will do.
        outer, inner, *arguments = function.args
        return outer(partial(_on_host, inner), *arguments, points)
    return in_blocks(partial(_called, function), _BLOCK, points)


@kept(Effort.FULL)
def _called(function: Callable[[Array], Output], points: Array) -> Output:
    return function(points)
