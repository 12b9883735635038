"""Reliability over time in the parameter state model (Blandfort, chapter 7)."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrel import checks, tables
from jaxrel.inputs.distribution import Distribution, native_form_of
from jaxrel.inputs.extreme_value import Frechet, Gumbel, GumbelMin, Weibull
from jaxrel.inputs.labels import in_order_of
from jaxrel.inputs.parameters import as_float
from jaxrel.results.conditional import INSIDE, LOG_ZERO, Curve, log_q_at
from jaxrel.results.functionals import HasCurve, curve_of, interval_of, logs_of, warn_if_outside
from jaxrel.settings import float64
from jaxrel.studies.demands import Demands, changes_in_time, demands_in, moments_of, one_value
from jaxrel_kernels import tails

Effect = Callable[[np.ndarray], ArrayLike] | ArrayLike
Quantity = Literal["pf", "pf_given_survival", "cumulative_pf", "cumulative_pf_ignoring_survival"]

_QUANTITIES = ("pf", "pf_given_survival", "cumulative_pf", "cumulative_pf_ignoring_survival")
_MOST_PERIODS_SHOWN = 12
_CAPACITY_NODES = 2000
_CAPACITY_REACH = 10.0


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Lifetime(tables.Tabular):
    """The result of `lifetime`. Every attribute has an entry for each period.

    Attributes:
        periods: The periods' numbers 1, 2, ….
        pf: The probability that the period's demand exceeds its capacity, whatever happened before.
        pf_given_survival: The same, given that no earlier period failed.
        cumulative_pf: The probability of failure by the end of the period.
        cumulative_pf_ignoring_survival: 1 − Π(1 − pf), which takes the periods to be independent,
            and is larger.
        load_growth: The factor on the demand.
        deterioration: The factor by which deterioration changes the capacity.
        curing: The factor by which curing changes the capacity.
        state_mean: The mean that the given demand or capacity would need, to give the same `pf`
            with no time effects.
        state_cov: Its coefficient of variation.
    """

    periods: np.ndarray
    pf: Array
    pf_given_survival: Array
    cumulative_pf: Array
    cumulative_pf_ignoring_survival: Array
    load_growth: Array
    deterioration: Array
    curing: Array
    state_mean: Array
    state_cov: Array
    _result: HasCurve = dataclasses.field(repr=False)
    _functional: Partial = dataclasses.field(repr=False)

    def interval(self, quantity: Quantity = "pf", level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval (low, high) in each period, for one of the probabilities.

        Args:
            quantity: "pf", "pf_given_survival", "cumulative_pf" or
                "cumulative_pf_ignoring_survival".
            level: The confidence level.
        """
        row = _QUANTITIES.index(checks.one_of("quantity", quantity, _QUANTITIES))
        low, high = interval_of(self._result, self._functional, level)
        return low[..., row, :], high[..., row, :]

    def _summary(self) -> tuple[str, tables.Rows]:
        n_periods = len(self.periods)
        title = f"Lifetime of {n_periods} period{'s' * (n_periods > 1)}"
        if checks.is_traced(self.pf) or self.pf.ndim > 1:
            return title, [("pf", f"an array of shape {self.pf.shape}")]
        stride = _round_stride(n_periods)
        shown = sorted({1, *range(stride, n_periods, stride), n_periods})
        if len(shown) < n_periods:
            title += f", of which {len(shown)} are shown"
        names = _QUANTITIES[:3]
        columns = np.array([getattr(self, name) for name in names])
        rows = [(str(j), *(f"{x:.3e}" for x in columns[:, j - 1])) for j in shown]
        return title, [("period", *names), *rows]


def _round_stride(n_periods: int) -> int:
    """The least of 1, 2, 5, 10, 20, … that leaves few enough periods to show."""
    strides = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    return next(stride for stride in strides if n_periods <= stride * _MOST_PERIODS_SHOWN)


