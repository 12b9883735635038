"""Subset simulation, as one call and as `init` and `step`."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.mcmc.level import SubsetState, before_first_level, close_and_count, fill_level
from jaxrel.mcmc.level_method import LevelMethod
from jaxrel.mcmc.plan import FIRST_SPREAD, BiasCorrection, LevelPlan, level_plan
from jaxrel.mcmc.proposals import KernelOption
from jaxrel.mcmc.sharded import run_on_workers
from jaxrel.mcmc.threshold import next_threshold
from jaxrel.model.batched import workload_of
from jaxrel.model.problem import Problem, TracedProblem, checked_problem, has_black_box
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.status import Status, first_that_applies
from jaxrel.results.subset import SubsetResult, is_poorly_mixed, log_variance_of
from jaxrel.runtime.method import Samples
from jaxrel.runtime.model import Model, uncounted
from jaxrel.runtime.progress import ProgressBar
from jaxrel.runtime.rare_outcomes import Drawn
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel.runtime.sampler import Sampler
from jaxrel.runtime.state import RunState
from jaxrel.runtime.workers import Workers
from jaxrel_kernels.noise import words_of

# Where g computes fewer numbers for a point, choosing the seeds takes most of the time.
_WORTH_A_CORE = 300
# Numbers in a level, which repay the few milliseconds that bringing the workers together takes.
_WORTH_WORKERS = 3e8
_WORK_OF_A_NORMAL = 50


@register
def subset_simulation(
    key: Array,
    problem: Problem,
    *,
    n_samples: int = 10_000,
    p0: float = 0.1,
    chain_length: int | None = None,
    max_levels: int | None = None,
    max_calls: int | None = None,
    kernel: KernelOption = "conditional",
    spread: float = FIRST_SPREAD,
    adaptive: bool = True,
    reuse_seeds: bool = True,
    drop_threshold_seeds: bool = True,
    bias_correction: BiasCorrection | None = None,
    progress: bool | None = None,
) -> SubsetResult:
    """Estimate a small pf by subset simulation, which closes in on failure level by level.

    It needs no gradient, and suits a rough g or many inputs. It writes pf = P(g ≤ b₁) · P(g ≤ b₂ |
    g ≤ b₁) ⋯ P(g ≤ 0 | g ≤ bₘ₋₁). Each threshold b is set so that a share `p0` of a level's samples
    lies below it. Those are the seeds of the Markov chains that fill the next level. The variants
    are those of Blandfort, "Subset Simulation and Interpolation", chapter 4.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        n_samples: The samples in each level. Four times as many halve the error.
        p0: The share of a level's samples that seeds the next level.
        chain_length: The samples in a chain, counting its seed if seeds are reused. By default it
            is 10, or 1/`p0` if that is more.
        max_levels: Give up after this many levels. By default, enough to reach pf = 1e-30.
        max_calls: The most calls of g. A level is run whole or not at all.
        kernel: How the chains move: "conditional" for conditional sampling, "metropolis" for
            component-wise Metropolis, or your own `kernel(key, point, spread)` that returns a
            candidate. Your own must be reversible with respect to the standard normal distribution,
            which `rel.protocol.check_kernel` tests. It also gets `g` and `threshold` if it has
            parameters of those names.
        spread: The standard deviation of a proposed move in the first chains. It is 0.65 by
            default, and at most 1.
        adaptive: Whether the spread is adapted between levels.
        reuse_seeds: Whether seeds count among the next level's samples.
        drop_threshold_seeds: Whether the sample that set the threshold, and its repeats, are left
            out of the seeds.
        bias_correction: The probability that is used for each level. "realised" is the share of
            samples that go on, "effective" is `p0` less Blandfort's correction, and "none" is `p0`.
            The default is "realised", or "none" if threshold seeds are kept.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 5 - u, rel.Normal(0.0, 1.0))
        >>> print(f"{rel.subset_simulation(jax.random.key(0), problem).beta:.0f}")
        5
    """
    method = SubsetSimulation.of(
        problem,
        n_samples=n_samples,
        p0=p0,
        chain_length=chain_length,
        max_levels=max_levels,
        max_calls=max_calls,
        kernel=kernel,
        spread=spread,
        adaptive=adaptive,
        reuse_seeds=reuse_seeds,
        drop_threshold_seeds=drop_threshold_seeds,
        bias_correction=bias_correction,
    )
    return run(key, method, problem, progress=progress)


class SubsetSampler(Sampler[SubsetState, SubsetResult]):
    """`subset_simulation` one level at a time, for a loop of your own or to see every level.

    It has the methods `init`, `step` and `result` of `protocol.Sampler`. Besides `done` and
    `n_steps`, the state has the latest `threshold`, the `log_probability` of g being below it, the
    `seeds` in standard normal space, g at those as `seed_values`, and the next `spread`.

    Args:
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        **options: Those of `subset_simulation`, except `progress`.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        options = checks.with_defaults("SubsetSampler", options, subset_simulation)
        super().__init__(SubsetSimulation.of(problem, **options), problem)


