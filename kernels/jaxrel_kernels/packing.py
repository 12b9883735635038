"""Many small arrays as a few. Each array that leaves compiled code costs about 20 µs."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_SMALL = 32
_MANY = 40


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree whose small leaves, if it has many, lie end to end in one vector for each type."""

    vectors: dict[str, Array]
    others: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    places: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Array]] = {}
        others: list[Array] = []
        places: list[Any] = []
        for leaf in leaves:
            if len(leaves) < _MANY or leaf.size > _SMALL:
                others.append(leaf)
                places.append(None)
            else:
                own = parts.setdefault(leaf.dtype.name, [])
                places.append((leaf.dtype.name, sum(map(len, own)), leaf.shape))
                own.append(leaf.ravel())
        vectors = {kind: jnp.concatenate(own) for kind, own in parts.items()}
        return cls(vectors, others, structure, tuple(places))

    def unpacked(self) -> Any:
        others = iter(self.others)

        def leaf(kind: str, start: int, shape: tuple[int, ...]) -> Array:
            return self.vectors[kind][start : start + math.prod(shape)].reshape(shape)

        return self.structure.unflatten(leaf(*x) if x else next(others) for x in self.places)
