"""What all methods that go level by level have in common."""

import abc
from typing import ClassVar

from jax import Array

from jaxrel.runtime.method import Method, ResultT, Samples, StateT
from jaxrel.runtime.model import Model

MOST_IN_SMALL_JOB = 10_000  # samples a level, which is the default


class LevelMethod(Method[StateT, ResultT]):
    """A step is a level, whose points are written over those of the level before."""

    unit: ClassVar[str] = "level"

    @abc.abstractmethod
    def empty_storage(self, model: Model) -> Array:
        """Room for any level's points."""

    @abc.abstractmethod
    def step_into(
        self, storage: Array, model: Model, key: Array, index: Array, state: StateT
    ) -> tuple[StateT, Samples]:
        """Level number `index`, counting from 0. Its samples may be followed by padding."""

    @abc.abstractmethod
    def sample_counts(self) -> tuple[int, int]:
        """The number of samples in the first level, and in later ones."""

    def is_small(self) -> bool:
        """See `KnowsItsSize`."""
        return self.sample_counts()[0] <= MOST_IN_SMALL_JOB

    def step(self, model: Model, key: Array, index: Array, state: StateT) -> tuple[StateT, Samples]:
        return self.step_into(self.empty_storage(model), model, key, index, state)
