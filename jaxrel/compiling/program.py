"""A function of pytrees as compiled pieces, found again without being traced if that is safe."""

import collections
import contextlib
import dataclasses
import functools
import gc
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self, TypeVar, cast

import jax
import numpy as np

from jaxrel import checks
from jaxrel.compiling import cache, notice
from jaxrel.compiling.callout import Answer
from jaxrel.compiling.description import described
from jaxrel.compiling.environment import digest_of, settings
from jaxrel.compiling.executable import Effort
from jaxrel.compiling.pieces import in_pieces, read_in
from jaxrel.compiling.steps import Block, Callout, Piece, Slots, steps_in
from jaxrel.compiling.unnesting import Unnested
from jaxrel_kernels.batching import default_device

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_IN_MEMORY = 256

_recent: collections.OrderedDict[Hashable, "Program"] = collections.OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Program:
    """Callable on arguments of the types that it was made for."""

    inputs: Slots
    constants: dict[int, np.ndarray]
    body: Block
    structure: Any
    types: list[jax.ShapeDtypeStruct]

    @property
    def output(self) -> Any:
        """The types of what it returns."""
        return self.structure.unflatten(self.types)

    @functools.cached_property
    def requests(self) -> set[Hashable]:
        """Those of its callouts."""
        return {step.request for step in steps_in(self.body) if isinstance(step, Callout)}

    def wait(self) -> Self:
        """Until all its pieces have been compiled or loaded."""
        for step in steps_in(self.body):
            if isinstance(step, Piece):
                _ = step.executable.call
        return self

    def __call__(self, *arguments: Any, answer: Answer | None = None) -> Any:
        return self.structure.unflatten(self.on_leaves(jax.tree.leaves(arguments), answer))

    def on_leaves(self, leaves: list[Any], answer: Answer | None = None) -> list[Any]:
        """The same, without the cost of pytrees."""
        values = self.constants | dict(zip(self.inputs, leaves, strict=True))
        found = self.body.evaluated(values, cast(Answer, answer))
        return [x if isinstance(x, jax.Array) else jax.device_put(x) for x in found]


def program_for(
    function: Callable[..., Any], *arguments: Any, effort: Effort | None = None
) -> Program:
    """For arguments like these, whose arrays may be given by their types.

    `function` must be jaxrel's own, and read nothing but its arguments. This returns while the
    pieces are still compiling.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type_of, leaves))
    key = function, structure, types, effort, settings()
    with _lock:
        if (program := _recent.get(key)) is not None:
            _recent.move_to_end(key)
            return program
    with notice.compiling(), _without_collection():
        program = _from_disk_or_anew(function, structure, types, effort)
    with _lock:
        _recent[key] = program
        if len(_recent) > _MOST_IN_MEMORY:
            _recent.popitem(last=False)
    return program


def can_be_kept(arguments: Any) -> bool:
    """Whether a `Program` can stand in for `jax.jit` on these, here and now."""
    is_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if is_disabled or checks.in_trace(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return False
    here = {default_device()}
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    return all(array.sharding.device_set == here for array in arrays)


def kept(
    effort: Effort | None = None, *, static: tuple[int, ...] = ()
) -> Callable[[Function], Function]:
    """Like `jax.jit`, for a function of ours with positional arguments. It is kept on disk."""

    def decorate(function: Function) -> Function:
        plain = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def call(*given: Any) -> Any:
            arguments = [_Static(x) if i in static else x for i, x in enumerate(given)]
            if not can_be_kept(arguments):
                return plain(*given)
            arguments.insert(0, _Static(function))
            return program_for(_applied, *arguments, effort=effort)(*arguments)

        return cast(Function, call)

    return decorate


def forget_programs() -> None:
    """Those in memory, as `jax.clear_caches` does for JAX's."""
    with _lock:
        _recent.clear()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


def _applied(*arguments: Any) -> Any:
    function, *rest = (x.value if isinstance(x, _Static) else x for x in arguments)
    return function(*rest)


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    aval = jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type


def _from_disk_or_anew(
    function: Callable[..., Any], structure: Any, types: tuple[Any, ...], effort: Effort | None
) -> Program:
    """With anything of the user's in it, it must be traced. Its pieces may still be on disk."""
    words = described((function, structure, effort)) if cache.folder() else None
    if words is None:
        return _traced(function, structure, types, effort)
    digest = digest_of(words, repr(types))
    if (contents := cache.fetch(digest)) is not None:
        with contextlib.suppress(Exception):  # such as a piece that has been trimmed away
            return pickle.loads(contents).wait()
    program = _traced(function, structure, types, effort)
    with contextlib.suppress(Exception):
        cache.keep(digest, pickle.dumps(program))
    return program


def _traced(
    function: Callable[..., Any], structure: Any, types: tuple[Any, ...], effort: Effort | None
) -> Program:
    jaxpr, output = jax.make_jaxpr(
        lambda *leaves: function(*structure.unflatten(leaves)), return_shape=True
    )(*(jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types))
    unnested = Unnested(jaxpr)
    body = in_pieces(unnested, effort)
    constants = {
        slot: np.asarray(unnested.constants[slot], unnested.types[slot].dtype)
        for slot in read_in(body).intersection(unnested.constants)
    }
    leaves, output_structure = jax.tree.flatten(output)
    output_types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    return Program(unnested.inputs, constants, body, output_structure, output_types)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Looking over the objects that tracing makes would add a fifth to its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
