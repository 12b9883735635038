"""Sequential importance sampling, as one call and as `init` and `step`."""

from __future__ import annotations

import math
from typing import Any, Literal, Self

import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.mcmc.level_method import LevelMethod
from jaxrel.methods.sis.levels import SisState, before_first_level, next_level
from jaxrel.methods.sis.plan import SisPlan, sis_plan
from jaxrel.model.problem import Problem, checked_problem, has_black_box
from jaxrel.results.sis import SisResult
from jaxrel.results.status import Status, first_that_applies
from jaxrel.results.subset import FEWEST_FAMILIES
from jaxrel.runtime import nans
from jaxrel.runtime.method import Samples
from jaxrel.runtime.model import Model, record, uncounted
from jaxrel.runtime.rare_outcomes import Drawn
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel.runtime.sampler import Sampler
from jaxrel_kernels.fusion import sums
from jaxrel_kernels.noise import words_of


@register
def sis(
    key: Array,
    problem: Problem,
    *,
    n_samples: int = 10_000,
    weight_cov: float = 1.5,
    shift: bool = True,
    chain_length: int = 10,
    burn_in: int = 5,
    proposal: Literal["conditional", "mixture"] = "conditional",
    n_components: int = 6,
    max_levels: int = 100,
    max_calls: int | None = None,
    progress: bool | None = None,
) -> SisResult:
    """Estimate pf by sequential importance sampling, through densities that close in on failure.

    It is an alternative to subset simulation, and with `proposal="mixture"` it suits a few inputs
    and several failure regions. Each level samples a density Φ(−g(u)/σ)·φ(u) with a smaller σ than
    the last. pf is the product of the mean weights from each density to the next, and from the last
    to the failure region. This is Algorithm 3.1 of Ehre, Papaioannou, Sudret and Straub,
    "Sequential active learning of low-dimensional model representations for reliability analysis".

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        n_samples: The samples in each level, rounded down to whole chains.
        weight_cov: The coefficient of variation of each level's weights, which sets the next σ.
        shift: Whether a density may aim at g ≤ b > 0 while all samples are many σ from failure.
            Without it, as in the paper, rare huge weights may spoil the estimate and its error, and
            the status is then `HEAVY_WEIGHTS`.
        chain_length: The samples that each Markov chain gives.
        burn_in: The steps that a chain takes before its first sample.
        proposal: How the chains move. "conditional" is conditional sampling, for any dimension.
            "mixture" draws from a fitted Gaussian mixture, which is better in a few dimensions and
            is refused above 30.
        n_components: The number of Gaussians in that mixture.
        max_levels: Give up after this many levels.
        max_calls: The most calls of g. It is never exceeded.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 5 - u, rel.Normal(0.0, 1.0))
        >>> print(f"{rel.sis(jax.random.key(0), problem).beta:.0f}")
        5
    """
    method = SequentialImportanceSampling.of(
        problem,
        n_samples=n_samples,
        weight_cov=weight_cov,
        shift=shift,
        chain_length=chain_length,
        burn_in=burn_in,
        proposal=proposal,
        n_components=n_components,
        max_levels=max_levels,
        max_calls=max_calls,
    )
    return run(key, method, problem, progress=progress)


class SisSampler(Sampler[SisState, SisResult]):
    """`sis` one level at a time, for a loop of your own or to see every level.

    It has the methods `init`, `step` and `result` of `protocol.Sampler`. Besides `done` and
    `n_steps`, the state has the next `density` Φ((b − g)/σ)·φ(u) as (1/σ, b), the log of its
    normalising constant as `log_probability`, the `seeds` in standard normal space, g at those as
    `seed_values`, and the next `spread`.

    Args:
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        **options: Those of `sis`, except `progress`.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        options = checks.with_defaults("SisSampler", options, sis)
        super().__init__(SequentialImportanceSampling.of(problem, **options), problem)


class SequentialImportanceSampling(LevelMethod[SisState, SisResult]):
    """Each level moves its samples, weighs them toward the next density, and resamples."""

    plan: SisPlan

    @classmethod
    def of(cls, problem: Problem, **options: Any) -> Self:
        """With the options of `sis`, checked."""
        problem = checked_problem(problem)
        return cls(plan=sis_plan(problem.dimension, has_black_box(problem), **options))

    def init(self, model: Model) -> SisState:
        return before_first_level(self.plan, model.dimension, model.n_components)[0]

    def step_into(
        self, storage: Array, model: Model, key: Array, index: Array, state: SisState
    ) -> tuple[SisState, Samples]:
        evaluate = uncounted(model).evaluate
        skips = model.on_nan == "skip"
        after, population = next_level(
            self.plan, evaluate, words_of(key), state, index, storage, skips=skips
        )
        is_called = ~jnp.isnan(population.values) & ~population.was_free
        n_nan, n_calls = sums(population.saw_nan, is_called)
        record(model, n_calls, n_nan)
        ledger = nans.after_level(
            state.nan_ledger,
            model,
            population,
            (n_nan, n_calls),
            log_probability=state.log_probability,
            is_first=index == 0,
            is_last=after.is_last,
        )
        return after._replace(nan_ledger=ledger), Samples(population.points, population.values)

    def is_done(self, model: Model, state: SisState) -> Array:
        return state.is_last

    def result(self, model: Model, state: SisState) -> SisResult:
        has_reached_failure = jnp.isinf(state.density.sharpness)
        smoothing, thresholds, acceptance_rates, n_families = state.history.T
        n_independent = jnp.where(state.n_levels == 1, self.plan.n_samples, self.plan.n_chains)
        return SisResult(
            log_pf=jnp.where(has_reached_failure, state.log_probability, jnp.nan),
            cov=jnp.sqrt(jnp.expm1(state.log_variance)),
            status=first_that_applies(
                (state.stalled, Status.STALLED),
                (~has_reached_failure, self.plan.out_of_levels),
                (jnp.any(n_families < FEWEST_FAMILIES), Status.POOR_MIXING),
                (state.had_heavy_weights, Status.HEAVY_WEIGHTS),
            ),
            component_shares=model.by_component(state.seed_components.mean(axis=0, dtype=float)),
            n_levels=state.n_levels,
            failure_samples=model.physical(state.seeds),
            _normal_failures=state.seeds,
            smoothing=smoothing,
            thresholds=thresholds,
            acceptance_rates=acceptance_rates,
            _nan_ledger=state.nan_ledger,
            _log_probability=state.log_probability,
            _log_variance=state.log_variance,
            _freedom=state.freedom,
            _n_independent=n_independent.astype(jnp.int32),
        )

    def describe(self, state: SisState) -> str:
        return f"probability so far {math.exp(state.log_probability):.1e}"

    # What follows is optional; see runtime/capabilities.py.

    def empty_storage(self, model: Model) -> Array:
        return jnp.zeros((self.plan.n_rows, model.dimension))

    def sample_counts(self) -> tuple[int, int]:
        return self.plan.n_samples, self.plan.n_samples

    def n_pooled_batches(self) -> None:
        return None

    def sample_weights(
        self, before: SisState, after: SisState, values: Array
    ) -> tuple[Array, Array]:
        # Further out on the safe side, samples are few and their weights huge.
        density = before.density
        return -density.log_indicator(values), density.shift + 1 / density.sharpness

    def drawn(self, model: Model, state: SisState) -> Drawn:
        return Drawn(state.seeds, self.plan.n_samples, uncounted(model))
