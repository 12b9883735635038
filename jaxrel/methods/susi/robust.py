"""A search for failure that starts from widely scattered inputs."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods.susi.axes import ScaleAxis
from jaxrel.methods.susi.interpolation import CurveMethod, plan_along
from jaxrel.methods.susi.levels import next_level
from jaxrel.methods.susi.state import SusiState, freedom_of, log_unseen, status_of, variance_so_far
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.susi import RobustSusiResult
from jaxrel.runtime import nans
from jaxrel.runtime.method import Samples
from jaxrel.runtime.model import Model, uncounted
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel_kernels.noise import words_of


@register
def robust_susi(
    key: Array,
    problem: Problem,
    *,
    n_samples: int | None = None,
    p0: float = 0.2,
    chain_length: int | None = None,
    max_levels: int | None = None,
    max_calls: int | None = None,
    progress: bool | None = None,
) -> RobustSusiResult:
    """Estimate pf without trusting the direction in which g falls.

    Standard normal space is scaled up until failure is common, so that every failure region is
    seen. Levels then estimate P(g(s·U) ≤ 0) for falling s, down to exactly 1 (Blandfort, "Subset
    Simulation and Interpolation", 6.2.3). The options are those of `susi`.

    Example:
        >>> import jax, jaxrel as rel
        >>> problem = rel.problems.get("hidden_branch").problem
        >>> print(f"{rel.robust_susi(jax.random.key(0), problem).beta:.1f}")
        4.5
    """
    method = RobustSusi.of(
        problem,
        n_samples=n_samples,
        p0=p0,
        chain_length=chain_length,
        max_levels=max_levels,
        max_calls=max_calls,
    )
    return run(key, method, problem, progress=progress)


class RobustSusi(CurveMethod[RobustSusiResult]):
    """Levels along the scale of standard normal space."""

    @classmethod
    def of(cls, problem: Problem, **options: Any) -> Self:
        """With any of the options of `robust_susi`, checked."""
        options = checks.with_defaults("robust_susi", options, robust_susi)
        return cls(plan=plan_along(checked_problem(problem), ScaleAxis(), min_pf=1.0, **options))

    def step_into(
        self, storage: Array, model: Model, key: Array, index: Array, state: SusiState
    ) -> tuple[SusiState, Samples]:
        state, population = next_level(
            self.plan, ScaleAxis(), None, model, words_of(key), index, state, storage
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

        log_bound = latest.log_q + log_unseen(self.plan, state)
        return RobustSusiResult(
            log_pf=jnp.where(estimated, log_pf, jnp.nan),
            cov=jnp.sqrt(jnp.expm1(variance)),
            status=status_of(state, estimated, is_short=jnp.bool_(False)),
            component_shares=model.by_component(levels.seed_components.mean(axis=0, dtype=float)),
            n_levels=levels.n_levels,
            start_scale=1 / state.span.start,
            failure_samples=model.physical(levels.seeds),
            _nan_ledger=levels.nan_ledger,
            _log_bound=jnp.where(estimated, log_pf, jnp.where(valid, log_bound, 0)),
            _log_variance=variance,
            _freedom=freedom_of(state),
        )

    def drawn(self, model: Model, state: SusiState) -> None:
        return None  # At a large scale, rare outcomes are common.
