"""One program of XLA's: compiled in the background, or found in memory or on disk."""

import contextlib
import enum
import functools
import os
import pickle
import re
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import serialize_executable

from jaxrel.compiling import cache, notice
from jaxrel.compiling.environment import digest_of
from jaxrel.settings import Settings
from jaxrel_kernels.batching import default_device, on_cpu

_MOST_THREADS = 8

# Handing half an array to another thread takes longer than most of our kernels do.
_NO_SPLITTING = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# XLA stops at 256 bits by itself, and the noise is a third faster with AVX-512.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# The older emitters compile in half the time, and our threads already keep the cores busy.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


class Effort(enum.Enum):
    """How hard a CPU's compiler tries. Each halves or doubles its time."""

    LEAST = enum.auto()  # Its code is about five times slower.
    SOME = enum.auto()
    FULL = enum.auto()
    FULL_ON_ONE_CORE = enum.auto()  # The other cores have work of their own.


_OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.LEAST: _QUICKLY | _NO_SPLITTING | {"xla_backend_optimization_level": 0},
    Effort.SOME: _QUICKLY | _NO_SPLITTING | {"xla_backend_optimization_level": 1},
    Effort.FULL: _WIDE_VECTORS,
    Effort.FULL_ON_ONE_CORE: _WIDE_VECTORS | _NO_SPLITTING,
}

_known: weakref.WeakValueDictionary[str, "Executable"] = weakref.WeakValueDictionary()
_refused_options: set[str] = set()
_lock = threading.Lock()


class NotKept(Exception):
    """An executable is not on disk, or cannot be put there."""


class Executable:
    """A function of arrays that returns a list of arrays. The first call waits for the compiler.

    It is known by its lowered text, so two functions that compute the same share one.
    """

    def __init__(self, digest: str | None, future: futures.Future[Any]) -> None:
        self._digest = digest
        self._future = future

    @classmethod
    def of(
        cls,
        function: Callable[..., list[Array]],
        types: Sequence[jax.ShapeDtypeStruct],
        effort: Effort,
        donated: tuple[int, ...] = (),
    ) -> "Executable":
        """For arguments of these types."""

        def named(*arrays: Array) -> list[Array]:
            return function(*arrays)

        # What comes out of JAX's own cache lacks its machine code when it is written out again.
        # That cache goes by the name too, so a new name keeps it from answering.
        named.__name__ = f"jaxrel_{uuid.uuid4().hex if cache.folder() else 'piece'}"
        # With unused arguments dropped, the text would not tell f(a, b) = a from f(a, b) = b.
        lowered = jax.jit(named, donate_argnums=donated, keep_unused=True).lower(*types)
        options = _OPTIONS[effort] if on_cpu() else {}
        text = lowered.as_text().replace(named.__name__, "")
        if not _says_all(text, len(types)):
            return cls(None, _in_background(_compiled_with, lowered, options))
        digest = digest_of(text, repr(options))
        with _lock:
            if (known := _known.get(digest)) is None:
                needs_lapack = "lapack_" in text
                future = _in_background(_obtained, digest, lowered, options, needs_lapack)
                known = _known[digest] = cls(digest, future)
        return known

    @classmethod
    def kept(cls, digest: str) -> "Executable":
        """One that was made before. If it cannot be loaded, `call` raises `NotKept`."""
        with _lock:
            return _known.get(digest) or cls(digest, _in_background(_loaded, digest))

    @functools.cached_property
    def call(self) -> Callable[..., list[Array]]:
        """The function itself."""
        with notice.compiling():
            while not futures.wait([self._future], timeout=0.1).done:  # so that Ctrl-C is heard
                pass
        if self._digest is not None and self._future.exception() is None:
            _known.setdefault(self._digest, self)
        elif _known.get(self._digest or "") is self:
            del _known[self._digest or ""]
        return self._future.result()

    def __reduce__(self) -> tuple[object, ...]:
        if self._digest is None:
            raise NotKept
        return Executable.kept, (self._digest,)


@functools.cache
def options_for(effort: Effort) -> dict[str, Any]:
    """A CPU's, for a program that `jax.jit` is to compile."""
    _compiled_with(jax.jit(lambda: None).lower(), _OPTIONS[effort])
    return {name: x for name, x in _OPTIONS[effort].items() if name not in _refused_options}


def _compiled_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """With those of the options that this version of XLA has."""
    options = {name: value for name, value in options.items() if name not in _refused_options}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        refused = [name for name in options if name in str(error)]
        if not refused:
            raise
    _refused_options.update(refused)
    return _compiled_with(lowered, options)


def _says_all(text: str, n_arguments: int) -> bool:
    """It does not name a Python callback, or hold a constant that JAX has made an argument."""
    signature = re.search(r"func\.func public @main\(.*", text)
    is_as_asked = signature is not None and signature[0].count("%arg") == n_arguments
    return is_as_asked and "callback" not in text


def _obtained(
    digest: str, lowered: jax.stages.Lowered, options: dict[str, Any], needs_lapack: bool
) -> jax.stages.Compiled:
    with contextlib.suppress(NotKept):
        return _loaded(digest)
    compiled = _compiled_with(lowered, options)
    if cache.folder() is not None:
        with contextlib.suppress(Exception):  # Not every backend can write its programs out.
            stored = serialize_executable.serialize(compiled), needs_lapack
            cache.keep(digest, pickle.dumps(stored))
    return compiled


def _loaded(digest: str) -> jax.stages.Compiled:
    if (contents := cache.fetch(digest)) is None:
        raise NotKept
    device = default_device()
    try:
        (code, inputs, outputs), needs_lapack = pickle.loads(contents)
        if needs_lapack:
            _find_lapack()
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
    except Exception as error:
        raise NotKept from error


@functools.cache
def _find_lapack() -> None:
    """jaxlib looks its routines up when it first lowers one, and would crash without them."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def _in_background(function: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
    try:
        return _threads(os.getpid()).submit(Settings.now().call, function, *arguments)
    except RuntimeError:  # No thread can be started, as when Python is exiting.
        future = futures.Future[Any]()
        future.set_result(function(*arguments))
        return future


@functools.cache
def _threads(process: int) -> futures.ThreadPoolExecutor:
    """XLA compiles without Python's lock, so pieces compile while later ones are still traced."""
    has_affinity = hasattr(os, "sched_getaffinity")
    n_cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return futures.ThreadPoolExecutor(min(n_cores, _MOST_THREADS), "jaxrel-compile")
