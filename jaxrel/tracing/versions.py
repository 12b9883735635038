"""A check of any JAX that we have not tested.

Tracing afresh relies on how JAX works inside, and a stale model would give a wrong pf in silence.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.tracing.trace import Trace

TESTED_VERSIONS = ("0.10.2", "0.11.1", "0.12.2")


@functools.cache
def require_edits_to_show() -> None:
    """Raise RuntimeError if this JAX would hide an edit. It passes once in a process."""
    if jax.__version__ in TESTED_VERSIONS:
        return
    # JAX may keep a view of an array that has its own type, and a copy of any other.
    cases = [
        (dtype, is_jitted) for dtype in (np.float32, np.float64) for is_jitted in (False, True)
    ]
    with jax.core.eval_context(), jax.numpy_dtype_promotion("standard"):
        are_seen = all(_are_edits_seen(*case) for case in cases)
    if not are_seen:
        raise RuntimeError(
            f"On JAX {jax.__version__}, jaxrel would not notice an edit to a model, and could give "
            "the old model's result. Upgrade jaxrel, or install a version of JAX that it is tested "
            f"with: {', '.join(TESTED_VERSIONS)}."
        )


def _are_edits_seen(dtype: type, is_jitted: bool) -> bool:
    """Whether edits to an array and to a number reach their own model, and no other."""
    point = np.ones(2, np.float32)

    def model(own: dict[str, Any]) -> Callable[[Any], Any]:
        def g(u: Any) -> Any:
            return own["limit"] - jnp.dot(own["weights"], u)

        g.__code__ = g.__code__.replace(co_filename="model")  # Ours are never traced afresh.
        return jax.jit(g) if is_jitted else g

    edited: dict[str, Any] = {"limit": 9.0, "weights": np.ones(2, dtype)}
    g = model(edited)
    traces = [Trace.of(g, point)]
    edited["weights"] *= 2
    traces += [
        Trace.of(g, point),
        Trace.of(model({"limit": 9.0, "weights": np.ones(2, dtype)}), point),
    ]
    edited["limit"] = 5.0
    traces.append(Trace.of(g, point))
    return [float(trace(point)) for trace in traces] == [7, 5, 7, 1]
