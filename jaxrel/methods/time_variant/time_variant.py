"""Reliability over time as one call."""

from __future__ import annotations

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import checks
from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.dependence import Dependence
from jaxrel.inputs.distribution import Distribution
from jaxrel.methods.form.systems.cut_sets import cut_sets_of
from jaxrel.methods.time_variant.sampling import BATCH, N_BLOCKS
from jaxrel.methods.time_variant.steps import TimeVariant
from jaxrel.model.problem import Problem, checked_problem, inputs_of, limit_state_of, with_inputs
from jaxrel.results.origin import with_origin
from jaxrel.results.result import normal_failures_of, with_coordinates, with_precision_kept
from jaxrel.results.time_variant import TimeVariantResult
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.registry import current_call, register
from jaxrel.runtime.run import run

_MOST_CUT_SETS = 64  # With more, the search follows the system's own value.


@register
def time_variant(
    key: Array,
    problem: Problem,
    *,
    times: ArrayLike,
    renewed: Collection[str] = (),
    variable: str = "t",
    target_cov: float = 0.05,
    max_calls: int | None = None,
    progress: bool | None = None,
) -> TimeVariantResult:
    """Estimate pf over a service life, for any g of the inputs and the time.

    It gives pf at each time, up to each time, and given survival until then. One search follows the
    design points through time, and importance sampling about them gives pf at all times together.
    Failures are then followed back in time, to see how many are the first.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: A `Problem` whose inputs are a dict. g reads the time as the constant `t`, whose
            value is replaced. A load that is a random process is a `RandomField` over the times.
        times: At least two times, in rising order. Failure between them is not seen.
        renewed: The names of the inputs that are drawn anew at each time, such as a yearly maximum.
            The others keep their values.
        variable: The name of the time, if that is not `t`.
        target_cov: The coefficient of variation to reach for pf at each time.
        max_calls: The most calls of g. A call is g at one point and one time.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> inputs = {"R": rel.Normal(8.0, 0.5), "S": rel.Gumbel(mean=3.0, std=0.4), "t": 0.0}
        >>> problem = rel.Problem(lambda R, S, t: R * (1 - 0.005 * t) - S, inputs)
        >>> life = rel.time_variant(jax.random.key(0), problem, times=range(1, 51), renewed=["S"])
        >>> print(f"{life.beta:.1f}")
        3.2
    """
    problem = checked_problem(problem)
    times = _checked_times(times)
    inputs = _with_time(inputs_of(problem), variable)
    index, _, column = inputs.scalar_places()[variable]
    what = f"{len(times):,} times in {problem.dimension:,} dimensions"
    n_points = N_BLOCKS * BATCH * len(times) + 16 * problem.dimension
    require_memory(64 * n_points * (problem.dimension + 1), what, "Use fewer times.")
    if max_calls is not None:
        max_calls = checks.whole_number("max_calls", max_calls, 4 * BATCH * len(times))
    method = TimeVariant(
        times=times,
        column=column,
        renewed=_renewed_coordinates(inputs, renewed),
        members=_members_of(problem),
        target_cov=checks.fraction("target_cov", target_cov),
        max_calls=float(max_calls or math.inf),
    )
    timed = with_inputs(problem, inputs.with_identity_at(index))
    result = run(key, method, timed, progress=progress)

    # The time was an input only for the run's sake.
    physical = OrderedDict(x for x in result.failure_samples.items() if x[0] != variable)
    normal = normal_failures_of(result)[:, np.arange(timed.dimension) != column]
    result = dataclasses.replace(result, failure_samples=physical)
    with jax.enable_x64(result.log_pf.dtype == np.float64):
        result = with_coordinates(result, inputs, normal)
    return with_origin(
        result if checks.is_traced(result) else with_precision_kept(result), current_call()
    )


def _checked_times(times: ArrayLike) -> Array | np.ndarray:
    rule = "times must be at least two finite numbers, in rising order"
    try:
        given = (
            jnp.asarray(times, float) if checks.is_traced(times) else np.asarray(times, np.float64)
        )
    except (TypeError, ValueError):
        raise TypeError(f"{rule}; got {times!r}.") from None
    is_legal = given.ndim == 1 and len(given) > 1
    if is_legal and not checks.is_traced(given):
        is_legal = bool(np.isfinite(given).all() and np.all(np.diff(given) > 0))
    if not is_legal:
        raise ValueError(f"{rule}; got {times!r}.")
    return given


def _with_time(inputs: Inputs, variable: str) -> Inputs:
    """A g that takes the whole dict need not have been given a time."""
    if inputs.names is None:
        raise TypeError(f"time_variant needs a dict of inputs, in which g finds {variable!r}.")
    if not isinstance(variable, str):
        raise TypeError(f"variable must be the name of the time; got {variable!r}.")
    if variable not in inputs.names:
        entries = *inputs.entries, np.zeros(())
        return dataclasses.replace(inputs, entries=entries, names=(*inputs.names, variable))
    entry = inputs.entries[inputs.names.index(variable)]
    if isinstance(entry, Distribution) or variable not in inputs.scalar_places():
        raise ValueError(
            f"The input {variable!r} must be a single number, since it is taken for the time. "
            "If the time has another name, give it as variable=."
        )
    return inputs


def _renewed_coordinates(inputs: Inputs, renewed: Collection[str]) -> tuple[int, ...]:
    starts = [start for start, _ in inputs.with_starts()]
    spans = map(range, starts, [*starts[1:], inputs.dimension])
    random = {name: span for name, span in zip(inputs.names or (), spans, strict=True) if span}
    names = [renewed] if isinstance(renewed, str) else renewed
    coordinates = {x for name in names for x in random[checks.one_of("renewed", name, random)]}
    if isinstance(dependence := inputs.dependence, Dependence):
        is_renewed = np.isin(dependence.members, list(coordinates))
        rows, columns = dependence.positions()
        is_mixed = is_renewed[rows] != is_renewed[columns]
        if dependence.freedom is None and not checks.is_traced(dependence.correlations):
            is_mixed &= np.asarray(dependence.correlations) != 0
        if is_mixed.any() or (dependence.freedom is not None and np.ptp(is_renewed * 1)):
            raise ValueError(
                "An input that is renewed cannot be correlated with one that keeps its value. "
                "Renew both, or make the first a rel.Conditional on the second."
            )
    return tuple(sorted(coordinates))


def _members_of(problem: Problem) -> tuple[tuple[int, ...], ...]:
    limit_state = limit_state_of(problem)
    cut_sets = cut_sets_of(limit_state)
    if cut_sets is None or len(cut_sets.members) > _MOST_CUT_SETS:
        return ((limit_state.width,),)
    return tuple(map(tuple, cut_sets.column_table.tolist()))
