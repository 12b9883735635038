"""Sequential importance sampling, as one call and as `init` and `step`."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods import nans
from jaxrel.methods.gradient.nearby import Sampling
from jaxrel.methods.rare_outcomes import Drawn
from jaxrel.methods.sampler import Sampler, Samples
from jaxrel.methods.sis.levels import SisState, before_first_level, next_level
from jaxrel.methods.sis.plan import Plan, make_plan
from jaxrel.model.batched import Model
from jaxrel.model.problem import Problem, checked_problem, has_black_box
from jaxrel.results.sis import SisResult
from jaxrel.results.status import Status, first_that_applies
from jaxrel.results.subset import FEWEST_FAMILIES
from jaxrel_kernels.fusion import sums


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
    """Estimate pf through ever sharper densities Φ(−g(u)/σ)·φ(u), which close in on failure.

    pf is the product of the mean weights from each density to the next, and from the last to the
    failure region. This is Algorithm 3.1 of Ehre, Papaioannou, Sudret and Straub, "Sequential
    active learning of low-dimensional model representations for reliability analysis".

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        problem: the problem.
        n_samples: the samples in each level, rounded down to whole chains.
        weight_cov: the coefficient of variation of each level's weights, which sets the next σ.
        shift: whether a density may aim at g ≤ b > 0 while all samples are many σ from failure.
            Without it, as in the paper, rare huge weights spoil the estimate and its error.
        chain_length: the samples that a chain gives.
        burn_in: the steps that it takes before those.
        proposal: "conditional" (conditional sampling, for any dimension), or "mixture"
            (independent draws from a Gaussian mixture, which is better in a few dimensions).
        n_components: the size of that mixture.
        max_levels: give up after this many levels.
        max_calls: never call g more often than this.
        progress: whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.Problem(lambda u: 5 - u, rel.Normal(0.0, 1.0))
        >>> print(f"{rel.sis(jax.random.key(0), problem).beta:.0f}")
        5
    """
    sampler = SisSampler(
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
    return sampler._run(key, progress)


class SisSampler(Sampler[SisState, SisResult]):
    """`sis` one level at a time. It takes the same options, except `progress`."""

    _UNIT, _SAMPLING = "level", Sampling.LEVELS
    _plan: Plan

    def __init__(self, problem: Problem, **options: Any) -> None:
        problem = checked_problem(problem)
        options = checks.with_defaults("SisSampler", options, sis)
        super().__init__(problem, make_plan(problem.dimension, has_black_box(problem), **options))

    def _blank(self) -> tuple[SisState, Array]:
        return before_first_level(self._plan, self._problem.dimension, self._n_components)

    def _step(
        self, model: Model, stream: Array, index: Array, state: SisState, storage: Array
    ) -> tuple[SisState, Samples]:
        after, population = next_level(
            self._plan, model.evaluate, stream, state, index, storage, skips=model.skips_nan
        )
        is_called = ~jnp.isnan(population.values) & ~population.was_free
        n_nan, n_calls = sums(population.saw_nan, is_called)
        ledger = nans.after_level(
            state.nan_ledger,
            model,
            population,
            (n_nan, n_calls),
            log_probability=state.log_probability,
            is_first=index == 0,
            is_last=after.done,
        )
        return after._replace(nan_ledger=ledger), Samples(population.points, population.values)

    def _sample_counts(self) -> tuple[int, int]:
        return self._plan.n_samples, self._plan.n_samples

    def _weighed(self, before: SisState, after: SisState, values: Array) -> tuple[Array, Array]:
        # Further out on the safe side, samples are few and their weights huge.
        density = before.density
        return -density.log_indicator(values), density.shift + 1 / density.sharpness

    def _result(self, model: Model, state: SisState) -> SisResult:
        valid = model.has_valid_parameters()
        estimated = valid & jnp.isinf(state.density.sharpness)
        smoothing, thresholds, acceptance_rates, n_families = state.history.T
        log_pf = jnp.where(estimated, state.log_probability, jnp.nan)
        cov = jnp.where(estimated, jnp.sqrt(jnp.expm1(state.log_variance)), jnp.inf)
        ledger = state.nan_ledger.under(model.on_nan)
        status = first_that_applies(
            (~valid, Status.INVALID_PARAMETER),
            nans.case_of(ledger, log_pf, cov),
            (state.stalled, Status.STALLED),
            (~estimated, self._plan.out_of_levels),
            (jnp.any(n_families < FEWEST_FAMILIES), Status.POOR_MIXING),
        )
        return SisResult(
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
            smoothing=smoothing,
            thresholds=thresholds,
            acceptance_rates=acceptance_rates,
            _calls=state.calls,
            _nans=state.nans,
            _nan_ledger=ledger,
            _log_probability=state.log_probability,
            _log_variance=state.log_variance,
            _freedom=state.freedom,
            _n_independent=jnp.where(
                state.n_steps == 1, self._plan.n_samples, self._plan.n_chains
            ).astype(jnp.int32),
        )

    def _drawn(self, model: Model, state: SisState) -> Drawn:
        return Drawn(state.seeds, self._plan.n_samples, model)

    def _describe(self, state: SisState) -> tuple[int, int | None, str]:
        level, probability = int(state.n_steps), math.exp(float(state.log_probability))
        return level, level if state.done else None, f"probability so far {probability:.1e}"
