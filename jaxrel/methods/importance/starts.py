"""Earlier results as the start of importance sampling."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.inputs.collection import Inputs
from jaxrel.methods.importance.searches import SearchRuns, is_common
from jaxrel.methods.importance.state import Start
from jaxrel.model.layout import Layout
from jaxrel.model.on_demand import EDGE
from jaxrel.model.precision import is_float64
from jaxrel.model.problem import Problem, inputs_of
from jaxrel.results.form import FormResult
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.result import Result, nan_ledger_of
from jaxrel_kernels.noise import standard_normal
from jaxrel_kernels.selection import resampled

_POINTS_AROUND = 400  # in opposite pairs, so that each cloud is centred on its design point


def start_from(problem: Problem, start: Result | Sequence[Result]) -> Start:
    """Check the `start` option."""
    results: list[Any] = list(start) if isinstance(start, list | tuple) else [start]
    for result in results or [None]:
        is_usable = (
            isinstance(result, FormResult) or getattr(result, "failure_samples", None) is not None
        )
        if not (isinstance(result, Result) and is_usable and result.log_pf.ndim == 0):
            raise TypeError(
                "start must be one result of form or sorm, one with failure_samples, or a list of "
                f"such results; got {type(result).__name__}."
            )
        if Layout.like(_points_of(result), n_leading=1) != Layout.of(inputs_of(problem)):
            raise ValueError("start must come from a problem with the same random inputs.")
    # The points of a run that needed float64 may not fit in float32.
    has_float64 = any(result.log_pf.dtype == "float64" for result in results)
    is_wide = has_float64 and not checks.in_trace(inputs_of(problem))
    with jax.enable_x64(is_wide or is_float64()):
        found = _start(*jax.lax.stop_gradient((inputs_of(problem), results)))
    if checks.is_traced(found):
        return found
    found = jax.device_get(found)
    if np.isnan(found.weights).any():
        raise ValueError("start holds no failure and no design point. Leave it out.")
    return found


def _points_of(result: Any) -> Any:
    return result.design_points if isinstance(result, FormResult) else result.failure_samples


@jax.jit
def _start(inputs: Inputs, results: list[Any]) -> Start:
    parts = [
        _around(result)
        if isinstance(result, FormResult)
        else jax.vmap(inputs.to_normal)(result.failure_samples)
        for result in results
    ]
    parts = [jnp.nan_to_num(part, nan=jnp.nan, posinf=EDGE, neginf=-EDGE) for part in parts]
    return _from_parts(parts, not any(isinstance(x, FormResult) for x in results), False)


def start_after(subset: SearchRuns, *others: SearchRuns) -> Start:
    """From the failures that these searches found."""
    parts = [jnp.where(each.has_failures, each.failures, jnp.nan) for each in (subset, *others)]
    start = _from_parts(parts, True, is_common(subset))
    return start._replace(plain=nan_ledger_of(subset.first).away)


def _from_parts(parts: list[Array], are_failures: bool, is_common: Array | bool) -> Start:
    """Each part counts the same, unless it is NaN."""
    weights = jnp.concatenate([(~jnp.isnan(x).any(axis=1)).astype(float) / len(x) for x in parts])
    anchors = jnp.nan_to_num(jnp.concatenate(parts))
    unlimited = jnp.full((), jnp.inf)
    return Start(
        anchors=anchors,
        weights=weights / weights.sum(),
        are_failures=jnp.bool_(are_failures),
        is_common=jnp.bool_(is_common),
        max_calls=unlimited,
        patience=unlimited,
        slowest=unlimited,
        plain=NanLedger.empty().away,
    )


def _around(result: FormResult) -> Array:
    """Standard normal clouds on the design points, or on the origin if that fails."""
    is_found = ~jnp.isnan(result.betas)
    shares = jnp.where(is_found, jnp.nan_to_num(result.shares) + 1 / len(is_found), 0)
    centres = result.normal_points * (result.betas > 0).astype(float)[:, None]
    centres = centres[resampled(shares, _POINTS_AROUND // 2, 0.5)]
    noise = standard_normal(jnp.zeros(2, jnp.uint32), centres.shape, centres.dtype)
    return jnp.concatenate([centres + noise, centres - noise])
