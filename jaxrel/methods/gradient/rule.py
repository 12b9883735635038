"""The derivative of an estimate, as a rule for JAX. Nothing is differentiated through a run."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.checks import is_traced
from jaxrel.methods.gradient.surface import Surface, log_pf_change
from jaxrel.model.parameters import traced_parts
from jaxrel.model.problem import Problem
from jaxrel.results.status import ReliabilityWarning, Status

Estimator = Callable[[Problem, Any, bool], tuple[Any, Surface | None]]
"""(problem, other arrays, whether a derivative is wanted) -> the result, and then its surface."""


def differentiably(estimator: Estimator, problem: Problem, others: Any) -> Any:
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
            warnings.warn(Status.NO_DERIVATIVE._described, ReliabilityWarning, stacklevel=2)
        change = _derivative(
            lambda own: log_pf_change(rebuild(own), surface), primals[0], tangents[0]
        )
        return result, _tangent_of(result, change, has_estimate & surface.is_smooth)

    estimate.defjvp(rule, symbolic_zeros=True)
    return estimate(parameters, others)


def _derivative(function: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    """Only what is varied is differentiated, so an infinite slope elsewhere does no harm."""
    (values, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    varied = [
        i for i, x in enumerate(changes) if not isinstance(x, jax.custom_derivatives.SymbolicZero)
    ]

    def of_varied(*own: Any) -> Any:
        return function(
            structure.unflatten(
                (dict(enumerate(values)) | dict(zip(varied, own, strict=True))).values()
            )
        )

    return jax.jvp(of_varied, [values[i] for i in varied], [changes[i] for i in varied])[1]


@jax.jit
def _scaled(change: Any, exists: Any) -> tuple[Any, Any]:
    return change * jnp.where(exists, 1, jnp.nan).astype(change.dtype), change * jnp.nan


def _tangent_of(result: Any, change: Any, exists: Any) -> Any:
    """Only log pf has a derivative. That of any other number is NaN, and never a silent zero."""
    known, unknown = _scaled(change, exists)

    def tangent(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.broadcast_to(unknown, leaf.shape).astype(leaf.dtype)

    return dataclasses.replace(jax.tree.map(tangent, result), log_pf=known)
