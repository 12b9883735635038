"""The call that a result came from, for its file and its report.

It is no leaf of the result, so JAX never sees it, and a result that has been through `jit`,
`vmap` or `tree.map` has lost it.
"""

import functools
import importlib.metadata
import sys
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrel import checks

Made = TypeVar("Made")
_MOST_LISTED = 12


class Origin:
    """A method's name, its options as plain values, and its key."""

    def __init__(self, method: str, options: dict[str, Any], key: Any) -> None:
        self._method = method
        self._options = {name: _in_words(value) for name, value in options.items()}
        self._key = key

    @functools.cached_property
    def entries(self) -> dict[str, Any]:
        """Ready for JSON. `seed` is n if the key was `jax.random.key(n)`."""
        words = None if self._key is None else np.asarray(jax.random.key_data(self._key)).tolist()
        seed = words[1] if words and len(words) == 2 and words[0] == 0 else None
        run = {"method": self._method, "options": self._options, "seed": seed, "key": words}
        return run | {"versions": versions()}


def versions() -> dict[str, str]:
    """Of what the numbers depend on."""
    return {
        "jaxrel": sys.modules["jaxrel"].__version__,
        "jax": jax.__version__,
        "jaxlib": importlib.metadata.version("jaxlib"),
        "numpy": np.__version__,
        "python": sys.version.split()[0],
        "device": jax.default_backend(),
    }


def with_origin(result: Made, origin: Origin | dict[str, Any] | None) -> Made:
    """The same object, which now remembers that. A dict is `Origin.entries`."""
    if origin is not None and not checks.is_traced(result):
        vars(result)["_origin"] = origin
    return result


def origin_of(result: object) -> dict[str, Any] | None:
    """`Origin.entries`, if it has any."""
    origin = vars(result).get("_origin")
    return origin.entries if isinstance(origin, Origin) else origin


def _in_words(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, np.ndarray | range) and np.ndim(value) == 1:
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple) and all(isinstance(x, int | float | str) for x in value):
        shown = value if len(value) <= _MOST_LISTED else [*value[:2], "...", value[-1]]
        return f"[{', '.join(map(str, shown))}]"
    return getattr(value, "__name__", None) or type(value).__name__
