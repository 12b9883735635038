"""A search for failure that starts from widely scattered inputs."""

from __future__ import annotations

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.mcmc.plan import FIRST_SPREAD
from jaxrel.mcmc.proposals import KernelOption
from jaxrel.methods.susi.axes import ScaleAxis
from jaxrel.methods.susi.interpolation import CurveMethod, plan_along
from jaxrel.methods.susi.levels import next_level
from jaxrel.methods.susi.state import SusiState, freedom_of, log_unseen, status_of, variance_so_far
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.level_record import LevelRecord
from jaxrel.results.susi import RobustSusiResult, chain_table
from jaxrel.runtime import nans
from jaxrel.runtime.method import Samples
from jaxrel.runtime.model import Model, uncounted
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel_kernels.noise import words_of

# Of all levels together. Chains leave the overlap slowly, so pf may lack more than was corrected.
_MOST_LOG_CORRECTION = float(np.log(1.25))


@register
def robust_susi(
    key: Array,
    problem: Problem,
    *,
    start_scale: float | None = None,
    n_samples: int | None = None,
    p0: float = 0.2,
    chain_length: int | None = None,
    max_levels: int | None = None,
    max_calls: int | None = None,
    kernel: KernelOption = "conditional",
    spread: float = FIRST_SPREAD,
    adaptive: bool = True,
    progress: bool | None = None,
) -> RobustSusiResult:
    """Estimate pf by a search that finds failure regions which subset simulation would miss.

    Subset simulation follows the direction in which g falls, and this method does not. It widens
    the scatter of all inputs by a scale s until failure is common, so that every failure region is
    seen. Levels then estimate P(g(s·U) ≤ 0) for falling s, down to exactly 1 (Blandfort, "Subset
    Simulation and Interpolation", 6.2.3). So g must bear inputs far out in the tails.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        start_scale: The first s, which is at least 1. By default, the smallest at which about a
            quarter of some trial points fail.
        n_samples: The samples in each level. By default it is 5000, or what `max_calls` allows.
        p0: The share of a level's samples that should go on to the next level.
        chain_length: The samples in a Markov chain. By default it is 10, or 1/`p0` if that is more.
        max_levels: Give up after this many levels.
        max_calls: The most calls of g. It is never exceeded.
        kernel: How the Markov chains move: "conditional", "metropolis" or your own function, as in
            `subset_simulation`.
        spread: The standard deviation of a proposed move in the first chains. It is 0.65 by
            default, and at most 1.
        adaptive: Whether the spread is adapted between levels.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> problem = rel.problems.get("hidden_branch").problem
        >>> print(f"{rel.robust_susi(jax.random.key(0), problem).beta:.1f}")
        4.5
    """
    method = RobustSusi.of(
        problem,
        start_scale=start_scale,
        n_samples=n_samples,
        p0=p0,
        chain_length=chain_length,
        max_levels=max_levels,
        max_calls=max_calls,
        kernel=kernel,
        spread=spread,
        adaptive=adaptive,
    )
    return run(key, method, problem, progress=progress)


class RobustSusi(CurveMethod[RobustSusiResult]):
    """Levels along the scale of standard normal space."""

    axis: ScaleAxis

    @classmethod
    def of(cls, problem: Problem, **options: Any) -> Self:
        """With any of the options of `robust_susi`, checked."""
        options = checks.with_defaults("robust_susi", options, robust_susi)
        axis = ScaleAxis(_checked_scale(options.pop("start_scale")))
        plan = plan_along(checked_problem(problem), axis, min_pf=1.0, **options)
        return cls(plan=plan, axis=axis)

    def step_into(
        self, storage: Array, model: Model, key: Array, index: Array, state: SusiState
    ) -> tuple[SusiState, Samples]:
        state, population = next_level(
            self.plan, self.axis, None, model, words_of(key), index, state, storage
        )
        return state, Samples(population.points, population.values)

    def result(self, model: Model, state: SusiState) -> RobustSusiResult:
        levels = state.levels
        latest = state.recording.latest
        log_pf = levels.log_probability + state.log_correction
        # If no sample survived the last move, the curve's end lies below the levels' probability.
        arrived = (state.here >= 1) & (latest.log_q > log_pf - 1)
        valid = uncounted(model).has_valid_parameters()
        estimated = arrived & (levels.threshold <= 0) & valid
        variance = jnp.where(
            estimated, variance_so_far(levels) + state.extra_variance, latest.log_variance
        )
        if model.on_nan == "skip":
            skipped = nans.skipped_share(levels.nan_ledger.away, levels.nan_ledger.near)
            log_pf = jnp.minimum(log_pf - jnp.log1p(-skipped.share), 0)
            variance += skipped.variance

        if self.axis.start_scale is not None:
            # A scale that no trials chose may lie far beyond where the levels stop nesting.
            do_nest = state.span.is_monotone & (state.log_correction < _MOST_LOG_CORRECTION)
            state = state._replace(span=state.span._replace(is_monotone=do_nest))

        log_bound = latest.log_q + log_unseen(self.plan, state)
        return RobustSusiResult(
            log_pf=jnp.where(estimated, log_pf, jnp.nan),
            cov=jnp.sqrt(jnp.expm1(variance)),
            status=status_of(state, estimated, is_short=jnp.bool_(False)),
            component_shares=model.by_component(levels.seed_components.mean(axis=0, dtype=float)),
            n_levels=levels.n_levels,
            start_scale=1 / state.span.start,
            failure_samples=model.physical(levels.seeds),
            _normal_failures=levels.seeds,
            _chains=chain_table(LevelRecord.unpacked(levels.history)),
            _curve=state.recording.as_curve(state.span.sign),
            _nan_ledger=levels.nan_ledger,
            _log_bound=jnp.where(estimated, log_pf, jnp.where(valid, log_bound, 0)),
            _log_variance=variance,
            _freedom=freedom_of(state),
        )

    def drawn(self, model: Model, state: SusiState) -> None:
        return None  # At a large scale, rare outcomes are common.


def _checked_scale(start_scale: float | None) -> np.ndarray | None:
    if start_scale is None:
        return None
    if checks.positive("start_scale", start_scale) < 1:
        raise ValueError(f"start_scale must be at least 1, where the run ends; got {start_scale}.")
    return np.asarray(start_scale, np.float64)
