"""The result of a method that is written on the public protocol."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from jax import Array

from jaxrel.results import intervals
from jaxrel.results.result import Result, has_estimate


class MethodResult(Result):
    """The result of a method of your own: an unbiased estimate, with an interval from its `cov`.

    Give `log_pf` and `cov` by keyword, and any of the other fields. A `log_pf` of −inf or NaN means
    that there is no estimate. A subclass may declare more fields, which hold arrays or dicts of
    arrays. They are pooled and saved with it, and printed if they are scalars. Several of jaxrel's
    own results are such subclasses.

    Attributes:
        degrees_of_freedom: Those of `cov`, such as n − 1 if it comes from the scatter of n terms.
            By default they are infinite.
        log_upper_bound: The log of a 97.5% bound on pf, for when there is no estimate.
        log_nan_probability: The log of the probability of the inputs at which g is NaN, and which
            the estimate could not get around. By default, any NaN makes `ok` false.
        failure_samples: Points of the failure region as `Model.physical` gives them, or None.
    """

    degrees_of_freedom: Array | float = math.inf
    log_upper_bound: Array | float = 0.0
    log_nan_probability: Array | float = 0.0
    failure_samples: Any = None

    def _interval(self, level: float) -> tuple[Array, Array]:
        return intervals.log_scale(
            level,
            has_estimate=has_estimate(self),
            log_probability=self.log_pf,
            cov=self.cov,
            freedom=self.degrees_of_freedom,
            status=self.status,
            log_bound=self.log_upper_bound,
        )

    def _details(self) -> list[tuple[str, str]]:
        shared = {field.name for field in dataclasses.fields(MethodResult)}
        own = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.name not in shared and not field.name.startswith("_")
        }
        return [
            (name.removeprefix("n_").replace("_", " "), _as_text(value))
            for name, value in own.items()
            if getattr(value, "ndim", None) == 0
        ]


def _as_text(number: Array) -> str:
    return f"{number:.3g}" if number.dtype.kind == "f" else f"{number:,}"
