"""A method one step at a time, for a loop of the user's."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Generic, Self

import jax
from jax import Array

from jaxrel import checks
from jaxrel.model.bridge import Bridge
from jaxrel.model.precision import Examined, examined, in_float64, is_float64
from jaxrel.model.problem import Problem, checked_problem, has_black_box, traced
from jaxrel.results.result import with_precision_kept, with_precision_noted
from jaxrel.runtime import compiled
from jaxrel.runtime.edition import as_it_stands, checked_method
from jaxrel.runtime.method import Method, ResultT, Samples, StateT
from jaxrel.runtime.state import RunState
from jaxrel.runtime.tuning import unchecked, without_nan_checks


class Sampler(Generic[StateT, ResultT]):
    """A method that you run one step at a time, in a loop of your own.

    Call `init`, then `step` until the state is `done`, then `result`. Every state has `done` and
    `n_steps`, which `init` sets to 1. It also shows the attributes of the method's own state. A
    sampler is a pytree, whose leaves are mostly the problem's.

    Args:
        method: An instance of a `Method`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
    """

    _bridge: Bridge | None = None  # Remembers a black box's points from one `step` to the next.

    def __init__(self, method: Method[StateT, ResultT], problem: Problem) -> None:
        self._method = checked_method(method)
        self._problem = checked_problem(problem)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _register(cls)

    def init(self, key: Array) -> tuple[RunState[StateT], Samples]:
        """Take the first step, and return the state and that step's samples.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
        """
        self._bridge = None
        return self._take_step(key, None)

    def step(self, key: Array, state: RunState[StateT]) -> tuple[RunState[StateT], Samples]:
        """Take the next step, and return the new state and that step's samples.

        Args:
            key: A new JAX random key for each step.
            state: A state that is not yet `done`.
        """
        return self._take_step(key, state)

    def result(self, state: RunState[StateT]) -> ResultT:
        """Turn a state into the method's result.

        Args:
            state: The last state.
        """
        with without_nan_checks():
            if _is_widened(state):
                model = Examined(in_float64(self._problem), True, False)
            else:
                model = examined(self._problem, may_widen=False)
            result, _ = self._call(compiled.conclusion, model, state)
            return with_precision_noted(result, model)

    def _take_step(
        self, key: Array, state: RunState[StateT] | None
    ) -> tuple[RunState[StateT], Samples]:
        key = checks.random_key(key)
        with without_nan_checks():
            if state is None or has_black_box(self._problem):
                model = examined(self._problem, (key, self._method))
                model.warn_if_widened(stacklevel=3)
            elif _is_widened(state):  # A run keeps the precision that it began in.
                model = Examined(in_float64(self._problem), True, False)
            else:
                model = Examined(traced(self._problem), False, False)
            if has_black_box(model.problem):
                self._bridge = self._bridge or Bridge(model.problem, key)
            output = self._call(compiled.single_step, model, key, state)
            return with_precision_kept(output) if model.is_widened else output

    def _call(self, program: Callable[..., Any], model: Examined, *arguments: Any) -> Any:
        with model.precision():
            arguments = as_it_stands(self._method, model.problem), model.problem, *arguments
            if self._bridge is None or checks.in_trace(arguments):
                return program(None, *arguments)
        with self._bridge.opened():
            return self._bridge.call(unchecked, program, self._bridge.channel, *arguments)

    def _flatten(self) -> tuple[tuple[Problem, Method[StateT, ResultT]], None]:
        return (self._problem, self._method), None

    @classmethod
    def _unflatten(cls, _: None, children: Iterable[Any]) -> Self:
        sampler = object.__new__(cls)
        sampler._problem, sampler._method = children
        return sampler


def problem_of(sampler: Sampler[Any, Any]) -> Problem:
    """The problem that it is bound to."""
    return sampler._problem


def _register(kind: type[Sampler[Any, Any]]) -> None:
    jax.tree_util.register_pytree_node(kind, kind._flatten, kind._unflatten)


_register(Sampler)


def _is_widened(state: RunState[Any]) -> bool:
    """Whether it is of a run in float64, while JAX is in float32."""
    leaves = jax.tree.leaves(state)
    return not is_float64() and any(getattr(x, "dtype", None) == "float64" for x in leaves)
