"""What every result has."""

import abc
import dataclasses
import os
import warnings
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks, tables
from jaxrel.compiling.program import kept
from jaxrel.model.precision import Examined, is_float64
from jaxrel.record import Fields, Record
from jaxrel.results import archive
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.status import ReliabilityWarning, Status, described, first_that_applies
from jaxrel_kernels.counting import Count
from jaxrel_kernels.tails import from_log_cdf

_MOST_SHARES_SHOWN = 12


class Result(Record, abc.ABC):
    """An estimate of a failure probability. Under `vmap`, every field gains a leading axis.

    Attributes:
        log_pf: the natural logarithm of `pf`.
        cov: the estimate's coefficient of variation; infinite where there is no estimate.
        status: how the run ended, as the number of a `Status`.
        component_shares: for a system, P(component fails | system fails) by name; else empty.
    """

    log_pf: Array
    cov: Array
    status: Array = dataclasses.field(default_factory=first_that_applies)
    component_shares: OrderedDict[str, Array] = dataclasses.field(default_factory=OrderedDict)
    # The runtime fills in the counts.
    _calls: Count = dataclasses.field(default_factory=Count.zero)
    _nans: Count = dataclasses.field(default_factory=Count.zero)
    _nan_ledger: NanLedger = dataclasses.field(default_factory=NanLedger.empty)

    @property
    def pf(self) -> Array | np.ndarray:
        """The failure probability; NaN where there is no estimate."""
        return np.exp(self.log_pf) if isinstance(self.log_pf, np.ndarray) else jnp.exp(self.log_pf)

    @property
    def beta(self) -> Array:
        """The reliability index, −Φ⁻¹(pf)."""
        return _reliability_index(self.log_pf)

    @property
    def ok(self) -> Array:
        """Whether the run found nothing wrong with its estimate."""
        return self.status == int(Status.OK)

    @property
    def n_calls(self) -> Array | np.ndarray:
        """The number of evaluations of g."""
        return self._calls.as_integer()

    @property
    def n_nan(self) -> Array | np.ndarray:
        """How many of those returned NaN."""
        return self._nans.as_integer()

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval (low, high) for pf. It bounds pf even where `pf` is NaN."""
        is_in_doubt = ~has_estimate(self) | (self.status == int(Status.NAN_NEAR_FAILURE))
        return self._bounds(level, is_in_doubt)

    def worst_case_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """`interval`, whatever g is at the points that on_nan="skip" left out.

        At its low end all of those are safe, and at its high end all of them fail.
        """
        return self._bounds(level, True)

    def _bounds(self, level: float, is_worst_case: Array | bool) -> tuple[Array, Array]:
        low, high = self._interval(checks.fraction("level", level))
        if checks.is_traced(self._nans) or np.any(self.n_nan):
            ledger = jax.tree.map(lambda x: jnp.asarray(x, low.dtype), self._nan_ledger)
            lowest, highest = jax.lax.stop_gradient(ledger).widened(low, high)
            low = jnp.where(is_worst_case, lowest, low)
            high = jnp.where(is_worst_case, highest, high)
        if not checks.is_traced(self.log_pf):
            return low, high
        # Under jax.grad the interval moves with pf.
        moved = jnp.exp(jnp.nan_to_num(self.log_pf - jax.lax.stop_gradient(self.log_pf)))
        return low * moved.astype(low.dtype), high * moved.astype(low.dtype)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result for `rel.load`. An old file is replaced whole or not at all."""
        archive.save(self, path)

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        # Format 1 has no ledger.
        return {"nan_ledger": NanLedger.unknown(fields["log_pf"])} | fields

    @abc.abstractmethod
    def _interval(self, level: float) -> tuple[Array, Array]: ...

    @property
    def _shared_cov(self) -> Array | None:
        """A part of `cov` that may be the same in every run, so that pooling does not lower it."""
        return None

    def _details(self) -> list[tuple[str, str]]:
        """The method's own rows of the summary."""
        return []

    def _nan_rows(self) -> list[tuple[str, str]]:
        if not self.n_nan:
            return []
        rows = [("NaN from g", f"{self.n_nan:,}")]
        if (worst := self.worst_case_interval()) != self.interval():
            rows.append(("worst case", "{:.3e} to {:.3e}".format(*worst)))
        return rows

    def _summary(self) -> list[tuple[str, str]]:
        leaves = jax.tree.leaves(self)
        if checks.is_traced(leaves) or not all(isinstance(x, Array | np.ndarray) for x in leaves):
            return [("log_pf", repr(self.log_pf))]
        if self.log_pf.ndim:
            return [
                ("shape", str(self.log_pf.shape)),
                ("pf", np.array2string(np.asarray(self.pf), precision=3, threshold=6)),
                ("ok", f"{np.sum(self.ok)} of {self.log_pf.size}"),
            ]
        # In NumPy arrays, on which a comparison or a logarithm compiles nothing.
        return jax.device_get(self)._rows_of_one_run()

    def _rows_of_one_run(self) -> list[tuple[str, str]]:
        status = Status(int(self.status))
        is_widened = self.log_pf.dtype == np.float64 and not is_float64()
        shares = _largest_shares(self.component_shares)
        return [
            ("pf", f"{self.pf:.3e}"),
            ("95% interval", "{:.3e} to {:.3e}".format(*self.interval())),
            ("cov", f"{self.cov:.3g}"),
            ("beta", f"{self.beta:.3f}"),
            ("calls", f"{self.n_calls:,}"),
            *self._nan_rows(),
            *([("precision", "float64")] if is_widened else []),
            *self._details(),
            *([("failures with", shares)] if self.component_shares else []),
            ("status", described(status)),
        ]

    def __repr__(self) -> str:
        return tables.as_text(type(self).__name__, self._summary(), least_width=14)

    def _repr_html_(self) -> str:
        return tables.as_html(type(self).__name__, self._summary())