def lifetime(
    result: HasCurve,
    *,
    n_periods: int,
    demand: Any = None,
    capacity: Any = None,
    load_growth: Effect = 1.0,
    deterioration: Effect = 1.0,
    curing: Effect = 1.0,
) -> Lifetime:
    """Find pf over a service life from one `parameter_state` result, with no call of the model.

    In period j the structure fails if curing · deterioration · R ≤ load_growth · Sⱼ. The capacity R
    is drawn once, and the demand Sⱼ anew in each period.

    Args:
        result: The result of `parameter_state`, or of `replicate` for it.
        n_periods: The number of periods, such as years.
        demand: One period's demand, as a distribution or a number, if `result` is of a capacity. If
            it changes in time, give a function of one period 1, 2, …, a list with an entry for each
            period, or a distribution whose parameters have one.
        capacity: The initial capacity, a distribution or a number, if `result` is of one period's
            demand.
        load_growth: A positive factor on the demand. It is a number, an array with one for each
            period, or a function of the array of periods 1, 2, ….
        deterioration: A positive factor on the capacity for its decay, in the same forms.
        curing: A positive factor on the capacity for its gain in strength, in the same forms.
    """
    if not isinstance(result, HasCurve):
        raise TypeError(f"result must come from rel.parameter_state; got {type(result).__name__}.")
    if (demand is None) == (capacity is None):
        raise TypeError("Give demand= if the result is of a capacity, or else capacity=.")
    name = "capacity" if demand is None else "demand"
    sign = curve_of(result).sign
    if not checks.is_traced(sign) and np.any((np.asarray(sign) < 0) != (name == "demand")):
        raise ValueError(f"This result is itself of a {name}, so give the other one of the two.")
    if changes_in_time(capacity):
        raise ValueError(
            "capacity must be one continuous distribution, or one number, since it is drawn once. "
            "Change it in time by deterioration= and curing=."
        )

    periods = np.arange(1, checks.whole_number("n_periods", n_periods, 1) + 1)
    given = {"load_growth": load_growth, "deterioration": deterioration, "curing": curing}
    effects = {label: _as_factors(label, effect, periods) for label, effect in given.items()}
    severity = effects["load_growth"] / (effects["deterioration"] * effects["curing"])
    if demand is None:
        capacity = one_value("capacity", capacity)
        functional = Partial(_against_capacity, capacity, severity)
        mean, std = moments_of(capacity)
    else:
        demands = demands_in(periods, demand)
        functional = Partial(_against_demand, demands, severity)
        mean, std = demands.moments()
    logs = logs_of(result, functional, "cubic")
    if not checks.is_traced(logs):
        warn_if_outside(logs[..., 0, :], logs_of(result, functional, INSIDE)[..., 0, :])

    return Lifetime(
        periods=periods,
        **{label: jnp.exp(logs[..., row, :]) for row, label in enumerate(_QUANTITIES)},
        **effects,
        state_mean=mean / severity if demand is None else mean * severity,
        state_cov=jnp.broadcast_to(std / jnp.abs(mean), severity.shape),
        _result=result,
        _functional=functional,
    )


def change_period(distribution: Distribution, *, old: float, new: float) -> Distribution:
    """Convert an extreme value to another reference period, such as from 50 years to one.

    The periods are taken to be independent.

    Args:
        distribution: A `Gumbel` or `Frechet` for maxima, or a `GumbelMin` or `Weibull` for minima.
        old: The length of the period that `distribution` refers to.
        new: The length of the period that is wanted, in the same unit.
    """
    if not isinstance(distribution, Gumbel | GumbelMin | Frechet | Weibull):
        raise TypeError(
            f"change_period needs a Gumbel, GumbelMin, Frechet or Weibull; got {distribution!r}."
        )
    if not 0 < old < math.inf or not 0 < new < math.inf:
        raise ValueError(f"old and new must be positive lengths of time; got {old} and {new}.")
    log_ratio = math.log(new / old) * (1 if isinstance(distribution, Gumbel | Frechet) else -1)
    # The numbers may be beyond float32's range or digits.
    with contextlib.nullcontext() if checks.in_trace(distribution) else float64():
        native = native_form_of(distribution).parameters
        if "dist" in native:  # It has a shift, which stays.
            native = native["dist"].parameters | {"loc": native["loc"]}
        if isinstance(distribution, Gumbel | GumbelMin):
            native["loc"] += native["scale"] * log_ratio
        else:
            native["scale"] *= jnp.exp(log_ratio / native["concentration"])
        return type(distribution)(**native, shape=distribution.shape or None)


