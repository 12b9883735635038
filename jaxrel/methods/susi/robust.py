"""A search for failure that starts from widely scattered inputs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods import nans
from jaxrel.methods.susi.axes import ScaleAxis
from jaxrel.methods.susi.method import LevelsAlongAxis, plan_along
from jaxrel.methods.susi.state import SusiState, freedom_of, log_unseen, status_of, variance_so_far
from jaxrel.model.batched import Model
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.susi import RobustSusiResult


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
    sizes = {"n_samples": n_samples, "max_calls": max_calls, "max_levels": max_levels}
    return RobustSampler(problem, p0=p0, chain_length=chain_length, **sizes)._run(key, progress)


class RobustSampler(LevelsAlongAxis):
    """`robust_susi` one level at a time."""

    def __init__(self, problem: Problem, **options: Any) -> None:
        problem, axis = checked_problem(problem), ScaleAxis()
        options = checks.with_defaults("robust_susi", options, robust_susi)
        super().__init__(problem, plan_along(problem, axis, min_pf=1.0, **options), (axis, None))

    def _result(self, model: Model, state: SusiState) -> RobustSusiResult:
        levels, latest = state.levels, state.recording.latest
        log_pf = levels.log_probability + state.log_correction
        # If no sample survived the last move, the curve's end lies below the levels' probability.
        arrived = (state.here >= 1) & (latest.log_q > log_pf - 1)
        valid = model.has_valid_parameters()
        estimated = arrived & (levels.threshold <= 0) & valid
        variance = jnp.where(
            estimated, variance_so_far(levels) + state.extra_variance, latest.log_variance
        )

        if model.skips_nan:
            skipped = nans.skipped_share(levels.nan_ledger.away, levels.nan_ledger.near)
            log_pf = jnp.minimum(log_pf - jnp.log1p(-skipped.share), 0)
            variance += skipped.variance
        cov = jnp.where(estimated, jnp.sqrt(jnp.expm1(variance)), jnp.inf)
        log_bound = latest.log_q + log_unseen(self._plan, state)

        def if_estimated(x: Array) -> Array:
            return jnp.where(estimated, x, jnp.nan)

        return RobustSusiResult(
            log_pf=if_estimated(log_pf),
            cov=cov,
            status=status_of(model, state, if_estimated(log_pf), cov, jnp.bool_(False)),
            component_shares=model.by_component(
                if_estimated(levels.seed_marks.mean(axis=0, dtype=float))
            ),
            n_levels=state.n_steps,
            start_scale=1 / state.span.start,
            failure_samples=jax.tree.map(if_estimated, model.physical(levels.seeds)),
            _calls=levels.calls,
            _nans=levels.nans,
            _nan_ledger=levels.nan_ledger.under(model.on_nan),
            _log_bound=jnp.where(estimated, log_pf, jnp.where(valid, log_bound, 0)),
            _log_variance=variance,
            _freedom=freedom_of(state),
        )
