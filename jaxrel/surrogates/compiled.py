"""Predictions as functions that compiled code can take as arguments.

Such a function is a `jax.tree_util.Partial` of a module's own function and of a model's padded
arrays. A program that takes it is compiled for the function and the shapes, so it serves every
refit until the padding is outgrown. A closure would be compiled again for each fit.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from jax import Array

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel_kernels.padding import in_blocks

Output = TypeVar("Output")

ValueFunction = Callable[[Array], Array]
"""A `Partial`: points (n, dimension) -> values (n,)."""
Predictor = Callable[[Array], tuple[Array, Array]]
"""A `Partial`: points (n, dimension) -> the mean (n,), and the standard deviation of its error."""

# A large block spreads the cost of a dispatch and still fits the cache. A few points get a small
# one, so that little of the work is padding.
_BLOCK = 1024
_SMALL_BLOCK = 128


def values_at(function: ValueFunction, points: np.ndarray) -> np.ndarray:
    """For any number of points on the host."""
    return in_blocks(partial(_called, function), _block_for(points), points)


def predictions_at(predictor: Predictor, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For any number of points on the host."""
    return in_blocks(partial(_called, predictor), _block_for(points), points)


def _block_for(points: np.ndarray) -> int:
    return _SMALL_BLOCK if len(points) <= 2 * _SMALL_BLOCK else _BLOCK


@kept(Effort.FULL)
def _called(function: Callable[[Array], Output], points: Array) -> Output:
    return function(points)
