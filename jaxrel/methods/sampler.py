"""The functional core that sampling methods share: `init`, `step` and `result`."""

import abc
from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
from jax import Array, lax

from jaxrel import checks
from jaxrel.methods.driver import checked_progress, drive
from jaxrel.model.problem import Model, Problem, as_it_stands
from jaxrel.results.result import Result, warn_unless_ok
from jaxrel_kernels.noise import as_threefry, subkey

StateT = TypeVar("StateT")
ResultT = TypeVar("ResultT", bound=Result)


class Samples(NamedTuple):
    """The samples behind one step.

    Attributes:
        points: (n, dimension), in standard normal space.
        values: (n,) g at those points, with NaN replaced as `on_nan` says.
    """

    points: Array
    values: Array


class Sampler(abc.ABC, Generic[StateT, ResultT]):
    """A method bound to a problem and options. A pytree, whose leaves are the problem's.

    Every state has `n_steps`, which `init` sets to 1, and `done`. Step until it is done.
    """

    _UNIT: ClassVar[str]

    def __init__(self, problem: Problem, plan: Any) -> None:
        self._problem, self._plan = problem, plan

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def init(self, key: Array) -> tuple[StateT, Samples]:
        """Draw the first, independent, samples."""
        return _init(self._as_it_stands(), checks.random_key(key))

    def step(self, key: Array, state: StateT) -> tuple[StateT, Samples]:
        """Take the next step from a state that is not done. Give each step a new key."""
        return _step(self._as_it_stands(), checks.random_key(key), state)

    def result(self, state: StateT) -> ResultT:
        """The estimate that `state` amounts to."""
        return _result(self, state)

    @abc.abstractmethod
    def _init(self, model: Model, key: Array) -> tuple[StateT, Samples]: ...

    @abc.abstractmethod
    def _step(self, model: Model, key: Array, state: StateT) -> tuple[StateT, Samples]: ...

    @abc.abstractmethod
    def _result(self, model: Model, state: StateT) -> ResultT: ...

    @abc.abstractmethod
    def _describe(self, state: StateT) -> tuple[int, int | None, str]:
        """For the progress bar: units finished, units in all if known, and a remark."""

    def _run(self, key: Array, progress: bool | None) -> ResultT:
        key, progress = checks.random_key(key), checked_progress(progress)
        state = drive(
            partial(_advance, self, key),
            _start(self, key),
            position=lambda state: (state.n_steps, state.done),
            describe=self._describe,
            unit=self._UNIT,
            progress=progress,
        )
        result = self.result(state)
        warn_unless_ok(result, stacklevel=3)
        return result

    def _as_it_stands(self) -> Self:
        return self._unflatten(self._plan, [as_it_stands(self._problem)])

    def _flatten(self) -> tuple[tuple[Problem], Any]:
        return (self._problem,), self._plan

    @classmethod
    def _unflatten(cls, plan: Any, children: Iterable[Problem]) -> Self:
        sampler = object.__new__(cls)
        (sampler._problem,), sampler._plan = children, plan
        return sampler


@jax.jit
def _init(sampler: Sampler, key: Array) -> Any:
    return sampler._init(Model(sampler._problem), as_threefry(key))


@jax.jit
def _step(sampler: Sampler, key: Array, state: Any) -> Any:
    return sampler._step(Model(sampler._problem), as_threefry(key), state)


@jax.jit
def _result(sampler: Sampler, state: Any) -> Any:
    return sampler._result(Model(sampler._problem), state)


@jax.jit
def _start(sampler: Sampler, key: Array) -> Any:
    return sampler._init(Model(sampler._problem), as_threefry(key))[0]


@partial(jax.jit, donate_argnames="state")
def _advance(sampler: Sampler, key: Array, state: Any, until: Array) -> Any:
    model, key = Model(sampler._problem), as_threefry(key)
    # `init` uses the key's own subkeys from 0 up, so steps count down from the top.
    return lax.while_loop(
        lambda state: ~state.done & (state.n_steps < until),
        lambda state: sampler._step(model, subkey(key, -state.n_steps), state)[0],
        state,
    )
