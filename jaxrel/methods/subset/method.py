"""Subset simulation, as one call and as `init` and `step`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.methods import nans
from jaxrel.methods.gradient.nearby import Sampling
from jaxrel.methods.lanes import Lanes
from jaxrel.methods.progress import ProgressBar
from jaxrel.methods.rare_outcomes import Drawn
from jaxrel.methods.sampler import Sampler, Samples
from jaxrel.methods.subset.levels import SubsetState, before_first_level, next_level
from jaxrel.methods.subset.plan import BiasCorrection, Kernel, Plan, make_plan
from jaxrel.methods.subset.sharded import run_in_lanes
from jaxrel.methods.workload import workload_of
from jaxrel.model.batched import Model
from jaxrel.model.problem import Problem, checked_problem, has_black_box
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.status import Status, first_that_applies
from jaxrel.results.subset import SubsetResult, is_poorly_mixed, log_variance_of

# Where g computes fewer numbers for a point, choosing the seeds takes most of the time.
_WORTH_A_CORE = 50


def subset_simulation(
    key: Array,
    problem: Problem,
    *,
    n_samples: int = 10_000,
    p0: float = 0.1,
    chain_length: int | None = None,
    max_levels: int | None = None,
    max_calls: int | None = None,
    kernel: Kernel = "conditional",
    spread: float = 0.65,
    adaptive: bool = True,
    reuse_seeds: bool = True,
    drop_threshold_seeds: bool = True,
    bias_correction: BiasCorrection | None = None,
    progress: bool | None = None,
) -> SubsetResult:
    """Estimate a small pf as a product of conditional probabilities of about `p0`.

    pf = P(g ≤ b₁) · P(g ≤ b₂ | g ≤ b₁) ⋯ P(g ≤ 0 | g ≤ bₘ₋₁), with each threshold set by the
    samples of the level before, and each level filled by Markov chains. The variants are those of
    Blandfort, "Subset Simulation and Interpolation", chapter 4.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        n_samples: the samples in each level.
        p0: the share of them that seeds the next level.
        chain_length: the samples in a chain, counting its seed if seeds are reused. By default
            10, or 1/p0 if that is more.
        max_levels: give up after this many levels. By default, enough to reach pf = 1e-30.
        max_calls: never call g more often than this.
        kernel: "conditional" (conditional sampling), "metropolis" (component-wise Metropolis), or
            your own `kernel(key, point, spread) -> candidate`, which must be reversible with
            respect to the standard normal distribution.
        spread: the proposal's standard deviation in the first chains, at most 1.
        adaptive: whether the spread is adapted between levels.
        reuse_seeds: whether seeds count among the next level's samples.
        drop_threshold_seeds: whether the sample that set the threshold, and its repeats, are
            left out of the seeds.
        bias_correction: what a level is credited with. "realised": the share of samples that go
            on; the default when threshold seeds are dropped. "effective": p0, less the thesis's
            correction. "none": p0.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 5 - u, rel.Normal(0.0, 1.0))
        >>> print(f"{rel.subset_simulation(jax.random.key(0), problem).beta:.0f}")
        5
    """
    sampler = SubsetSampler(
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
    return sampler._run(key, progress)


DEFAULTS = checks.with_defaults("", {}, subset_simulation)


class SubsetSampler(Sampler[SubsetState, SubsetResult]):
    """`subset_simulation` one level at a time. It takes the same options, except `progress`."""

    _UNIT, _SAMPLING = "level", Sampling.LEVELS
    _plan: Plan

    def __init__(self, problem: Problem, **options: Any) -> None:
        problem = checked_problem(problem)
        options = checks.with_defaults("SubsetSampler", options, subset_simulation)
        super().__init__(problem, make_plan(problem.dimension, has_black_box(problem), **options))

    def _blank(self) -> tuple[SubsetState, Array]:
        plan, dimension = self._plan, self._problem.dimension
        state = before_first_level(plan, dimension, self._n_components)
        return state, jnp.zeros((plan.larger_size, dimension))

    def _step(
        self, model: Model, stream: Array, index: Array, state: SubsetState, storage: Array
    ) -> tuple[SubsetState, Samples]:
        state, population = next_level(self._plan, model, stream, state, index, storage)
        return state, Samples(population.points, population.values)

    def _in_lanes(self, key: Array, bar: ProgressBar) -> SubsetResult | None:
        if self._problem.on_nan == "skip":  # Judging where NaNs lie takes the points in one place.
            return None
        lanes = Lanes.at_most(self._plan.n_shareable)
        # Lanes hold the seeds twice, which is too much for one memory if most samples are seeds.
        is_mostly_seeds = 2 * self._plan.n_seeds > self._plan.n_samples
        is_cheap = workload_of(self._problem).numbers < _WORTH_A_CORE
        if lanes.count == 1 or (lanes.mesh is None and (is_cheap or is_mostly_seeds)):
            return None
        state = run_in_lanes(self, key, lanes, bar)
        return self.result(state if lanes.mesh is None else jax.device_get(state))

    def _sample_counts(self) -> tuple[int, int]:
        return self._plan.n_samples, self._plan.n_kept + self._plan.n_new

    def _weighed(
        self, before: SubsetState, after: SubsetState, values: Array
    ) -> tuple[Array, Array]:
        return jnp.zeros_like(values), before.threshold

    def _result(self, model: Model, state: SubsetState) -> SubsetResult:
        plan, valid = self._plan, model.has_valid_parameters()
        estimated = valid & (state.threshold <= 0)
        history = LevelRecord.unpacked(state.history)
        log_pf = jnp.where(estimated, state.log_probability, jnp.nan)
        variance = log_variance_of(history, state.n_steps)
        cov = jnp.where(estimated, jnp.sqrt(jnp.expm1(variance)), jnp.inf)
        ledger = state.nan_ledger.under(model.on_nan)
        status = first_that_applies(
            (~valid, Status.INVALID_PARAMETER),
            nans.case_of(ledger, log_pf, cov),
            (~estimated & jnp.any(history.nominal_share == 1), Status.STALLED),
            (~estimated, plan.out_of_levels),
            (is_poorly_mixed(history), Status.POOR_MIXING),
        )
        n_first = history.n_samples[0].astype(jnp.int32) if model.skips_nan else plan.n_samples
        return SubsetResult(
            log_pf=log_pf,
            cov=cov,
            status=status,
            component_shares=model.by_component(
                jnp.where(estimated, state.seed_marks.mean(axis=0, dtype=float), jnp.nan)
            ),
            n_levels=state.n_steps,
            failure_samples=jax.tree.map(
                lambda x: jnp.where(estimated, x, jnp.nan), model.physical(state.seeds)
            ),
            _calls=state.calls,
            _nans=state.nans,
            _nan_ledger=ledger,
            _rows=state.history,
            _seed_values=state.seed_values,
            _n_independent=jnp.where(
                state.n_steps == 1, n_first, min(plan.n_chains, plan.n_seeds)
            ).astype(jnp.int32),
        )

    def _drawn(self, model: Model, state: SubsetState) -> Drawn:
        return Drawn(state.seeds, self._plan.n_samples, model)

    def _describe(self, state: SubsetState) -> tuple[int, int | None, str]:
        level, probability = int(state.n_steps), np.exp(float(state.log_probability))
        remark = f"P(g <= {float(state.threshold):.3g}) = {probability:.1e}"
        return level, level if state.done else None, remark
