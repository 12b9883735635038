"""Float64 for a while, on any version of JAX and any device."""

import contextlib
from collections.abc import Iterator

import jax
import jax.experimental

from jaxrel_kernels.batching import default_device


def enable_x64(is_enabled: bool) -> contextlib.AbstractContextManager[object]:
    """Float64, or float32, within a block and in this thread alone."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
    return home.enable_x64(is_enabled)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """For work that needs it, whatever the user has chosen. A TPU lacks it, so that is on a CPU."""
    with enable_x64(True), contextlib.ExitStack() as stack:
        if default_device().platform == "tpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