def _as_factors(name: str, effect: Effect, periods: np.ndarray) -> Array:
    given = effect(periods.astype(float)) if callable(effect) else effect
    factors = as_float(in_order_of(given, periods.tolist()))
    is_legal = checks.is_traced(factors) or bool(jnp.all(jnp.isfinite(factors) & (factors > 0)))
    if factors.shape not in ((), periods.shape) or not is_legal:
        raise ValueError(
            f"{name} must give one positive factor, or one for each of {len(periods)} periods."
        )
    return jnp.broadcast_to(factors, periods.shape)


def _against_demand(demands: Demands, severity: Array, curve: Curve, interpolation: str) -> Array:
    """The curve is the capacity's distribution function, which we cut into thin slices."""
    knots = curve.sign * curve.position.ravel()
    n_slices = 4 if demands.are_all_random else 64  # A fixed demand makes a sharp edge.
    steps = jnp.arange(n_slices, dtype=float)[None] / n_slices
    edges = jnp.append((knots[:-1, None] + steps * jnp.diff(knots)[:, None]).ravel(), knots[-1])
    logs = jnp.pad(log_q_at(curve, edges, INSIDE), (1, 0))
    fall = jnp.diff(logs)
    slices = jnp.where(
        fall < -1e-7, logs[:-1] + tails.log_one_minus_exp(jnp.minimum(fall, -1e-7)), LOG_ZERO
    )
    capacities = jnp.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    log_hazards = demands.log_exceedance(capacities[None] / severity[:, None])
    # Capacities below the last knot always fail, or at best are no worse than it.
    if interpolation != INSIDE:
        log_hazards = log_hazards.at[:, -1].set(0)
    return _over_periods(jnp.append(slices, logs[-1]), log_hazards)


def _against_capacity(
    capacity: Distribution | Array, severity: Array, curve: Curve, interpolation: str
) -> Array:
    """The curve is the demand's upper tail."""
    if isinstance(capacity, Distribution):
        edges = jnp.linspace(-_CAPACITY_REACH, _CAPACITY_REACH, _CAPACITY_NODES + 1)
        capacities = capacity.from_normal((edges[1:] + edges[:-1]) / 2)
        log_weights = tails.log_mass(edges[:-1], edges[1:])
    else:
        capacities = capacity[None]
        log_weights = jnp.zeros(1)
    return _over_periods(
        log_weights, log_q_at(curve, capacities[None] / severity[:, None], interpolation)
    )


def _over_periods(log_weights: Array, log_hazards: Array) -> Array:
    """`_QUANTITIES` (4, periods), from capacities' weights and hazards (periods, capacities)."""

    def log_survival(log_failure: Array) -> Array:
        return tails.log_one_minus_exp(jnp.minimum(log_failure, -1e-30))

    def before(per_period: Array) -> Array:
        return jnp.concatenate(
            [jnp.zeros_like(per_period[:1]), jnp.cumsum(per_period, axis=0)[:-1]]
        )

    survived = log_weights[None] + before(log_survival(log_hazards))
    pf = jax.nn.logsumexp(log_weights[None] + log_hazards, axis=1)
    first_failure = jax.nn.logsumexp(survived + log_hazards, axis=1)
    given_survival = first_failure - jax.nn.logsumexp(survived, axis=1)
    cumulated = (jax.lax.cumlogsumexp(x) for x in (first_failure, pf + before(log_survival(pf))))
    return jnp.stack([pf, given_survival, *cumulated])
