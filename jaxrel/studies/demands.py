"""The demand of each period, whose parameters and family may change in time."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.inputs.distribution import Distribution, element_of, has_atoms
from jaxrel.inputs.from_scipy import as_distribution, is_scipy
from jaxrel.inputs.labels import in_order_of, is_reordering
from jaxrel.inputs.parameters import as_float, parameter_labels_of
from jaxrel.results.conditional import LOG_ZERO
from jaxrel_kernels import tails

Value = Distribution | Array
"""One distribution, or one number."""


class Demands(NamedTuple):
    """Periods with one form of distribution are stacked, so that each form is compiled once."""

    groups: tuple[Value, ...]  # whose leaves have a leading axis of periods, if there are `rows`
    rows: tuple[np.ndarray, ...] | None  # of each group, among all periods; None if none differ

    @property
    def are_all_random(self) -> bool:
        return all(isinstance(group, Distribution) for group in self.groups)

    def moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation: one for all periods, or one for each."""
        if self.rows is None:
            return moments_of(self.groups[0])
        return self._in_order([jax.vmap(moments_of)(group) for group in self.groups])

    def log_exceedance(self, values: Array) -> Array:
        """log P(the period's demand ≥ value), for `values` (periods, n)."""
        if self.rows is None:
            return _log_exceedance(self.groups[0], values)
        pairs = zip(self.groups, self.rows, strict=True)
        return self._in_order([jax.vmap(_log_exceedance)(own, values[rows]) for own, rows in pairs])

    def _in_order(self, by_group: list[Any]) -> Any:
        assert self.rows is not None
        order = jnp.argsort(jnp.concatenate(self.rows))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *by_group)


def changes_in_time(given: Any) -> bool:
    """Whether the user gave something for each period."""
    is_collection = isinstance(given, list | tuple | Mapping) or getattr(given, "shape", ()) != ()
    return is_collection or (callable(given) and not is_scipy(given))


def demands_in(periods: np.ndarray, demand: Any) -> Demands:
    """Check the `demand` option of `lifetime`."""
    if not changes_in_time(demand):
        return Demands((one_value("demand", demand),), None)

    entries = _one_for_each(periods.tolist(), demand)
    values = [one_value(f"The demand of period {j}", x) for j, x in enumerate(entries, start=1)]
    rows_by_form: dict[Hashable, list[int]] = defaultdict(list)
    for row, value in enumerate(values):
        leaves, structure = jax.tree.flatten(value)
        rows_by_form[structure, tuple(map(np.shape, leaves))].append(row)
    rows = tuple(np.array(own, np.int32) for own in rows_by_form.values())
    return Demands(tuple(jax.tree.map(_stacked, *(values[i] for i in own)) for own in rows), rows)


def one_value(name: str, given: Any) -> Value:
    """A demand or a capacity, checked."""
    is_number = isinstance(given, int | float | np.number | np.ndarray | Array)
    value = as_float(given) if is_number else as_distribution(name, given)
    is_nan = is_number and not checks.is_traced(given) and np.isnan(given).any()
    if value.shape or (isinstance(value, Distribution) and has_atoms(value)) or is_nan:
        raise ValueError(f"{name} must be one continuous distribution, or one number.")
    return value


def moments_of(value: Value) -> tuple[Array, Array]:
    """Its mean and standard deviation."""
    if isinstance(value, Distribution):
        return value.mean, value.std
    return value, jnp.zeros_like(value)


def _one_for_each(periods: list[int], demand: Any) -> list[Any]:
    if callable(demand):
        return [demand(period) for period in periods]
    shape = getattr(demand, "shape", None) or (len(demand),)
    if isinstance(demand, Mapping) or shape != (len(periods),):
        raise ValueError(
            "demand must be one distribution or number, a function of the period, or a list or "
            f"array with one for each of {len(periods)} periods; got a {type(demand).__name__} "
            f"of shape {shape}."
        )
    if not isinstance(demand, Distribution):
        return list(in_order_of(demand, list(periods)))
    labels = parameter_labels_of(demand)
    if labels is not None and is_reordering(labels, list(periods)):
        return [element_of(demand, labels.index(period)) for period in periods]
    return [element_of(demand, row) for row in range(len(periods))]


def _stacked(*leaves: Any) -> Any:
    return jnp.stack(list(map(as_float, leaves))) if checks.is_traced(leaves) else np.stack(leaves)


def _log_exceedance(demand: Value, values: Array) -> Array:
    if isinstance(demand, Distribution):
        return tails.log_cdf(-jnp.clip(demand.to_normal(values), -40, 40))
    return jnp.where(values <= demand, jnp.zeros_like(values), LOG_ZERO)
