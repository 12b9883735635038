"""A model that JAX cannot compile."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

from jaxrel import checks
from jaxrel.model.arguments import called_at


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    """A model that JAX cannot compile: any Python function. Pass it to `Problem` as g or `model`.

    The function gets float64 NumPy values. Within a run it is never asked again for a point that it
    has answered, so it should be deterministic.

    Args:
        fn: The function. It takes one point, or its inputs by name, and returns one number.
        vectorized: Whether `fn` takes many points at once. Each random input then has a leading
            axis, and `fn` returns one number for each point.
        executor: A `concurrent.futures.Executor` that makes calls in parallel. Whole batches are
            submitted to it at once.
        journal: The path of an SQLite file in which each evaluation is stored as it finishes.
            Points found there are not evaluated again, so a run that was stopped can resume.
        batch_size: The most points that a vectorized `fn` gets in one call. By default it gets a
            whole batch, or a 32nd of one if there is an executor.
        version: A string or number that you change whenever the model's values change. Journals and
            checkpoints keep it, and refuse a model with another.
        retries: How often a point is tried again after an exception, a time-out or a NaN.
        on_error: What an exception or time-out does once the retries are spent. "raise" ends the
            run. "nan" makes the point's value NaN, which the problem's `on_nan` then interprets.
        timeout: The seconds that one call may take, from its start. A slower one counts as having
            raised `TimeoutError`.
        responses: The names of several numbers that `fn` returns, as a dict or in this order. Pass
            such a black box as a problem's `model`.

    Examples:
        >>> import math, jax, jaxrel as rel
        >>> problem = rel.Problem(rel.BlackBox(lambda u: 20 - math.exp(u)), rel.Normal(0.0, 1.0))
        >>> print(f"{rel.subset_simulation(jax.random.key(0), problem).beta:.0f}")
        3
    """

    fn: Callable[..., Any]
    vectorized: bool = False
    executor: Executor | None = None
    journal: str | os.PathLike[str] | None = None
    batch_size: int | None = dataclasses.field(default=None, kw_only=True)
    version: str | float | None = dataclasses.field(default=None, kw_only=True)
    retries: int = dataclasses.field(default=0, kw_only=True)
    on_error: Literal["raise", "nan"] = dataclasses.field(default="raise", kw_only=True)
    timeout: float | None = dataclasses.field(default=None, kw_only=True)
    responses: Sequence[str] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"BlackBox: fn must be a function; got {self.fn!r}.")
        checks.flag("vectorized", self.vectorized)
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor; got {self.executor!r}. "
                "For Dask, pass client.get_executor()."
            )
        if self.journal is not None:
            # Made absolute, because a model may change the working folder.
            object.__setattr__(self, "journal", checks.writable_path("journal", self.journal))
        if self.batch_size is not None:
            if not self.vectorized:
                raise ValueError("batch_size applies only with vectorized=True.")
            object.__setattr__(
                self, "batch_size", checks.whole_number("batch_size", self.batch_size, 1)
            )
        is_number = isinstance(self.version, numbers.Real) and math.isfinite(self.version)
        if not (is_number or isinstance(self.version, str | None)):
            raise TypeError(
                f'version must be a string or a number, such as "mesh 2"; got {self.version!r}.'
            )
        object.__setattr__(self, "retries", checks.whole_number("retries", self.retries, 0))
        checks.one_of("on_error", self.on_error, ("raise", "nan"))
        if self.timeout is not None:
            object.__setattr__(self, "timeout", checks.positive("timeout", self.timeout))
        if self.responses is not None:
            object.__setattr__(self, "responses", _checked_responses(self.responses))

    def __call__(self, x: Any) -> Any:
        """Call `fn` directly, without the executor, the journal, retries or a time limit.

        Args:
            x: The inputs, in the form that g receives.
        """
        return called_at("fn", self.fn, x)


def _checked_responses(responses: Any) -> tuple[str, ...]:
    names = () if isinstance(responses, str) else tuple(responses)
    if not names or not all(isinstance(x, str) for x in names) or len({*names}) < len(names):
        raise ValueError(f"responses must be a list of different names; got {responses!r}.")
    return names


def stored_version(box: BlackBox) -> str | int | float | None:
    """The version as JSON holds it."""
    if box.version is None or isinstance(box.version, str):
        return box.version
    return int(box.version) if isinstance(box.version, numbers.Integral) else float(box.version)
