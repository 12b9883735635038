"""What the runtime adds to any method's result: its counts, and the statuses that all share."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.results.method_result import MethodResult
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.result import Result, nan_ledger_of
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime.calls import Calls
from jaxrel.runtime.method import ResultT
from jaxrel.runtime.model import Model, calls_so_far, uncounted


def completed(model: Model, result: ResultT) -> ResultT:
    """A method's result, as the user gets it."""
    if not isinstance(result, Result):
        raise TypeError(
            "A method's result must be a rel.protocol.MethodResult, or another of jaxrel's "
            f"results; got {type(result).__name__}."
        )
    calls = calls_so_far(model)
    ledger = nan_ledger_of(result)
    if isinstance(result, MethodResult):
        result = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), result)
        has_own = ledger.total[1] > 0
        ledger = jax.tree.map(partial(jnp.where, has_own), ledger, _ledger_from(result, calls))
        result = dataclasses.replace(
            result, log_pf=jnp.where(result.log_pf > -jnp.inf, result.log_pf, jnp.nan)
        )
    ledger = ledger.under(model.on_nan)

    is_valid = uncounted(model).has_valid_parameters()
    log_pf = jnp.where(is_valid, result.log_pf, jnp.nan)
    has_estimate = ~jnp.isnan(log_pf)
    cov = jnp.where(has_estimate, result.cov, jnp.inf)
    of_failures = {
        name: jax.tree.map(lambda x: jnp.where(has_estimate, x, jnp.nan), getattr(result, name))
        for name in ("component_shares", "failure_samples")
        if hasattr(result, name)
    }
    return dataclasses.replace(
        result,
        log_pf=log_pf,
        cov=cov,
        status=shared_status(result.status, log_pf, cov, ledger, is_valid),
        _calls=calls.total,
        _nans=calls.nans,
        _nan_ledger=ledger,
        **of_failures,
    )


def shared_status(
    own: Any, log_pf: Any, cov: Any, ledger: NanLedger, is_valid: Array | bool = True
) -> Array:
    """A method's `own` status, unless a cause that any method may meet comes before it."""
    of_nans = ledger.status(log_pf, cov)
    return first_that_applies(
        (~jnp.bool_(is_valid), Status.INVALID_PARAMETER),
        (of_nans != Status.OK.value, of_nans),
        (own != Status.OK.value, own),
        (jnp.isnan(log_pf), Status.NO_FAILURE),
    )


def _ledger_from(result: MethodResult, calls: Calls) -> NanLedger:
    n_nan = calls.nans.as_float()
    log_probability = jnp.where(n_nan > 0, result.log_nan_probability, -jnp.inf)
    return NanLedger.near_failure(log_probability, n_nan, calls.total.as_float())