def _largest_shares(shares: Mapping[str, Array]) -> str:
    """In the components' own order."""
    largest = sorted(shares, key=lambda name: -shares[name])[:_MOST_SHARES_SHOWN]
    shown = [f"{name} {share:.1%}" for name, share in shares.items() if name in largest]
    n_others = len(shares) - len(shown)
    return ", ".join(shown) + f", and {n_others} more" * bool(n_others)


@kept()
def _reliability_index(log_pf: Array) -> Array:
    return -from_log_cdf(log_pf)


# These are functions, and not attributes, so that they stay out of a result's public interface.
def has_estimate(result: Result) -> Array:
    """Whether its pf is a number. On NumPy's arrays this compiles nothing."""
    return result.log_pf == result.log_pf


def counts_of(result: Result) -> tuple[Count, Count]:
    """Its calls and NaNs, as compiled code can add them up."""
    return result._calls, result._nans


def nan_ledger_of(result: Result) -> NanLedger:
    """Where its run met NaN."""
    return result._nan_ledger


def shared_cov_of(result: Result) -> Array | None:
    """Any part of its `cov` that pooling does not lower."""
    return result._shared_cov


def fields_of(result: Result, kind: type) -> dict[str, Any]:
    """The fields that it has in common with its base class `kind`, as that is constructed."""
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(kind)}


Tree = TypeVar("Tree")


def with_precision_kept(tree: Tree) -> Tree:
    """JAX arrays throughout, except NumPy ones for float64 values while JAX is in float32."""

    def fits(leaf: Array | np.ndarray) -> bool:
        return jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype

    def must_move(leaf: Array | np.ndarray) -> bool:
        return fits(leaf) and not isinstance(leaf, Array)

    placed = iter(jax.device_put(list(filter(must_move, jax.tree.leaves(tree)))))
    tree = jax.tree.map(lambda leaf: next(placed) if must_move(leaf) else leaf, tree)
    return jax.tree.map(lambda leaf: leaf if fits(leaf) else np.asarray(leaf), tree)


def with_precision_noted(result: Any, model: Examined) -> Any:
    """A result of `model`, with its float64 values kept, or with a status if it needed them."""
    if model.is_widened:
        return with_precision_kept(result)
    if model.is_imprecise is False:
        return result
    status = first_that_applies((model.is_imprecise, Status.LOW_PRECISION), (True, result.status))
    return dataclasses.replace(result, status=status)


def warn_unless_ok(result: Any, stacklevel: int) -> None:
    """Outside a trace, warn of a status other than OK, blaming the caller's `stacklevel`."""
    if not checks.is_traced(result.status) and (status := Status(int(result.status))):
        warnings.warn(described(status), ReliabilityWarning, stacklevel + 1)
