"""pf given what has been observed."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.methods.subset_simulation import subset_simulation
from jaxrel.methods.updating.levels import Updating
from jaxrel.model.arguments import called_at
from jaxrel.model.black_box import BlackBox
from jaxrel.model.precision import is_float64
from jaxrel.model.problem import Problem, checked_problem, limit_state_of, traced, with_likelihood
from jaxrel.results.origin import Origin, with_origin
from jaxrel.results.result import counts_of, warn_unless_ok, with_precision_kept
from jaxrel.results.status import ReliabilityWarning
from jaxrel.results.updated import UpdateResult
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.run import run
from jaxrel.settings import float64

_DEFAULT_SAMPLES = 10_000
_LEVELS_IN_BUDGET = 16  # for pf before and after, each down to about 1e-7
_FEWEST_CHAINS = 5


def update(
    key: Array,
    problem: Problem,
    log_likelihood: Callable[..., Any],
    *,
    n_samples: int | None = None,
    p0: float = 0.1,
    max_levels: int = 100,
    max_calls: int | None = None,
    progress: bool | None = None,
) -> UpdateResult:
    """Estimate pf given observations, such as measurements, an inspection or a proof load.

    This is Bayesian updating with subset simulation, after Straub and Papaioannou, "Bayesian
    updating with structural reliability methods", in the adaptive form of Betz, Papaioannou, Beck
    and Straub. It needs no bound on the likelihood.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, whose inputs are the prior distributions.
        log_likelihood: A function or `BlackBox` that returns the log of the probability or density
            of the observations. It takes the inputs as g does, with any responses of the problem's
            model. For an exact fact, such as a survived proof load, a function in JAX may return
            True or False.
        n_samples: The samples in each level. By default it is 10,000, or a 16th of `max_calls` if
            that is less.
        p0: The probability of each level within the one before.
        max_levels: Give up after this many levels, toward the posterior and toward failure
            together.
        max_calls: The most calls of g. Half are for pf before the observations, and half for pf
            after.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> inputs = {"R": rel.Normal(8.0, 1.2), "S": rel.Normal(3.0, 0.5)}
        >>> problem = rel.Problem(lambda R, S: R - S, inputs)
        >>> result = rel.update(jax.random.key(0), problem, lambda x: x["R"] > 5.0)
        >>> print(f"{result.prior.beta:.0f} {result.beta:.0f}")
        4 5
    """
    key = checks.random_key(key)
    problem = checked_problem(problem)
    if not callable(log_likelihood):
        raise TypeError(f"log_likelihood must be a function; got {log_likelihood!r}.")
    if max_calls is not None:
        max_calls = checks.whole_number("max_calls", max_calls, 1)
    if n_samples is None:
        affordable = _DEFAULT_SAMPLES if max_calls is None else max_calls // _LEVELS_IN_BUDGET
        n_samples = min(_DEFAULT_SAMPLES, affordable)
    chain_length = max(round(1 / checks.fraction("p0", p0)), 2)
    name = "n_samples" if max_calls is None else "n_samples, by default a 16th of max_calls,"
    n_chains = checks.whole_number(name, n_samples, _FEWEST_CHAINS * chain_length) // chain_length
    n_samples = n_chains * chain_length
    if max_calls is not None and max_calls < 4 * n_samples:
        raise ValueError(f"max_calls={max_calls} must be at least 4 times n_samples.")
    what = f"n_samples={n_samples:,} in {problem.dimension:,} dimensions"
    require_memory(48 * n_samples * problem.dimension, what, "Lower n_samples.")
    is_box = isinstance(log_likelihood, BlackBox)
    both = with_likelihood(problem, log_likelihood if is_box else partial(_as_log, log_likelihood))
    limit_state = limit_state_of(problem)
    method = Updating(
        limit_state=limit_state.outline,
        has_black_box=bool(limit_state.black_boxes),
        likelihood_source=len(limit_state_of(both).sources) - 1,
        n_chains=n_chains,
        chain_length=chain_length,
        max_levels=checks.whole_number("max_levels", max_levels, 2),
        max_calls=float((max_calls or math.inf) / 2),
    )
    with contextlib.suppress(OverflowError):
        traced(both)  # A fault of the likelihood must show before g is called.

    prior_key, own_key = jax.random.split(key)
    sizes = {"n_samples": n_samples, "p0": p0, "max_calls": max_calls and max_calls // 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # Only the answer's status warns.
        prior = subset_simulation(prior_key, problem, progress=progress, **sizes)  # type: ignore[arg-type]
        is_widened = prior.log_pf.dtype == np.float64 and not is_float64()
        must_widen = is_widened and not limit_state.black_boxes
        with float64(is_large=True) if must_widen else contextlib.nullcontext():
            found = run(own_key, method, both, progress=progress)
    calls, nans = (a.joined(b) for a, b in zip(counts_of(found), counts_of(prior), strict=True))
    prior = dataclasses.replace(prior)  # without its own call, whose key the user never saw
    result = dataclasses.replace(found, prior=prior, _calls=calls, _nans=nans)
    result = with_precision_kept(result) if is_widened else result
    warn_unless_ok(result, stacklevel=2)
    options = sizes | {"log_likelihood": log_likelihood, "max_calls": max_calls}
    return with_origin(result, Origin("update", options, key))


def _as_log(log_likelihood: Callable[..., Any], x: Any) -> Any:
    value = called_at("log_likelihood", log_likelihood, x)
    xp: Any = jnp if checks.is_traced(value) else np
    if isinstance(value, dict | list | tuple | None) or xp.size(value) != 1:
        raise TypeError(
            "log_likelihood must return one number. For independent observations, add their logs."
        )
    return xp.where(value, 0.0, -np.inf) if xp.result_type(value) == np.bool_ else value
