"""A predictor that computes in float64 inside the user's `jit`, `vmap` or `grad` in float32.

A process's weights are huge and cancel, so float32 leaves nothing of its predictions. Here the
model's arrays travel as bits, which JAX does not round. Each transformation has a rule that
applies it within float64, so that none ever sees that type.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.surrogates.compiled import Predictor


class _Bits(NamedTuple):
    """A float64 array."""

    words: np.ndarray  # (..., 2) of uint32


def packed(predictor: Predictor) -> Any:
    """A pytree that is the same in either precision."""

    def pack(leaf: Any) -> Any:
        array = np.asarray(leaf)
        if array.dtype.kind != "f":
            return array if array.dtype == bool else array.astype(np.int32)
        return _Bits(
            np.array(array, np.float64).reshape(-1).view(np.uint32).reshape(*array.shape, 2)
        )

    return jax.tree.map(pack, predictor)


@jax.jit
def traced_predictions(model: Any, points: Array) -> tuple[Array, Array]:
    """Of a `packed` predictor at `points` (n, dimension), in their precision.

    Without the `jit`, a plain `grad` or `vmap` would run the float64 operations one by one in
    float32 mode, which is slow.
    """
    is_wide = points.dtype == jnp.float64
    both = (_stacked if is_wide else _widened(_stacked))(model, points)
    return both[:, 0], both[:, 1]


Rowwise = Callable[[Any, Array], Array]
"""(model, points (..., dimension)) -> (..., any), where each point gives its own row."""


def _stacked(model: Any, points: Array) -> Array:
    def unpack(leaf: Any) -> Any:
        if not isinstance(leaf, _Bits):
            return jnp.asarray(leaf)
        return jax.lax.bitcast_convert_type(leaf.words, jnp.float64)

    predictor = jax.tree.map(unpack, model, is_leaf=lambda node: isinstance(node, _Bits))
    return jnp.stack(predictor(points), axis=1)


def _widened(function: Rowwise) -> Rowwise:
    @jax.custom_jvp
    def differentiable(model: Any, points: Array) -> Array:
        return _mappable(function)(model, points)

    @differentiable.defjvp
    def _(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
        slopes = _widened(_slopes_of(function))(*primals)
        steps = tangents[1].reshape(len(slopes), *[1] * (slopes.ndim - 2), -1)
        return differentiable(*primals), jnp.sum(slopes * steps, axis=-1)

    return differentiable


def _slopes_of(function: Rowwise) -> Rowwise:
    def slopes(model: Any, points: Array) -> Array:
        return jax.vmap(jax.jacrev(lambda point: function(model, point[None])[0]))(points)

    return slopes


def _mappable(function: Rowwise) -> Rowwise:
    @jax.custom_batching.custom_vmap
    def mappable(model: Any, points: Array) -> Array:
        with jax.enable_x64(True):
            return function(model, points.astype(jnp.float64)).astype(points.dtype)

    @mappable.def_vmap
    def _(size: int, is_mapped: list[Any], model: Any, points: Array) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        return _mappable(jax.vmap(function, axes))(model, points), True

    return mappable
