"""The results of importance sampling, and of `estimate`."""

from __future__ import annotations

import functools
from collections import OrderedDict
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.results import intervals
from jaxrel.results.result import Result, fields_of, has_estimate
from jaxrel.results.status import Status

PARTS = ("subset_simulation", "robust_susi", "importance_sampling")


class MeanResult(Result):
    """A result that is the mean of independent terms, such as each of the `parts` of `estimate`.

    Attributes:
        n_terms: The number of weighted samples, or of runs, in the mean.
    """

    n_terms: Array
    _failure_correlation: ClassVar[float] = 1.0
    _log_probability: Array  # `log_pf`, or without an estimate that of a region that holds failure
    _log_variance: Array
    _freedom: Array
    _n_independent: Array  # if above 0: plain samples, or those that saw no way down from there

    def _interval(self, level: float) -> tuple[Array, Array]:
        return intervals.log_scale(
            level,
            has_estimate=has_estimate(self),
            log_probability=self._log_probability,
            log_variance=self._log_variance,
            freedom=self._freedom,
            status=self.status,
            n_independent=self._n_independent,
            is_plain=is_counted(self) & has_estimate(self),
            is_stalled=is_counted(self),
        )


class ImportanceResult(MeanResult):
    """The result of `importance_sampling`, with what shows whether its weights can be trusted.

    Attributes:
        effective_samples: The number of equally weighted failures that they are worth.
        tail_index: Hill's index of the largest weights. Above 0.5 their variance would be infinite.
        n_directions: The number of directions in which the proposal was fitted.
        failure_samples: Points that fail, in the form that g receives, with a leading axis.
        n_terms: The number of fresh samples behind the estimate.
    """

    effective_samples: Array
    tail_index: Array
    n_directions: Array
    failure_samples: Any

    def _details(self) -> list[tuple[str, str]]:
        worth = f"{self.n_terms:,.0f}, worth {self.effective_samples:,.0f} failures"
        return [("samples", worth), ("tail index", f"{self.tail_index:.2f}")]


class EstimateResult(MeanResult):
    """The result of `estimate` when it samples g itself, with the methods that it tried.

    Attributes:
        parts: The result of each method that may be tried, by name. One that was not run has no
            calls.
        agreed: Whether all parts that gave an estimate agree with the final one. A search that
            found too little makes this false, but the result stays `ok`.
        failure_samples: Points that fail, in the form that g receives, with a leading axis.
        n_terms: The number of weighted samples, or of runs, behind the estimate.
    """

    parts: OrderedDict[str, MeanResult]
    agreed: Array
    failure_samples: Any
    _final: Array

    @property
    def method(self) -> Any:
        """The name of the part that gave the estimate. For many runs it is an array of names."""
        names = np.array(list(self.parts))[np.asarray(self._final)]
        return names if names.ndim else str(names)

    def _own_entries(self) -> dict[str, Any]:
        parts = {name: part for name, part in self.parts.items() if np.any(part.n_calls)}
        return {"finished_by": self.method, "parts": parts}

    def _details(self) -> list[tuple[str, str]]:
        rows = [("finished by", self.method), ("parts agree", "yes" if self.agreed else "no")]
        for number, (name, part) in enumerate(self.parts.items(), 1):
            status = Status(int(part.status))
            found = f"{part.pf:.3e}, cov {part.cov:.2g}, {part.n_calls:,} calls"
            outcome = found + f", {status.name}" * bool(status) if part.n_calls else "not run"
            rows.append((f"part {number}", f"{name}: {outcome}"))
        return rows


@functools.singledispatch
def as_one_term(run: Result) -> MeanResult:
    """A search's run as a mean of one term. The result of each search registers its own way."""
    raise TypeError(f"A {type(run).__name__} is not the result of a search.")


def mean_of_one(
    run: Result, log_probability: Array, log_variance: Array, freedom: Array, n_independent: Array
) -> MeanResult:
    """For `as_one_term`. The arguments are the private fields of a `MeanResult`."""
    is_invalid = run.status == Status.INVALID_PARAMETER.value
    return MeanResult(
        **fields_of(run, Result),
        n_terms=jnp.ones(()),
        _log_probability=jnp.where(is_invalid, jnp.nan, log_probability),
        _log_variance=log_variance,
        _freedom=freedom,
        _n_independent=n_independent,
    )


def log_variance_in(result: MeanResult) -> Array:
    """The variance of its `log_pf`."""
    return result._log_variance


def is_counted(result: MeanResult) -> Array:
    """Whether its interval comes from a count of independent samples."""
    return result._n_independent > 0


def final_part_of(result: EstimateResult) -> Array:
    """The index in `PARTS` of its `method`, which works inside a trace too."""
    return result._final
