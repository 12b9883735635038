"""A place where a program stops, and asks Python for values."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive

Answer = Callable[..., list[Any]]
"""(request, *arrays) -> arrays of the types that were announced"""

callout_p = Primitive("jaxrel_callout")
callout_p.multiple_results = True
callout_p.def_abstract_eval(lambda *_, request, types: types)


def callout(request: Hashable, result_types: Any, *arrays: Array) -> Any:
    """The answer to `request`, which is a pytree like `result_types`.

    Only a `Program` can run this. It is left out if nothing uses the answer.
    """
    leaves, structure = jax.tree.flatten(result_types)
    types = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)
    return jax.tree.unflatten(structure, callout_p.bind(*arrays, request=request, types=types))
