"""The options of importance sampling, checked and turned into fixed shapes."""

import dataclasses
import math

from jaxrel import checks
from jaxrel.methods.importance.subspace import N_GRADIENTS
from jaxrel.model.problem import Problem, has_black_box
from jaxrel.runtime.memory import require_memory
from jaxrel_kernels.batching import on_cpu, part_size, points_at_once

DEFAULT_COMPONENTS = 8  # Each failure region needs at least one.
DEFAULT_REFINEMENTS = 2  # Each costs a batch that does not count.
_DEFAULT_SAMPLES = 10_000
_DEFAULT_SAMPLES_FOR_TARGET = 100_000_000  # only so that a hopeless run ends
_DEFAULT_BATCH = 2000
# A covariance in r directions has r²/2 entries, all of which a batch's failures must determine.
# So beyond the first number of dimensions, it is fitted in the second.
_WHOLE_SPACE = 16
_DEFAULT_RANK = 8
_FEWEST_BATCHES = 3  # so that one lucky batch does not end the run
_TIGHTEST_SMALL_TARGET = 0.002  # It takes about a million samples.
_MOST_SMALL_BATCHES = 500
_RESTARTS = 2  # Each discards the samples so far.


@dataclasses.dataclass(frozen=True)
class BatchPlan:
    """Everything that shapes the compiled program."""

    batch_size: int
    points_at_once: int
    n_refinements: int
    n_batches: int  # at most, after those
    fewest_batches: int
    n_restarts: int  # the most times that heavy weights lead to a new fit, and new samples
    n_components: int
    rank: int
    target_cov: float | None

    @property
    def is_small(self) -> bool:
        """Whether a run is likely to take at most a few thousand batches."""
        is_loose = self.target_cov is not None and self.target_cov >= _TIGHTEST_SMALL_TARGET
        n_usual_batches = self.n_batches * max(self.batch_size / _DEFAULT_BATCH, 1)
        return is_loose or n_usual_batches <= _MOST_SMALL_BATCHES

    def calls_to_refine(self, dimension: int) -> int:
        """At most."""
        gradients = N_GRADIENTS * (self.n_refinements + 1) * (self.rank < dimension)
        return self.n_refinements * self.batch_size + gradients


def batch_plan(
    problem: Problem,
    *,
    target_cov: float | None,
    max_calls: int | None,
    n_samples: int | None = None,
    n_components: int = DEFAULT_COMPONENTS,
    n_refinements: int = DEFAULT_REFINEMENTS,
    max_directions: int | None = None,
    batch_size: int | None = None,
) -> BatchPlan:
    """See `importance_sampling`. `max_calls` is the least that is left after any search."""
    dimension = problem.dimension
    if target_cov is not None:
        target_cov = checks.fraction("target_cov", target_cov)
    if n_samples is None:
        n_samples = _DEFAULT_SAMPLES if target_cov is None else _DEFAULT_SAMPLES_FOR_TARGET
    n_samples = checks.whole_number("n_samples", n_samples, 2, 10**11)
    n_refinements = checks.whole_number("n_refinements", n_refinements, 0, 1000)
    if max_directions is None:
        max_directions = dimension if dimension <= _WHOLE_SPACE else _DEFAULT_RANK
    rank = min(checks.whole_number("max_directions", max_directions, 1, 100), dimension)
    n_components = checks.whole_number("n_components", n_components, 1, 100)
    if batch_size is None:
        suitable = _suitable_batch(problem, target_cov, n_samples, rank * n_components)
        affordable = math.inf if max_calls is None else max_calls // (2 * n_refinements + 4)
        batch_size = int(max(min(suitable, affordable), 2))
    batch_size = part_size(n_samples, checks.whole_number("batch_size", batch_size, 2, 2**24))
    require_memory(
        batch_size * (4 * dimension + rank * (rank + 4 * n_components)) * 8,
        f"batch_size={batch_size:,} in {dimension:,} dimensions",
        "Lower batch_size.",
    )
    n_batches = n_samples // batch_size
    plan = BatchPlan(
        batch_size=batch_size,
        points_at_once=batch_size if has_black_box(problem) else points_at_once(dimension),
        n_refinements=n_refinements,
        n_batches=n_batches,
        fewest_batches=min(_FEWEST_BATCHES, n_batches),
        n_restarts=0 if target_cov is None else _RESTARTS,
        n_components=n_components,
        rank=rank,
        target_cov=target_cov,
    )
    fewest_calls = plan.calls_to_refine(dimension) + batch_size
    if max_calls is not None and max_calls < fewest_calls:
        raise ValueError(
            f"max_calls leaves {max_calls} calls after the search, and refining the proposal and "
            f"one batch take {fewest_calls}. Raise max_calls."
        )
    return plan


def _suitable_batch(problem: Problem, target_cov: float | None, n_samples: int, width: int) -> int:
    """An accelerator takes about as long for few points as for many, so it gets few batches.

    A run needs several times 1/cov² samples, so it does not overshoot by much with batches of
    that size. The proposal's density takes `width` numbers for each point.
    """
    if on_cpu() or has_black_box(problem):
        return _DEFAULT_BATCH
    wanted = n_samples * _DEFAULT_BATCH / _DEFAULT_SAMPLES
    if target_cov is not None:
        wanted = min(wanted, target_cov**-2)
    filling = points_at_once(max(problem.dimension, width))
    return max(min(round(wanted), filling), _DEFAULT_BATCH)
