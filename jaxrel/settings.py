"""The device and the precision that work runs in, for a while and in this thread alone."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import jax

from jaxrel_kernels.batching import default_device, on_cpu

Output = TypeVar("Output")


class Settings(NamedTuple):
    """Those of JAX's settings that we change within a block, and a new thread does not inherit."""

    is_float64: bool
    device: Any
    matmul_precision: str | None

    @classmethod
    def now(cls) -> Self:
        """Of this thread."""
        config: Any = jax.config
        return cls(
            config.jax_enable_x64, config.jax_default_device, config.jax_default_matmul_precision
        )

    @classmethod
    def for_model(cls) -> Self:
        """For the user's own code. A GPU's default for matrix products, TF32, keeps three digits,
        and g is often a small difference. So that is used only if the user has asked for it."""
        now = cls.now()
        return now._replace(matmul_precision=now.matmul_precision or "highest")

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Within a block."""
        with (
            jax.enable_x64(self.is_float64),
            jax.default_device(self.device),
            jax.default_matmul_precision(self.matmul_precision),
        ):
            yield

    def call(self, function: Callable[..., Output], *arguments: Any) -> Output:
        """`function(*arguments)`, in whichever thread."""
        with self.applied():
            return function(*arguments)


def cpu_device() -> Any:
    """The host's own device, or None if `JAX_PLATFORMS` has left it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def on_cpu_device(when: bool = True) -> contextlib.AbstractContextManager[object]:
    """For work that is too small for an accelerator, or that waits for Python all the time."""
    device = cpu_device() if when and not on_cpu() else None
    return contextlib.nullcontext() if device is None else jax.default_device(device)


@contextlib.contextmanager
def float64(*, is_large: bool = False) -> Iterator[None]:
    """For work that needs it, whatever the user has chosen.

    That is on the CPU device unless the work `is_large`. A TPU has no float64 for any work.
    """
    with jax.enable_x64(True), on_cpu_device(not is_large or default_device().platform == "tpu"):
        yield
