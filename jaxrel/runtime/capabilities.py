"""What a method may offer beyond the four functions. The runtime uses each if it is there."""

from typing import Any, Protocol, TypeVar, runtime_checkable

from jax import Array

from jaxrel.model.problem import TracedProblem
from jaxrel.results.result import Result
from jaxrel.runtime.gradient.surface import Surface
from jaxrel.runtime.method import Samples
from jaxrel.runtime.model import Model
from jaxrel.runtime.progress import ProgressBar
from jaxrel.runtime.rare_outcomes import Drawn
from jaxrel.runtime.state import RunState

State = TypeVar("State")
GivenState = TypeVar("GivenState", contravariant=True)


@runtime_checkable
class HasSampleCounts(Protocol):
    """Its steps' samples may be followed by padding."""

    def sample_counts(self) -> tuple[int, int]:
        """The number of samples in the first step, and in later ones."""


@runtime_checkable
class KnowsItsSize(Protocol):
    """A small job runs on the CPU device, and in pieces, with g compiled apart.

    So it calls g in no `scan` or `vmap`, unless its class says that `runs_in_pieces` is False.
    """

    def is_small(self) -> bool:
        """Whether compiling one fused loop would take far longer than that loop saves."""


@runtime_checkable
class ReusesStorage(Protocol[State]):
    """A step writes its points over the last step's, since clearing costs as much as filling."""

    def empty_storage(self, model: Model) -> Array:
        """Room for any step's points."""

    def step_into(
        self, storage: Array, model: Model, key: Array, index: Array, state: State
    ) -> tuple[State, Samples]:
        """`step`, whose samples' points are `storage` after it has been written."""


@runtime_checkable
class BeginsDifferently(Protocol):
    """Its first step is unlike the others, and an accelerator would wait to be told which it is."""

    def for_steps(self, *, is_first: bool) -> Any:
        """The same method, for the first step alone or for the later ones."""


@runtime_checkable
class CountsProgress(Protocol[GivenState]):
    """Its progress is in other units than steps, or has a known end."""

    def progress(self, state: GivenState) -> tuple[int, int]:
        """The units that are finished, and the most that there will be."""


@runtime_checkable
class Shardable(Protocol):
    """One large run can be shared out among devices or cores."""

    def run_on_workers(
        self, problem: TracedProblem, key: Array, bar: ProgressBar
    ) -> RunState[Any] | None:
        """The last state, or None if this run is not worth sharing out."""


@runtime_checkable
class KnowsItsDraws(Protocol[GivenState]):
    """It says what it has seen of discrete inputs, where the runtime would have to guess."""

    def drawn(self, model: Model, state: GivenState) -> Drawn | None:
        """None if the method cannot miss a rare outcome, or has a check of its own."""


@runtime_checkable
class DifferentiableBySamples(HasSampleCounts, Protocol[GivenState]):
    """Its samples near g = 0, with their weights, give the derivatives of pf."""

    def n_pooled_batches(self) -> int | None:
        """At most how many steps' independent samples count; None if the last step's chains do."""

    def sample_weights(
        self, before: GivenState, after: GivenState, values: Array
    ) -> tuple[Array, Array]:
        """A step's log weights, and the value of g up to which its samples reach."""


@runtime_checkable
class MayLackDerivative(Protocol):
    """It may finish by another way than through the samples that were weighed."""

    def has_derivative(self, result: Any) -> Array:
        """Whether this result of its own rests on those samples."""


@runtime_checkable
class DifferentiableBySurface(Protocol[GivenState]):
    """It finds points of g = 0 itself."""

    def result_and_surface(self, model: Model, state: GivenState) -> tuple[Result, Surface]:
        """`result`, and those points with their weights."""


@runtime_checkable
class PreparesDerivative(Protocol):
    """Its surface takes work, which it does only when asked."""

    def for_derivative(self) -> Any:
        """The same method, whose surface has its weights."""
