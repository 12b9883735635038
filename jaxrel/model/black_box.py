"""A model that JAX cannot compile."""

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
    """Any Python function as a limit state. Pass it to `Problem` as g.

    The function gets float64 NumPy values, and within a run never a point that it has answered.

    Args:
        fn: takes one point, or its inputs by name, and returns one number.
        vectorized: `fn` takes many points instead, each random input with a leading axis, and
            returns one number for each.
        executor: a `concurrent.futures.Executor`, to which whole batches are submitted at once.
        journal: the path of an SQLite file in which each evaluation is stored as it finishes.
            Points found there are not evaluated again.
        batch_size: the most points that a vectorized `fn` gets in one call.
        version: a string or number that you change whenever the model's values change. Journals
            and checkpoints keep it, and refuse another.
        retries: how often a point is tried again after an exception, a time-out or a NaN.
        on_error: what an exception or time-out does once the retries are spent. "raise" ends the
            run. "nan" makes the point's value NaN, which the problem's `on_nan` then interprets.
        timeout: the seconds that one call may take, from its start. A slower one counts as having
            raised `TimeoutError`.
        responses: the names of the numbers that `fn` returns, as a dict or in this order. Such a
            black box is a problem's `model`.

    Example:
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
        """Call `fn` directly, without the executor, the journal, retries or a time limit."""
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
