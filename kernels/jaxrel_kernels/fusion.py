"""Control over what XLA's CPU backend fuses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def computed_once(compute: Callable[[], Array]) -> Array:
    """Return `compute()`, written to memory instead of recomputed by each of its readers.

    The CPU backend drops optimization barriers before it fuses, but it cannot fuse across a
    conditional. On an accelerator a conditional stalls the stream, so there we leave XLA alone.
    """

    def behind_conditional() -> Array:
        output = jax.eval_shape(compute)
        always = lax.optimization_barrier(jnp.bool_(True))
        return lax.cond(always, compute, lambda: jnp.zeros(output.shape, output.dtype))

    return lax.platform_dependent(cpu=behind_conditional, default=compute)
