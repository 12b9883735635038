"""The compiler options and settings that our programs run with."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxrel import checks
from jaxrel_kernels.batching import on_cpu

# XLA stops at 256 bits by itself, and the noise is a third faster with AVX-512.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Handing half an array to another thread takes longer than most of our kernels do.
_NO_SPLITTING = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")


def tuned(
    function: Callable[..., Any], *, one_core: bool = False, **options: Any
) -> Callable[..., Any]:
    """`jax.jit(function, **options)`. With `one_core`, the other cores have work of their own."""
    plain = jax.jit(function, **options)

    @functools.cache
    def for_cpu() -> Callable[..., Any]:
        wanted = [_WIDE_VECTORS, *[_NO_SPLITTING] * one_core]
        return jax.jit(function, compiler_options=dict(filter(_is_known, wanted)), **options)

    def call(*arguments: Any) -> Any:
        # Only the outermost jit may have such options.
        return (for_cpu() if on_cpu() and not checks.in_trace(arguments) else plain)(*arguments)

    return call


@contextlib.contextmanager
def without_nan_checks() -> Iterator[None]:
    """Our arrays hold NaN and infinity on purpose, which `jax.debug_nans` takes for faults."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def unchecked(compiled: Callable[..., Any], *arguments: Any) -> Any:
    """`compiled(*arguments)` in another thread, which has settings of its own."""
    with without_nan_checks():
        return compiled(*arguments)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
