"""The compiler options and settings that our programs run with."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxrel import checks
from jaxrel.compiling.executable import Effort, options_for
from jaxrel.compiling.program import can_be_kept, whole_program_for
from jaxrel_kernels.batching import on_cpu


def tuned(
    function: Callable[..., Any], *, donated: tuple[int, ...] = (), one_core: bool = False
) -> Callable[..., Any]:
    """`jax.jit` for a loop that must be fast. With `one_core`, the other cores have other work."""
    effort = Effort.FULL_ON_ONE_CORE if one_core else Effort.FULL
    plain = jax.jit(function, donate_argnums=donated)

    @functools.cache
    def for_cpu() -> Callable[..., Any]:
        return jax.jit(function, donate_argnums=donated, compiler_options=options_for(effort))

    def call(*arguments: Any) -> Any:
        if can_be_kept(arguments):
            return whole_program_for(function, arguments, donated, effort)(*arguments)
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
