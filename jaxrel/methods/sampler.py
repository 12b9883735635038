"""The functional core that sampling methods share: `init`, `step` and `result`."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods.gradient.nearby import Sampling
from jaxrel.methods.gradient.surface import Surface
from jaxrel.methods.progress import ProgressBar
from jaxrel.methods.rare_outcomes import Drawn, has_discrete_input, misses_an_outcome
from jaxrel.methods.run import conduct
from jaxrel.methods.tuning import unchecked, without_nan_checks
from jaxrel.model.batched import Model
from jaxrel.model.bridge import Bridge
from jaxrel.model.precision import Examined, examined, in_float64, is_float64
from jaxrel.model.problem import Problem, has_black_box, traced
from jaxrel.results.result import Result, with_precision_kept, with_precision_noted
from jaxrel.results.status import Status, first_that_applies
from jaxrel_kernels.noise import stream_of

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
    """A method bound to a problem and options. A pytree, whose leaves are mostly the problem's.

    Every state has `n_steps`, which `init` sets to 1, and `done`. Step until it is done.
    """

    _UNIT: ClassVar[str]
    _SAMPLING: ClassVar[Sampling | None] = None  # None where there is no derivative
    _bridge: Bridge | None = None  # Remembers a black box's points from one `step` to the next.

    def __init__(self, problem: Problem, plan: Any, extras: Any = None) -> None:
        self._problem, self._plan, self._extras = problem, plan, extras

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def init(self, key: Array) -> tuple[StateT, Samples]:
        """Draw the first, independent, samples."""
        self._bridge = None
        return self._take_step(key, None)

    def step(self, key: Array, state: StateT) -> tuple[StateT, Samples]:
        """Take the next step from a state that is not done. Give each step a new key."""
        return self._take_step(key, state)

    def result(self, state: StateT) -> ResultT:
        """The estimate that `state` amounts to."""
        with without_nan_checks():
            if _is_widened(state):
                model = Examined(in_float64(self._problem), True, False)
            else:
                model = examined(self._problem, may_widen=False)
            with model.precision():
                result = _result(self._on(model.problem), state)
            return with_precision_noted(result, model)

    @abc.abstractmethod
    def _blank(self) -> tuple[StateT, Any]:
        """The state before any sampling, and storage for a step's points, or None.

        Steps hand the storage on, because clearing a large array costs as much as filling it.
        """

    @abc.abstractmethod
    def _step(
        self, model: Model, stream: Array, index: Array, state: StateT, storage: Any
    ) -> tuple[StateT, Samples]:
        """Step number `index`, counting from 0. Its samples may be followed by padding."""

    @abc.abstractmethod
    def _sample_counts(self) -> tuple[int, int]:
        """The number of samples in the first step, and in later ones."""

    @abc.abstractmethod
    def _result(self, model: Model, state: StateT) -> ResultT: ...

    @abc.abstractmethod
    def _describe(self, state: StateT) -> tuple[int, int | None, str]:
        """For the progress bar: units finished, units in all if known, and a remark."""

    @property
    def _n_components(self) -> int:
        return len(self._problem._limit_state.component_names)

    def _take_step(self, key: Array, state: StateT | None) -> tuple[StateT, Samples]:
        key = checks.random_key(key)
        with without_nan_checks():
            if state is None or has_black_box(self._problem):
                model = examined(self._problem, (key, self._extras))
                model.warn_if_widened(stacklevel=3)
            elif _is_widened(state):  # A run keeps the precision that it began in.
                model = Examined(in_float64(self._problem), True, False)
            else:
                model = Examined(traced(self._problem), False, False)
            sampler = self._on(model.problem)
            if has_black_box(model.problem):
                bridge = self._bridge = self._bridge or Bridge(model.problem, key)
                with bridge.opened():
                    output = bridge.call(unchecked, _step, sampler, bridge.channel, key, state)
            else:
                with model.precision():
                    output = _step(sampler, None, key, state)
            return with_precision_kept(output) if model.is_widened else output

    def _run(self, key: Array, progress: bool | None) -> ResultT:
        return conduct(self, key, progress)

    def _in_lanes(self, key: Array, bar: ProgressBar) -> ResultT | None:
        """A large run on several devices or cores, if the method can share one out."""
        return None

    def _concluded(self, model: Model, state: StateT) -> tuple[ResultT, Surface | None]:
        """The result, and the limit state if the method knows it without samples."""
        return self._checked_result(model, state), None

    def _drawn(self, model: Model, state: StateT) -> Drawn | None:
        """What the run has seen, if the method can miss a rare outcome of a discrete input."""
        return None

    def _checked_result(self, model: Model, state: StateT) -> ResultT:
        result = self._result(model, state)
        inputs = self._problem._inputs
        if not has_discrete_input(inputs) or (drawn := self._drawn(model, state)) is None:
            return result
        is_missing = misses_an_outcome(inputs, drawn, result.log_pf, result.cov)
        is_sound = result.ok | (result.status == Status.POOR_MIXING.value)
        status = first_that_applies(
            (is_missing & is_sound, Status.UNSEEN_OUTCOME), (True, result.status)
        )
        return dataclasses.replace(result, status=status)

    def _has_derivative(self, result: Any) -> Array | bool:
        """Whether the result rests on the samples that were weighed."""
        return True

    def _weighed(self, before: StateT, after: StateT, values: Array) -> tuple[Array, Array]:
        """For derivatives: a step's log weights, and the g up to which its samples reach."""
        return jnp.zeros_like(values), jnp.full((), jnp.inf)

    def _on(self, problem: Problem) -> Self:
        return self._unflatten(self._plan, [problem, self._extras])

    def _flatten(self) -> tuple[tuple[Problem, Any], Any]:
        return (self._problem, self._extras), self._plan

    @classmethod
    def _unflatten(cls, plan: Any, children: Iterable[Any]) -> Self:
        sampler = object.__new__(cls)
        (sampler._problem, sampler._extras), sampler._plan = children, plan
        return sampler


def _is_widened(state: Any) -> bool:
    """Whether it is of a run in float64, while JAX is in float32."""
    leaves = jax.tree.leaves(state)
    return not is_float64() and any(getattr(x, "dtype", None) == "float64" for x in leaves)


@jax.jit
def _step(sampler: Sampler, channel: Any, key: Array, state: Any) -> tuple[Any, Samples]:
    (blank, storage), (n_first, n_later) = sampler._blank(), sampler._sample_counts()
    state, count = (blank, n_first) if state is None else (state, n_later)
    model, stream = Model(sampler._problem, channel), stream_of(key)
    state, samples = sampler._step(model, stream, state.n_steps, state, storage)
    return state, Samples(samples.points[:count], samples.values[:count])


@jax.jit
def _result(sampler: Sampler, state: Any) -> Any:
    return sampler._checked_result(Model(sampler._problem), state)
