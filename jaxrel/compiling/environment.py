"""All that decides what a compiled program is, apart from the function and its arguments."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Hashable
from pathlib import Path

import jax
import jaxlib
import numpy as np

import jaxrel_kernels
from jaxrel_kernels.batching import default_device

# Those of JAX's settings that change what a trace computes, or whether it is allowed.
_SETTINGS = (
    *("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl"),
    *("jax_threefry_partitionable", "jax_numpy_dtype_promotion", "jax_numpy_rank_promotion"),
)
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU part", "isa")


def settings() -> Hashable:
    """JAX's configuration, and the device, as they are in this thread now."""
    return default_device(), _values()


def digest_of(*parts: str) -> str:
    """A name for these parts, which no other versions, processor or settings share."""
    device = default_device()
    about_device = device.platform, device.id, device.device_kind, device.client.platform_version
    everything = (_installation(), repr((about_device, _values())), *parts)
    return hashlib.sha256("\0".join(everything).encode(errors="replace")).hexdigest()


def _values() -> tuple[object, ...]:
    return tuple(getattr(jax.config, name, None) for name in _SETTINGS)


@functools.cache
def _installation() -> str:
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    flags = os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS")
    return repr((versions, flags, _processor(), _SOURCE))


def _processor() -> list[str]:
    """A shared home folder may serve machines with other instructions."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as file:
        first = file.read(2**14).partition("\n\n")[0]
        return [line for line in first.splitlines() if line.startswith(_PROCESSOR_FIELDS)]
    return [platform.node(), platform.machine(), os.environ.get("PROCESSOR_IDENTIFIER", "")]


def _source_digest() -> str:
    """Of jaxrel's own code, which a researcher may edit without changing its version."""
    digest = hashlib.sha256()
    for package in (Path(__file__).parent.parent, Path(jaxrel_kernels.__file__).parent):
        for path in sorted(package.rglob("*.py")):
            with contextlib.suppress(OSError):
                digest.update(path.read_bytes())
    return digest.hexdigest()


# On import, since by the first compilation the files may no longer be what is running.
_SOURCE = _source_digest()
