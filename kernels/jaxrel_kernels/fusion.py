"""Control over what XLA's CPU backend fuses, which decides both run time and compile time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FEW = 17


def computed_once(compute: Callable[[], Array]) -> Array:
    """Return `compute()`, written to memory instead of recomputed by each of its readers.

    The CPU backend drops optimization barriers before it fuses, but it cannot fuse across a
    conditional. On an accelerator a conditional stalls the stream, so there we leave XLA alone.
    """

    compute = jax.jit(compute)  # so that it is traced once, and not three times

    def behind_conditional() -> Array:
        output = jax.eval_shape(compute)
        always = lax.optimization_barrier(jnp.bool_(True))
        return lax.cond(always, compute, lambda: jnp.zeros(output.shape, output.dtype))

    return lax.platform_dependent(cpu=behind_conditional, default=compute)


def sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each array over its last axis, in one pass. Booleans are counted as int32.

    The CPU backend turns a lone reduction into four or five kernels, each slow to compile, but a
    reduction of several operands into one vectorised loop that fuses with its inputs.
    """
    operands = tuple(x.astype(jnp.int32) if x.dtype == bool else x for x in arrays)
    zeros = tuple(np.zeros((), x.dtype) for x in operands)
    return lax.reduce(
        operands, zeros, lambda a, b: tuple(map(lax.add, a, b)), (arrays[0].ndim - 1,)
    )


def row_sums(matrix: Array) -> Array:
    """The sum over the last axis. A CPU's reduction over a few numbers is ten times too slow."""
    if matrix.shape[-1] > _FEW:
        return jnp.sum(matrix, axis=-1)
    return functools.reduce(jnp.add, (matrix[..., i] for i in range(matrix.shape[-1])))
