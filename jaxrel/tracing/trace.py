"""A function as what it computes now.

`jax.jit` knows a function by its identity, so it would miss a limit that was edited in another
notebook cell, and compile a lambda that was only built anew. A `Trace` is known by its operations.
The arrays that the function reads are its leaves, so new values of them need no compilation.
"""

import contextlib
import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.settings import Settings
from jaxrel.tracing import jaxprs
from jaxrel.tracing.afresh import Traced, traced_afresh, traced_once
from jaxrel.tracing.copies import with_own_arrays
from jaxrel.tracing.jaxprs import AnyJaxpr
from jaxrel.tracing.repairs import repaired
from jaxrel.tracing.rules import own_rules, with_rules_at
from jaxrel.tracing.signature import Signature, value_of

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Operations:
    """A jaxpr. There is one such object for all that compute the same, so it compares quickly."""

    jaxpr: Any
    output: Any  # a pytree of shapes

    @functools.cached_property
    def primitives(self) -> set[str]:
        """The names of all that it uses."""
        return {equation.primitive.name for _, equation in jaxprs.equations(self.jaxpr)}

    @functools.cached_property
    def calls_out(self) -> bool:
        """Whether it runs Python or foreign code, other than to report an error."""
        return _calls_out(self.jaxpr)

    @functools.cached_property
    def work(self) -> float:
        """About how many numbers it computes."""
        return jaxprs.work_of(self.jaxpr)

    @functools.cached_property
    def largest_array(self) -> int:
        """The size of the largest that it makes."""
        made = (x.aval for _, equation in jaxprs.equations(self.jaxpr) for x in equation.outvars)
        return max((getattr(aval, "size", 1) for aval in made), default=1)

    @functools.cached_property
    def _without_prints(self) -> "Operations | None":
        kept = [each for each in self.jaxpr.eqns if "debug" not in each.primitive.name]
        if len(kept) == len(self.jaxpr.eqns):
            return None  # and not itself, which would be a cycle
        return Operations(self.jaxpr.replace(eqns=kept), self.output)


def _calls_out(jaxpr: AnyJaxpr) -> bool:
    """A solver's checks are callbacks behind a condition, which sound values do not meet."""
    unconditional = (each for each in jaxpr.eqns if each.primitive.name != "cond")
    return any(
        jaxprs.calls_out(each) or any(map(_calls_out, jaxprs.inner_jaxprs(each)))
        for each in unconditional
    )


_known: weakref.WeakValueDictionary[Hashable, Operations] = weakref.WeakValueDictionary()
_lock = threading.Lock()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trace:
    """Callable like the function that it was made of, on arguments of the same types."""

    constants: tuple[Any, ...]
    operations: Operations = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any, through_jit: bool = True) -> Self:
        """Of a part of the user's model. Arrays in `arguments` may be given by their types.

        Unless it is traced `through_jit`, what it has compiled itself is taken as JAX remembers it.
        """
        settings = Settings.for_model()
        with settings.applied(), np.errstate(over="ignore"):
            traced = (traced_afresh if through_jit else traced_once)(
                *_of_arrays(function, arguments)
            )
            return cls._from(traced, settings.matmul_precision)

    @classmethod
    def of_method(cls, method: Callable[..., Any], *arguments: Any) -> Self:
        """Of a whole run, whose compiled parts take too long to trace on every call."""
        return cls._from(traced_once(*_of_arrays(method, arguments)))

    @classmethod
    def _from(cls, traced: Traced, precision: str | None = None) -> Self:
        rules = own_rules(traced.jaxpr)
        key = Signature(traced.jaxpr), jax.tree.structure(traced.output), rules
        known = _known.get(key)
        # The arrays that a rule reads cannot be copied, so they may have been edited since.
        is_outdated = known is not None and rules and own_rules(known.jaxpr) != rules
        with _lock:
            if is_outdated or (operations := _known.get(key)) is None:
                jaxpr = repaired(with_own_arrays(traced.jaxpr))
                jaxpr = with_rules_at(precision, jaxpr) if precision else jaxpr
                operations = _known[key] = Operations(jaxpr, traced.output)
        return cls(tuple(traced.constants), operations)

    def __call__(self, *arguments: Any) -> Any:
        return self.evaluated_by(jax.core.eval_jaxpr, *arguments)

    def evaluated_by(self, interpreter: Callable[..., list[Any]], *arguments: Any) -> Any:
        """As worked out by a function like `jax.core.eval_jaxpr`."""
        jaxpr = self.operations.jaxpr
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if _is_array(leaf)]
        typed = [
            x if x.dtype == variable.aval.dtype else jnp.asarray(x, variable.aval.dtype)
            for x, variable in zip(arrays, jaxpr.invars[len(self.constants) :], strict=True)
        ]
        outputs = interpreter(jaxpr, (), *self.constants, *typed)
        # A literal comes out as a Python number.
        outputs = [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in outputs]
        return jax.tree.unflatten(jax.tree.structure(self.operations.output), outputs)

    def silenced(self) -> Self:
        """Without the calls of `jax.debug` that the function itself makes."""
        return type(self)(self.constants, self.operations._without_prints or self.operations)

    def as_key(self) -> Hashable:
        """Equal for two traces only if they give the same values."""
        return self.operations, tuple(map(value_of, self.constants))


class Definition:
    """Something with functions in it, as the static part of a pytree that is in the user's hands.

    Two are equal if their `key` is, which says what those functions computed when it was made.
    """

    def __init__(self, content: Any, key: Hashable) -> None:
        self.content = content
        self._key = key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Definition) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[object, ...]:
        return Definition, (self.content, None)  # A trace means nothing in another process.


@contextlib.contextmanager
def explained_as(message: str) -> Iterator[None]:
    """Turn JAX's errors for code that it cannot trace into a TypeError with this message."""
    try:
        yield
    except Exception as error:
        # NumPy reports a failed element assignment as a ValueError of its own.
        if not any(isinstance(each, _TRACING_ERRORS) for each in (error, error.__cause__)):
            raise
        raise TypeError(message) from error


def _is_array(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and hasattr(leaf, "shape") and not isinstance(leaf, type)


def _of_arrays(function: Callable[..., Any], arguments: Any) -> tuple[Callable[..., Any], Any]:
    """`function` as one of the arrays in `arguments` alone, and those arrays."""
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*arrays: Any) -> Any:
        given = iter(arrays)
        return function(*structure.unflatten([next(given) if _is_array(x) else x for x in leaves]))

    return flat, list(filter(_is_array, leaves))
