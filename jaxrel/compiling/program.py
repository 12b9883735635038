"""A function of pytrees as compiled pieces, found again without being traced if that is safe."""

import collections
import contextlib
import dataclasses
import functools
import gc
import inspect
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self, TypeVar, cast

import jax
import numpy as np

from jaxrel import checks
from jaxrel.compiling import cache, notice
from jaxrel.compiling.callout import Answer
from jaxrel.compiling.description import LEFT_OUT, described
from jaxrel.compiling.environment import digest_of, settings
from jaxrel.compiling.executable import Effort, Executable
from jaxrel.compiling.pieces import in_pieces, read_in
from jaxrel.compiling.steps import Block, Callout, Interpreted, Piece, Slots, steps_in
from jaxrel.compiling.unnesting import Unnested
from jaxrel_kernels.batching import default_device

Made = TypeVar("Made")

_MOST_IN_MEMORY = 256

_recent: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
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
            if isinstance(step, Piece | Interpreted):
                _ = [executable.call for executable in step.executables]
        return self

    def __call__(self, *arguments: Any, answer: Answer | None = None) -> Any:
        found = self.on_leaves(jax.tree.leaves(arguments), answer)
        on_host = [x for x in found if not isinstance(x, jax.Array)]
        placed = iter(jax.device_put(on_host) if on_host else ())
        return self.structure.unflatten(
            x if isinstance(x, jax.Array) else next(placed) for x in found
        )

    def on_leaves(self, leaves: list[Any], answer: Answer | None = None) -> list[Any]:
        """The same without the cost of pytrees. What no piece has made may be a NumPy array."""
        values = self.constants | dict(zip(self.inputs, leaves, strict=True))
        return self.body.evaluated(values, cast(Answer, answer))


def program_for(
    function: Callable[..., Any], *arguments: Any, effort: Effort | None = None
) -> Program:
    """For arguments like these, whose arrays may be given by their types.

    `function` must be jaxrel's own, and read nothing but its arguments. This returns while the
    pieces are still compiling.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type_of, leaves))
    parts = function, structure, types, effort
    return _remembered(parts, functools.partial(_from_disk_or_anew, *parts))


def can_be_kept(arguments: Any) -> bool:
    """Whether a `Program` can stand in for `jax.jit` on these, here and now."""
    is_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if is_disabled or checks.in_trace(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return False
    here = {default_device()}
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    # JAX moves an array that nobody has placed to where it is needed.
    return all(not array.committed or array.sharding.device_set == here for array in arrays)


def kept(
    effort: Effort | None = None, *, static: tuple[str, ...] = ()
) -> Callable[[Callable[..., Made]], Callable[..., Made]]:
    """Like `jax.jit` with these `static_argnames`, for a function of ours. It is kept on disk.

    Without an `effort`, it is run in NumPy if it has little work.
    """

    def decorate(function: Callable[..., Made]) -> Callable[..., Made]:
        plain = jax.jit(function, static_argnames=static)
        names = list(inspect.signature(function).parameters)
        # By name, since a decorator such as `jax.grad` makes a function that cannot be described.
        known = _Known(f"{function.__module__}.{function.__qualname__}", function)

        @functools.wraps(function)
        def call(*given: Any, **by_name: Any) -> Any:
            named = dict(zip(names, given, strict=False)) | by_name
            fixed = _Static(tuple((name, named.pop(name)) for name in static if name in named))
            if not can_be_kept(named):
                return plain(*given, **by_name)
            return program_for(_applied, known, fixed, named, effort=effort)(named)

        return call

    return decorate


def output_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.eval_shape` for a function of ours, which is not traced if the answer is on disk."""
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type_of, leaves))

    def traced() -> Any:
        return jax.eval_shape(function, *structure.unflatten(_structs(types)))

    found = functools.partial(_through_disk, (output_of, function, structure), types, traced)
    return _remembered((function, structure, types), found)


def whole_program_for(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    donated: tuple[int, ...],
    effort: Effort,
) -> Callable[..., Any]:
    """As one piece, which may overwrite the `donated` arguments. It is traced once a process."""
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type_of, leaves))
    owners = (
        number for number, own in enumerate(structure.children()) for _ in range(own.num_leaves)
    )
    positions = tuple(position for position, owner in enumerate(owners) if owner in donated)

    def made() -> Callable[..., Any]:
        outputs: list[Any] = []

        def flat(*leaves: Any) -> list[Any]:
            found, output = jax.tree.flatten(function(*structure.unflatten(leaves)))
            outputs.append(output)
            return found

        executable = Executable.of(flat, _structs(types), effort, positions)
        return lambda *given: outputs[0].unflatten(executable.call(*jax.tree.leaves(given)))

    return _remembered((function, structure, types, effort, positions), made)


def forget_programs() -> None:
    """Those in memory, as `jax.clear_caches` does for JAX's."""
    with _lock:
        _recent.clear()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Known:
    name: str
    function: Callable[..., Any] = dataclasses.field(metadata=LEFT_OUT)


def _applied(known: _Known, fixed: _Static, named: dict[str, Any]) -> Any:
    arguments = inspect.signature(known.function).bind(**dict(fixed.value), **named)
    return known.function(*arguments.args, **arguments.kwargs)


def _remembered(parts: tuple[Hashable, ...], make: Callable[[], Made]) -> Made:
    key = *parts, settings()
    with _lock:
        if key in _recent:
            _recent.move_to_end(key)
            return _recent[key]
    with notice.compiling(), _without_collection():
        made = make()
    with _lock:
        _recent[key] = made
        if len(_recent) > _MOST_IN_MEMORY:
            _recent.popitem(last=False)
    return made


def _structs(types: tuple[Any, ...]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    aval = jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type


def _from_disk_or_anew(
    function: Callable[..., Any], structure: Any, types: tuple[Any, ...], effort: Effort | None
) -> Program:
    """With anything of the user's in it, it must be traced. Its pieces may still be on disk."""
    traced = functools.partial(_traced, function, structure, types, effort)
    return _through_disk((function, structure, effort), types, traced, ready=Program.wait)


def _through_disk(
    subject: Any,
    types: tuple[Any, ...],
    make: Callable[[], Made],
    ready: Callable[[Made], Made] = lambda loaded: loaded,
) -> Made:
    """What `make` returns, from the folder if `subject` can be described and is there."""
    words = described(subject) if cache.folder() else None
    if words is None:
        return make()
    digest = digest_of(words, repr(types))
    if (contents := cache.fetch(digest)) is not None:
        with contextlib.suppress(Exception):  # such as a piece that has been trimmed away
            return ready(pickle.loads(contents))
    made = make()
    with contextlib.suppress(Exception):
        cache.keep(digest, pickle.dumps(made))
    return made


def _traced(
    function: Callable[..., Any], structure: Any, types: tuple[Any, ...], effort: Effort | None
) -> Program:
    jaxpr, output = jax.make_jaxpr(
        lambda *leaves: function(*structure.unflatten(leaves)), return_shape=True
    )(*_structs(types))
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
