"""What every result has."""

from __future__ import annotations

import abc
import dataclasses
import os
import warnings
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks, tables
from jaxrel.compiling.program import kept
from jaxrel.inputs.collection import Inputs
from jaxrel.model.precision import Examined, is_float64
from jaxrel.record import Fields, Record
from jaxrel.results import archive
from jaxrel.results.governing.analysis import MOST_SAMPLES, Planes, Sampled
from jaxrel.results.governing.answers import WhatGoverns, governing_entries, governing_rows
from jaxrel.results.governing.coordinates import Coordinates
from jaxrel.results.nan_ledger import NanLedger
from jaxrel.results.origin import origin_of
from jaxrel.results.status import ReliabilityWarning, Status, described, first_that_applies
from jaxrel_kernels.counting import Count
from jaxrel_kernels.tails import from_log_cdf

_MOST_SHARES_SHOWN = 12
Tree = TypeVar("Tree")
_OF_FAILURES = ("_normal_failures", "_coordinates")


class Result(Record, WhatGoverns):
    """An estimate of a failure probability. The result of every method has what is listed here.

    A result is an immutable pytree that prints as a table. Check `ok` before you rely on `pf`.
    Under `vmap`, every field gains a leading axis.

    Attributes:
        log_pf: The natural logarithm of `pf`. Read it where `pf` is too small for float32.
        cov: The estimate's coefficient of variation, which is its standard error over pf. It is
            infinite where there is no estimate.
        status: How the run ended, as the number of a `Status`.
        component_shares: For a system, P(component fails | system fails) by the component's name.
            Otherwise it is empty.
    """

    log_pf: Array
    cov: Array
    status: Array = dataclasses.field(default_factory=first_that_applies)
    component_shares: OrderedDict[str, Array] = dataclasses.field(default_factory=OrderedDict)
    # The runtime fills in the counts.
    _calls: Count = dataclasses.field(default_factory=Count.zero)
    _nans: Count = dataclasses.field(default_factory=Count.zero)
    _nan_ledger: NanLedger = dataclasses.field(default_factory=NanLedger.empty)
    # The `failure_samples` in standard normal space, which the runtime thins and labels.
    _normal_failures: Any = None
    _coordinates: Coordinates | None = None
    # How many distinct failure samples are worth an independent one. Most come from chains.
    _failure_correlation: ClassVar[float] = 4.0

    @property
    def pf(self) -> Array | np.ndarray:
        """The failure probability. It is NaN where there is no estimate."""
        return np.exp(self.log_pf) if isinstance(self.log_pf, np.ndarray) else jnp.exp(self.log_pf)

    @property
    def beta(self) -> Array:
        """The reliability index, −Φ⁻¹(pf)."""
        return _reliability_index(self.log_pf)

    @property
    def ok(self) -> Array:
        """Whether the run found nothing wrong with its estimate. If it did, `status` says what."""
        return self.status == int(Status.OK)

    @property
    def n_calls(self) -> Array | np.ndarray:
        """The number of evaluations of g."""
        return self._calls.as_integer()

    @property
    def n_nan(self) -> Array | np.ndarray:
        """The number of evaluations of g that returned NaN."""
        return self._nans.as_integer()

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval (low, high) for pf. It bounds pf even where `pf` is NaN.

        Args:
            level: The confidence level.
        """
        is_in_doubt = ~has_estimate(self) | (self.status == int(Status.NAN_NEAR_FAILURE))
        return self._bounds(level, is_in_doubt)

    def worst_case_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """An interval for pf that holds whatever g is at the points that `on_nan="skip"` left out.

        At its low end all of those points are safe, and at its high end all of them fail.

        Args:
            level: The confidence level.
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
        """Write the result to a file, which `rel.load` reads.

        Args:
            path: The file. An old one is replaced whole or not at all.
        """
        archive.save(self, path)

    def to_dict(self) -> dict[str, Any]:
        """The answers as plain numbers, lists and dicts, ready for JSON, without any samples.

        A number that is not finite becomes None, and so does whatever the result did not keep.
        """
        if checks.is_traced(self):
            raise TypeError("to_dict cannot be used inside jax.jit or jax.vmap. Return the result.")
        statuses = np.vectorize(Status, [object])(self.status)
        entries = {name: getattr(self, name) for name in ("pf", "log_pf", "beta", "cov")}
        entries |= {"interval": self.interval(), "n_calls": self.n_calls, "n_nan": self.n_nan}
        entries |= {"component_shares": self.component_shares, "ok": self.ok, "status": statuses}
        entries["message"] = np.vectorize(lambda status: status.message, [object])(statuses)
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_scalar = getattr(value, "shape", None) == self.log_pf.shape
            if is_scalar and not field.name.startswith(("_", "log_")):
                entries.setdefault(field.name, value)
        entries |= self._own_entries() | governing_entries(self) | {"run": origin_of(self)}
        return tables.plain(entries)

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """Format 1 has no ledger, and formats 1 to 3 no failures in standard normal space."""
        lacking = {"normal_failures": None, "coordinates": None}
        return {"nan_ledger": NanLedger.unknown(fields["log_pf"])} | lacking | fields

    def _own_entries(self) -> dict[str, Any]:
        """What the method adds to `to_dict`, beyond its fields that are single numbers."""
        return {}

    def _failures_kept(self) -> Sampled | Planes | None:
        x = getattr(self, "failure_samples", None)
        if self._coordinates is None or x is None:
            return None
        kept = self._normal_failures, x, self._coordinates
        return Sampled(*kept, self.log_pf, self.cov, self._failure_correlation)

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
            *(governing_rows(self) if has_estimate(self) else []),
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
    """The fields that it has in common with its base class `kind`, as that is constructed.

    Its failures are left out, since they go with `failure_samples`.
    """
    names = (field.name for field in dataclasses.fields(kind))
    return {name: getattr(result, name) for name in names if name not in _OF_FAILURES}


def details_of(result: Result) -> list[tuple[str, str]]:
    """The rows of one run's printout that are its method's own, or are about NaNs."""
    on_host = jax.device_get(result)
    return [*on_host._nan_rows(), *on_host._details()]


def failures_kept_by(result: Result) -> Sampled | Planes | None:
    """What its `alphas` and the like come from."""
    return result._failures_kept()


def normal_failures_of(result: Result) -> Any:
    """Its `failure_samples` in standard normal space, if its method gave them."""
    return result._normal_failures


def with_coordinates(result: Tree, inputs: Inputs, failures: Any) -> Tree:
    """Ready to say what governs. `failures` are its `failure_samples` in standard normal space."""
    if failures is not None:
        failures = failures[:: -(-len(failures) // MOST_SAMPLES)]
    changes = {"_normal_failures": failures, "_coordinates": Coordinates.of(inputs)}
    return dataclasses.replace(result, **changes)  # type: ignore[type-var]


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
