"""A problem as a method sees it: g in standard normal space, with every call counted."""

from __future__ import annotations

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.model.batched import BatchedModel
from jaxrel.runtime.calls import Calls, calls_behind
from jaxrel_kernels.batching import points_at_once
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.moves import Evaluation

Carry = TypeVar("Carry")

# A g in JAX takes batches of one size, so some of the rows that are not wanted are evaluated too.
# With this many parts they add about 3% of a batch, and a part still vectorises.
_N_PARTS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Values:
    """What g gave at n points, as `Model.evaluate` returns it.

    Attributes:
        values: g, of shape (n,). NaN is replaced as the problem's `on_nan` says: by −inf where it
            counts as failure, and by +inf where it counts as safe or is skipped.
        is_nan: Whether g was NaN at each point.
        failed_components: Which components of a system fail at each point, of shape (n,
            components).
    """

    values: Array
    is_nan: Array
    failed_components: Array


class Model:
    """A problem as a `Method` sees it: g on batches of standard normal points.

    It is the same whether g is JAX code or a black box.

    It keeps the run's counts. So a loop or a conditional in which g is called must be the model's
    own `while_loop` or `cond`, and not that of `jax.lax`, which would lose them.
    """

    def __init__(self, batched: BatchedModel, calls: Calls) -> None:
        self._batched = batched
        self._calls = calls

    @property
    def dimension(self) -> int:
        """The dimension of standard normal space."""
        return self._batched.dimension

    @property
    def n_components(self) -> int:
        """The number of a system's components and subsystems. It is 0 if g is not a system."""
        return self._batched.n_components

    @property
    def on_nan(self) -> str:
        """What a NaN from g means, as in `Problem`."""
        return self._batched.on_nan

    @functools.cached_property
    def has_gradients(self) -> bool:
        """Whether g has gradients. A black box has none, nor a g that JAX cannot differentiate."""
        point = jax.ShapeDtypeStruct((1, self.dimension), jnp.result_type(float))
        return jax.eval_shape(self._batched.slopes, point) is not None

    @property
    def n_calls(self) -> Array:
        """The calls so far in this run, as a float."""
        return self._calls.total.as_float()

    def evaluate(self, points: Array, where: Array | None = None) -> Values:
        """Evaluate g at many points.

        Args:
            points: Points of standard normal space, of shape (n, dimension).
            where: Booleans of shape (n,) that pick the rows to evaluate. The others get the value
                NaN. By default all are evaluated.
        """
        points = self._checked(points)
        if self._batched.has_black_box:  # Whole batches, so that its executor has work for all.
            found = self._batched.evaluate_some(points, where)
        elif where is None:
            largest = points_at_once(self.dimension)
            found = self._batched.in_parts(self._batched.evaluate, points, largest)
        else:
            found = self._at_wanted(self._batched.evaluate, points, where)
        return self._counted(found, where)

    def gradients(self, points: Array, where: Array | None = None) -> tuple[Values, Array] | None:
        """Evaluate g and its gradient at many points. A value with its gradient is one call.

        Args:
            points: Points of standard normal space, of shape (n, dimension).
            where: Booleans of shape (n,) that pick the rows to evaluate. The others get the value
                NaN. By default all are evaluated.

        Returns:
            The values, and the gradients of shape (n, dimension). Unless the model `has_gradients`,
            it returns None and makes no call.
        """
        points = self._checked(points)
        if not self.has_gradients:
            return None
        slopes: Callable[[Array], Any] = self._batched.slopes
        if where is None:
            found, gradients = slopes(points)
        else:
            found, gradients = self._at_wanted(slopes, points, where)
        return self._counted(found, where), gradients

    def while_loop(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """Loop as `jax.lax.while_loop` does, with a body that may call g.

        Args:
            goes_on: A function of the carry that says whether to go on. It may not call g.
            body: A function that returns the next carry.
            carry: The first carry, which is any pytree of arrays.
        """

        def counted_goes_on(both: tuple[Calls, Carry]) -> Array:
            self._calls = both[0]
            verdict = goes_on(both[1])
            if self._calls is not both[0]:
                raise TypeError("The condition of model.while_loop cannot call g; its body can.")
            return verdict

        def counted_body(both: tuple[Calls, Carry]) -> tuple[Calls, Carry]:
            self._calls = both[0]
            carry = body(both[1])
            return self._calls, carry

        self._calls, carry = lax.while_loop(counted_goes_on, counted_body, (self._calls, carry))
        return carry

    def cond(
        self, condition: Array, if_true: Callable[[], Carry], if_false: Callable[[], Carry]
    ) -> Carry:
        """Branch as `jax.lax.cond` does, with branches that may call g.

        Args:
            condition: A boolean scalar.
            if_true: The function to call if it is true. It takes no argument.
            if_false: The function to call otherwise.
        """
        before = self._calls

        def counted(branch: Callable[[], Carry]) -> tuple[Calls, Carry]:
            self._calls = before
            output = branch()
            return self._calls, output

        self._calls, output = lax.cond(
            condition, lambda: counted(if_true), lambda: counted(if_false)
        )
        return output

    def physical(self, points: Array) -> Any:
        """Map points to the random inputs as g receives them, as for a result's `failure_samples`.

        Args:
            points: Points of standard normal space, of shape (n, dimension).
        """
        return self._batched.physical(points)

    def by_component(self, shares: Array) -> OrderedDict[str, Array]:
        """Name the numbers of a system's components, as for a result's `component_shares`.

        Args:
            shares: One number for each column of `failed_components`.
        """
        return self._batched.by_component(shares)

    def _checked(self, points: Array) -> Array:
        points = jnp.asarray(points, float)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise ValueError(f"points must have shape (n, {self.dimension}); got {points.shape}.")
        return points

    def _at_wanted(
        self, function: Callable[[Array], Any], points: Array, where: Array, size: int | None = None
    ) -> Any:
        """`function` of the wanted rows, a part at a time. The other rows of its arrays are 0."""
        size = min(size or max(len(points) // _N_PARTS, 1), points_at_once(self.dimension))
        wanted_rows = jnp.flatnonzero(where, size=len(points) + size, fill_value=len(points))
        n_wanted = jnp.sum(where, dtype=jnp.int32)
        n_parts = -(-n_wanted // size)
        # The last part is filled up with copies of a wanted point, which are calls too.
        filler = points[jnp.argmax(where)]
        self._calls = self._calls.plus(n_parts * size - n_wanted)

        if self._batched.is_detached:  # One callout costs less than several of fewer points.
            found = function(jnp.where(where[:, None], points, filler[None]))
            return jax.tree.map(lambda x: jnp.where(_by_row(where, x), x, jnp.zeros_like(x)), found)

        def with_part(part: Array, tables: Any) -> Any:
            rows = lax.dynamic_slice_in_dim(wanted_rows, part * size, size)
            chosen = jnp.where((rows < len(points))[:, None], points[rows], filler[None])
            return jax.tree.map(
                lambda table, new: table.at[rows].set(new, mode="drop"), tables, function(chosen)
            )

        blank = jax.tree.map(
            lambda x: jnp.zeros((len(points), *x.shape[1:]), x.dtype),
            jax.eval_shape(function, points[:size]),
        )
        return lax.fori_loop(jnp.int32(0), n_parts, with_part, blank)

    def _counted(self, found: Evaluation, where: Array | None) -> Values:
        if where is None:
            where = jnp.ones(len(found.values), bool)
        is_called = where & ~found.was_free
        self._calls = self._calls.plus(*sums(is_called, is_called & found.is_nan))
        return Values(
            jnp.where(where, found.values, jnp.nan),
            where & found.is_nan,
            where[:, None] & found.failed_components,
        )


def _by_row(flags: Array, table: Array) -> Array:
    return flags.reshape(-1, *[1] * (table.ndim - 1))


def table_where(model: Model, points: Array, where: Array, size: int | None = None) -> Array:
    """(n, width): what the sources return at the wanted `points`, in parts of this `size`."""
    batched = model._batched
    if batched.has_black_box:
        table, is_repeat = batched.table(points, where)
    else:
        table, is_repeat = model._at_wanted(lambda x: batched.table(x, None), points, where, size)
    is_called = where & ~is_repeat
    record(model, *sums(is_called, is_called & jnp.isnan(table).any(axis=1)))
    return table


# The rest is for methods whose kernels count a whole level's calls at once, which is faster.


def uncounted(model: Model) -> BatchedModel:
    """The model without its counter. Whoever calls g through it must `record` those calls."""
    return model._batched


def record(model: Model, n_calls: Array | int, n_nan: Array | int) -> None:
    """Count calls that were made through `uncounted`."""
    model._calls = model._calls.plus(n_calls, n_nan)


def recorded(model: Model, found: Evaluation) -> Evaluation:
    """`found`, after the calls behind it have been recorded."""
    record(model, *calls_behind(found))
    return found


def record_all(model: Model, calls: Calls) -> None:
    """`record`, for numbers that may not fit in an int32."""
    model._calls = model._calls.joined(calls)


def calls_so_far(model: Model) -> Calls:
    """Of this run."""
    return model._calls


def for_inner_run(model: Model) -> Model:
    """The same g with counts of its own, from 0."""
    return Model(model._batched, Calls.zero())
