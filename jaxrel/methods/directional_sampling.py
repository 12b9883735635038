"""Directional sampling: pf as the mean, over random directions, of the probability along each."""

from __future__ import annotations

import functools
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods.line_tally import FIRST_SPACING, LineBudget, LineTally
from jaxrel.methods.lines import REACH, LineSearch
from jaxrel.model.problem import Problem, checked_problem
from jaxrel.results.method_result import MethodResult
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run

_MOST_DIRECTIONS = 100_000
_MOST_INPUTS_IN_SMALL_JOB = 3
_SMALLEST_RADIUS = 0.01  # Nearer the origin than this, g keeps its sign.
_N_TABULATED = 8192  # Interpolation between so many radii is good to 1e-6.


class DirectionalSamplingResult(MethodResult):
    """The result of `directional_sampling`, which is a mean over directions.

    Attributes:
        n_directions: The number of directions behind the estimate.
        failure_samples: Points that fail, in the form that g receives, with a leading axis.
    """

    n_directions: Array
    _failure_correlation: ClassVar[float] = 1.0


@register
def directional_sampling(
    key: Array,
    problem: Problem,
    *,
    n_samples: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    batch_size: int = 100,
    progress: bool | None = None,
) -> DirectionalSamplingResult:
    """Estimate pf by directional sampling, for up to about five inputs and any failure regions.

    It finds the roots of g along random rays from the origin of standard normal space. With U =
    R·A, where A is uniform on the unit sphere and R² is χ² with d degrees of freedom, pf =
    E[P(g(R·A) ≤ 0 | A)]. Each failing stretch (r₁, r₂) of a ray adds χ²(r₂²) − χ²(r₁²).

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: The `Problem`, which holds the limit-state function g and its inputs.
        n_samples: The number of directions. With `target_cov` it is the most, by default 100,000
            for a `target_cov` of 0.05.
        target_cov: Stop when `cov`, the coefficient of variation of the estimate, is at most this.
            It is 0.05 unless `n_samples` is given.
        max_calls: The most calls of g. A value with its gradient counts as one call.
        batch_size: The directions that are searched side by side.
        progress: Whether to show a progress bar. By default it appears on long runs in a terminal
            or notebook.

    Examples:
        >>> import jax, jaxrel as rel
        >>> problem = rel.problems.get("hidden_branch").problem
        >>> print(f"{rel.directional_sampling(jax.random.key(0), problem).beta:.1f}")
        4.5
    """
    dimension = checked_problem(problem).dimension
    budget = LineBudget.checked(
        dimension, n_samples, target_cov, max_calls, batch_size, _MOST_DIRECTIONS
    )
    return run(
        key, DirectionalSampling(budget=budget, dimension=dimension), problem, progress=progress
    )


class DirectionalState(NamedTuple):
    """What passes from one batch of directions to the next."""

    tally: LineTally
    spacing: Array
    is_spent: Array


class DirectionalSampling(Method[DirectionalState, DirectionalSamplingResult]):
    """A step is a batch of directions."""

    unit: ClassVar[str] = "batch"

    budget: LineBudget
    dimension: int

    def init(self, model: Model) -> DirectionalState:
        tally = LineTally.empty(model, self.budget.batch_size)
        return DirectionalState(tally, jnp.asarray(FIRST_SPACING), jnp.bool_(False))

    def step(
        self, model: Model, key: Array, index: Array, state: DirectionalState
    ) -> tuple[DirectionalState, Samples]:
        direction_key, offset_key, failure_key, tally_key = jax.random.split(key, 4)
        size = self.budget.batch_size
        directions = jax.random.normal(direction_key, (size, model.dimension))
        directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
        scores, radii = _radius_by_score(model.dimension)

        def on_rays(positions: Array) -> Array:
            """A position is the radius's normal score, Φ⁻¹(χ²(r²)), and so standard normal."""
            return _interpolated(positions, scores, radii)[:, None] * directions

        search = LineSearch(
            model,
            on_rays,
            is_scanned=jnp.ones(size, bool),
            spacing=state.spacing,
            tolerance=self.budget.root_tolerance,
            log_scale=state.tally.log_pf,
            max_calls=self.budget.calls_for_roots(model),
            lowest=max(float(np.interp(_SMALLEST_RADIUS, radii, scores)), -REACH),
        )
        # With knots at random places, a thin failure region is met by some of the rays.
        first_positions = state.spacing * jax.random.uniform(offset_key, (size,))
        knots, is_spent = search.knots_from(first_positions)

        def counted() -> LineTally:
            cells = search.cells_of(knots)
            along = search.integrals(cells)
            failures = search.failure_samples(failure_key, cells)
            return state.tally.plus(model, tally_key, along.log_pf, along, failures)

        tally = model.cond(is_spent, lambda: state.tally, counted)
        # Rays that were walked in longer steps may have missed something, and no longer count.
        spacing = jnp.where(is_spent, state.spacing, tally.finer_spacing(state.spacing))
        tally = jax.tree.map(
            partial(jnp.where, spacing < state.spacing), LineTally.empty(model, size), tally
        )
        return DirectionalState(tally, spacing, is_spent), search.nearest_to_failure(knots)

    def is_done(self, model: Model, state: DirectionalState) -> Array:
        return state.is_spent | state.tally.is_enough(self.budget, state.tally.is_heavy)

    def result(self, model: Model, state: DirectionalState) -> DirectionalSamplingResult:
        tally = state.tally
        fields = tally.result_fields(model, self.budget, tally.is_heavy, state.is_spent)
        return DirectionalSamplingResult(**fields, n_directions=tally.n_lines.astype(jnp.int32))

    def is_small(self) -> bool:
        # With more inputs, a run may need a thousand batches to meet its target.
        return self.budget.is_small and self.dimension <= _MOST_INPUTS_IN_SMALL_JOB

    def describe(self, state: DirectionalState) -> str:
        return f"{int(state.tally.n_lines):,} directions, cov {float(state.tally.cov):.2g}"


def _interpolated(positions: Array, scores: np.ndarray, radii: np.ndarray) -> Array:
    """`jnp.interp` for evenly spaced `scores`, which need no search."""
    steps = (positions - float(scores[0])) / float(scores[1] - scores[0])
    rows = jnp.clip(steps.astype(jnp.int32), 0, len(radii) - 2)
    rises = jnp.asarray(np.diff(radii), float)
    return jnp.asarray(radii, float)[rows] + (steps - rows.astype(float)) * rises[rows]


@functools.cache
def _radius_by_score(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores, and the χ distribution's quantiles there, each taken from its nearer tail."""
    from scipy.special import gammainccinv, gammaincinv, ndtr

    scores = np.linspace(-REACH - 1, REACH + 1, _N_TABULATED)
    tail = ndtr(-np.abs(scores))
    halves = np.where(
        scores < 0, gammaincinv(dimension / 2, tail), gammainccinv(dimension / 2, tail)
    )
    return scores, np.sqrt(2 * halves)
