"""An input whose law depends on the values of earlier inputs."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.inputs.distribution import Distribution, has_legal_parameters
from jaxrel.inputs.from_scipy import as_distribution
from jaxrel.inputs.parameters import as_float
from jaxrel.inputs.vectors import RandomVector, UsersMap
from jaxrel.tracing.trace import Trace, explained_as

_UNTRACEABLE = (
    "The function of a Conditional cannot be compiled: it passes an input to SciPy, NumPy or math, "
    "or branches on one with if. Use jax.numpy, jnp.where and jaxrel's own distributions."
)


class Conditional:
    """An input whose distribution depends on the values of earlier inputs.

    Args:
        law: A function that returns a distribution. Its parameters are named after inputs or
            constants that are written before this one. It is compiled, so it must use `jax.numpy`.

    Examples:
        >>> import jaxrel as rel
        >>> sea = {
        ...     "Hs": rel.Weibull(concentration=1.5, scale=2.8),
        ...     "Tp": rel.Conditional(lambda Hs: rel.LogNormal(median=4 * Hs**0.5, cov=0.1)),
        ... }
        >>> x = rel.Problem(lambda Hs, Tp: 30 - Hs * Tp, sea).from_normal([0.0, 0.0])
        >>> print(f"{x['Hs']:.2f} {x['Tp']:.2f}")
        2.19 5.92
    """

    def __init__(self, law: Callable[..., Any]) -> None:
        if not callable(law):
            raise TypeError(
                f"Conditional takes a function that returns a distribution; got {law!r}."
            )
        self._law = law

    @property
    def law(self) -> Callable[..., Any]:
        """The function that returns the distribution."""
        return self._law

    def __repr__(self) -> str:
        return f"Conditional(on {', '.join(inspect.signature(self._law).parameters)})"


class Child(RandomVector):
    """A `Conditional` among a problem's inputs. Its maps need the values of its parents."""

    parents: tuple[str, ...]

    def law_given(self, values: Mapping[str, Any]) -> Distribution:
        """`values` holds at least the parents'."""
        raise NotImplementedError

    @property
    def outline(self) -> Distribution:
        """Its law, with types in the place of the parameters."""
        raise NotImplementedError

    @property
    def dimension(self) -> int:
        return math.prod(self.outline.shape)

    def value_given(self, values: Mapping[str, Any], u: Array) -> Array:
        """NaN where the law's parameters are illegal, so that it does not pass unseen."""
        law = self.law_given(values)
        return jnp.where(has_legal_parameters(law), law.from_normal(u.reshape(law.shape)), jnp.nan)

    def from_normal(self, u: ArrayLike) -> Any:
        raise TypeError("A conditional input needs its parents. Use the problem's from_normal.")

    def to_normal(self, x: Any) -> Array:
        raise TypeError("A conditional input needs its parents. Use the problem's to_normal.")


@jax.tree_util.register_pytree_node_class
class BoundConditional(Child, UsersMap):
    """With the types of its parents, whose function has not been traced for this call."""

    def __init__(
        self, name: str, given: Conditional, earlier: Mapping[str, Callable[[], Any]]
    ) -> None:
        """`earlier` has, for each input before this one, a function that gives its types."""
        parameters = inspect.signature(given.law).parameters.values()
        for each in parameters:
            if each.name not in earlier and each.default is each.empty:
                raise ValueError(
                    f"inputs[{name!r}] is conditional on {each.name!r}, which is not among the "
                    f"inputs written before it: {', '.join(earlier) or 'there are none'}."
                )
        self.given = given
        self.parents = tuple(each.name for each in parameters if each.name in earlier)
        self._name = name
        self._types = [earlier[parent]() for parent in self.parents]
        self._outline = self._traced().outline

    @property
    def outline(self) -> Distribution:
        return self._outline

    def law_given(self, values: Mapping[str, Any]) -> Distribution:
        return self._traced().law_given(values)

    def _traced(self) -> TracedConditional:
        def law(values: list[Any]) -> Distribution:
            returned = self.given.law(**dict(zip(self.parents, values, strict=True)))
            law = as_distribution(f"What the function of inputs[{self._name!r}] returns", returned)
            return jax.tree.map(as_float, law)

        with explained_as(_UNTRACEABLE):
            types = jax.tree.map(_as_now, self._types)
            return TracedConditional(Trace.of(law, types), self.parents)

    def _key(self) -> Any:
        return self._traced().law.as_key(), self.parents

    def __repr__(self) -> str:
        return repr(self.given)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedConditional(Child):
    """As it stood at one call. What its function reads are leaves."""

    law: Trace
    parents: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def outline(self) -> Distribution:
        return self.law.operations.output

    def law_given(self, values: Mapping[str, Any]) -> Distribution:
        return self.law([values[parent] for parent in self.parents])


def _as_now(leaf: Any) -> Any:
    """The type of a float follows the precision, whichever that was when the problem was built."""
    is_float = isinstance(leaf, jax.ShapeDtypeStruct) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return jax.ShapeDtypeStruct(leaf.shape, jnp.result_type(float)) if is_float else leaf
