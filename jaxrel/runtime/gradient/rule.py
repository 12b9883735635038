"""The derivative of an estimate, as a rule for JAX. Nothing is differentiated through a run."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.checks import is_traced
from jaxrel.model.parameters import of_some_leaves, traced_parts
from jaxrel.model.problem import TracedProblem
from jaxrel.results.status import ReliabilityWarning, Status, described
from jaxrel.runtime.gradient.surface import Surface, log_pf_change

Estimator = Callable[[TracedProblem, Any, bool], tuple[Any, Surface | None]]
"""(problem, other arrays, whether a derivative is wanted) -> the result, and then its surface."""


def differentiably(estimator: Estimator, problem: TracedProblem, others: Any) -> Any:
    """The estimator's result. JAX traces the rule only when it takes a derivative."""
    parameters, rebuild = traced_parts(problem)
    if not jax.tree.leaves(parameters):
        return estimator(problem, others, False)[0]

    @jax.custom_jvp
    def estimate(parameters: Any, others: Any) -> Any:
        return estimator(rebuild(parameters), others, False)[0]

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        result, surface = estimator(rebuild(primals[0]), primals[1], True)
        assert surface is not None
        has_estimate = ~jnp.isnan(result.log_pf)
        if not is_traced(surface) and has_estimate and not surface.is_smooth:
            warnings.warn(described(Status.NO_DERIVATIVE), ReliabilityWarning, stacklevel=2)
        change, size = _derivative(
            lambda own: log_pf_change(rebuild(own), surface), primals[0], tangents[0]
        )
        return result, _tangent_of(
            result, *_known_or_not(change, size, has_estimate & surface.is_smooth)
        )

    estimate.defjvp(rule, symbolic_zeros=True)
    return estimate(parameters, others)


def _derivative(function: Callable[[Any], Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The function's change, and the sum of its arguments' changes.

    Only what is varied is differentiated, so an infinite slope elsewhere does no harm.
    """
    leaves = enumerate(jax.tree.leaves(tangents))
    changes = {i: x for i, x in leaves if not isinstance(x, jax.custom_derivatives.SymbolicZero)}
    values, of_varied = of_some_leaves(function, primals, changes)
    size = sum(jnp.sum(change, dtype=float) for change in changes.values())
    return jax.jvp(of_varied, (values,), (changes,))[1], size


@jax.jit
def _known_or_not(change: Any, size: Any, exists: Any) -> tuple[Any, Any]:
    # A NaN must not pass through g on its way back, where a flat g would turn it into 0.
    return change + size * jnp.where(exists, 0, jnp.nan).astype(change.dtype), size * jnp.nan


def _tangent_of(result: Any, known: Any, unknown: Any) -> Any:
    """Only log pf has a derivative. That of any other number is NaN, and never a silent zero."""

    def tangent(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.broadcast_to(unknown, leaf.shape).astype(leaf.dtype)

    return dataclasses.replace(jax.tree.map(tangent, result), log_pf=known)