class SubsetSimulation(LevelMethod[SubsetState, SubsetResult]):
    """Each level is filled, cut at the p0-quantile of g, and leaves its survivors as seeds."""

    plan: LevelPlan
    is_first: bool | None = None  # whether its steps are the first level, if that is known

    @classmethod
    def of(cls, problem: Problem, **options: Any) -> Self:
        """With the options of `subset_simulation`, checked."""
        problem = checked_problem(problem)
        return cls(plan=level_plan(problem.dimension, has_black_box(problem), **options))

    def init(self, model: Model) -> SubsetState:
        return before_first_level(self.plan, model.dimension, model.n_components)

    def step_into(
        self, storage: Array, model: Model, key: Array, index: Array, state: SubsetState
    ) -> tuple[SubsetState, Samples]:
        g = uncounted(model)
        is_first = index == 0 if self.is_first is None else self.is_first
        filled = fill_level(
            self.plan, g.evaluate, words_of(key), state, is_first, storage, g.differentiable_at
        )
        threshold = next_threshold(self.plan, filled.population)
        state = close_and_count(self.plan, model, state, index, filled, threshold)
        return state, Samples(filled.population.points, filled.population.values)

    def is_done(self, model: Model, state: SubsetState) -> Array:
        return state.is_last

    def result(self, model: Model, state: SubsetState) -> SubsetResult:
        plan = self.plan
        history = LevelRecord.unpacked(state.history)
        has_reached_failure = state.threshold <= 0
        variance = log_variance_of(history, state.n_levels)
        n_first = history.n_samples[0] if model.on_nan == "skip" else plan.n_samples
        n_independent = jnp.where(
            state.n_levels == 1, jnp.int32(n_first), min(plan.n_chains, plan.n_seeds)
        )
        return SubsetResult(
            log_pf=jnp.where(has_reached_failure, state.log_probability, jnp.nan),
            cov=jnp.sqrt(jnp.expm1(variance)),
            status=first_that_applies(
                (~has_reached_failure & jnp.any(history.nominal_share == 1), Status.STALLED),
                (~has_reached_failure, plan.out_of_levels),
                (is_poorly_mixed(history), Status.POOR_MIXING),
            ),
            component_shares=model.by_component(state.seed_components.mean(axis=0, dtype=float)),
            n_levels=state.n_levels,
            failure_samples=model.physical(state.seeds),
            _normal_failures=state.seeds,
            _nan_ledger=state.nan_ledger,
            _rows=state.history,
            _seed_values=state.seed_values,
            _n_independent=n_independent,
        )

    def describe(self, state: SubsetState) -> str:
        return f"P(g <= {float(state.threshold):.3g}) = {math.exp(state.log_probability):.1e}"

    # What follows is optional; see runtime/capabilities.py.

    def empty_storage(self, model: Model) -> Array:
        return jnp.zeros((self.plan.larger_size, model.dimension))

    def for_steps(self, *, is_first: bool) -> Self:
        return dataclasses.replace(self, is_first=is_first)

    def is_small(self) -> bool:
        return super().is_small() and self.plan.kernel.calls_in_proposal == 0

    def sample_counts(self) -> tuple[int, int]:
        return self.plan.n_samples, self.plan.n_kept + self.plan.n_new

    def n_pooled_batches(self) -> None:
        return None

    def sample_weights(
        self, before: SubsetState, after: SubsetState, values: Array
    ) -> tuple[Array, Array]:
        return jnp.zeros_like(values), before.threshold

    def drawn(self, model: Model, state: SubsetState) -> Drawn:
        return Drawn(state.seeds, self.plan.n_samples, uncounted(model))

    def run_on_workers(
        self, problem: TracedProblem, key: Array, bar: ProgressBar
    ) -> RunState[SubsetState] | None:
        if problem.on_nan == "skip":  # Judging where NaNs lie takes the points in one place.
            return None
        workers = Workers.at_most(self.plan.n_shareable)
        # Workers hold the seeds twice, which is too much for one memory if most samples are seeds.
        is_mostly_seeds = 2 * self.plan.n_seeds > self.plan.n_samples
        in_g = workload_of(problem).numbers
        in_level = self.plan.n_samples * (in_g + _WORK_OF_A_NORMAL * problem.dimension)
        is_cheap = in_g < _WORTH_A_CORE or in_level < _WORTH_WORKERS
        if workers.count == 1 or (workers.mesh is None and (is_cheap or is_mostly_seeds)):
            return None
        return run_on_workers(self, self.plan, problem, key, workers, bar)
