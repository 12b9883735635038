"""Whether a Markov kernel leaves a level's distribution, φ(u | g(u) ≤ b), invariant.

Chains start from exact, independent samples of that distribution. If it is invariant, the change
of any statistic from a chain's start to a later state has mean 0, whatever the chains' correlation.
"""

from __future__ import annotations

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import checks, tables
from jaxrel.mcmc.plan import FIRST_SPREAD
from jaxrel.mcmc.proposals import Kernel, KernelOption, checked_kernel
from jaxrel.model.batched import BatchedModel
from jaxrel.model.precision import examined
from jaxrel.model.problem import Problem, TracedProblem, checked_problem, has_black_box
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.tuning import without_nan_checks
from jaxrel_kernels.batching import in_parts, points_at_once
from jaxrel_kernels.noise import standard_normal, stream_of, substream

_SIGNIFICANCE = 1e-3  # A sound kernel fails one check in a thousand.
_N_RANK_BANDS = 5
# With fewer changes than this, a statistic's mean is not normal enough to be tested.
_FEWEST_CHANGES = 50


@dataclasses.dataclass(frozen=True, repr=False)
class KernelCheck(tables.Tabular):
    """The result of `check_kernel`.

    Attributes:
        p_value: The chance that an invariant kernel shows as large a drift, in any statistic.
        statistic: The statistic that drifted most, in words.
        acceptance_rate: The share of steps that moved.
        threshold: The threshold on g of the level that was tested.
    """

    p_value: float
    statistic: str
    acceptance_rate: float
    threshold: float

    @property
    def ok(self) -> bool:
        """Whether the chains moved, and nothing drifted: `p_value` is at least 0.001."""
        return self.p_value >= _SIGNIFICANCE

    def _summary(self) -> tuple[str, tables.Rows]:
        if math.isnan(self.p_value):
            verdict = "unknown: the chains hardly moved. Lower spread, or raise n_chains."
        else:
            verdict = "no drift was seen" if self.ok else f"no: {self.statistic} drifts"
        return "KernelCheck", [
            ("invariant", verdict),
            ("p-value", f"{self.p_value:.3g}"),
            ("acceptance rate", f"{self.acceptance_rate:.1%}"),
            ("threshold", f"{self.threshold:.4g}"),
        ]


def check_kernel(
    key: Array,
    problem: Problem,
    kernel: KernelOption,
    *,
    p0: float = 0.1,
    spread: float = FIRST_SPREAD,
    n_chains: int = 20_000,
    n_steps: int = 10,
) -> KernelCheck:
    """Test whether a kernel for `subset_simulation` leaves a level's distribution invariant.

    It compares the chains' states with their starts, in each coordinate's mean and mean square, in
    the distance from the origin, and in the ranks of g. No test can prove a kernel right; more
    chains find smaller faults.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        problem: A `Problem` whose g is JAX code. It is called n_chains · (1/p0 + n_steps) times.
        kernel: The kernel to test, in the form that `subset_simulation` takes.
        p0: The probability of the level that is tested.
        spread: The spread that the kernel is given, which is 0.65 by default.
        n_chains: The number of chains.
        n_steps: The number of steps that each chain takes.

    Examples:
        >>> import jax, jaxrel as rel
        >>> def random_walk(key, point, spread):  # It lacks its Metropolis correction.
        ...     return point + spread * jax.random.normal(key, point.shape)
        >>> problem = rel.problems.get("hat").problem
        >>> rel.protocol.check_kernel(jax.random.key(0), problem, random_walk).ok
        False
    """
    key = checks.random_key(key)
    problem = checked_problem(problem)
    if has_black_box(problem):
        raise TypeError(
            "check_kernel calls g hundreds of thousands of times, so give it a problem whose g is "
            "JAX code, such as one from rel.problems."
        )
    n_chains = checks.whole_number("n_chains", n_chains, 100)
    n_steps = checks.whole_number("n_steps", n_steps, 1)
    n_samples = math.ceil((n_chains + 1) / checks.fraction("p0", p0))
    what = f"n_chains={n_chains:,} with p0={p0} in {problem.dimension:,} dimensions"
    require_memory(24 * n_samples * problem.dimension, what, "Lower n_chains.")
    spread = checks.fraction("spread", spread, one_allowed=True)
    chosen = checked_kernel(kernel, problem.dimension, is_black_box=False)
    model = examined(problem, key)
    with without_nan_checks(), model.precision():
        found = _chains(model.problem, key, spread, chosen, n_samples, n_chains, n_steps)
    threshold, is_inside, starts, middles, ends, n_moves = jax.device_get(found)

    before = _statistics(starts, starts, is_inside)
    drifts: dict[str, float] = {}
    for states in (middles, ends):  # A fault may also swing back and forth.
        for name, after in _statistics(states, starts, is_inside).items():
            changes = after - before[name]
            if np.count_nonzero(changes) >= _FEWEST_CHANGES:
                drift = abs(changes.mean()) * math.sqrt(len(changes) / np.mean(changes**2))
                drifts[name] = max(drift, drifts.get(name, 0))
    acceptance_rate = float(n_moves[is_inside].sum() / max(is_inside.sum() * n_steps, 1))
    if not drifts:
        return KernelCheck(math.nan, "", acceptance_rate, float(threshold))
    worst = max(drifts, key=drifts.__getitem__)
    p_value = min(2 * len(drifts) * math.erfc(drifts[worst] / math.sqrt(2)), 1.0)  # Bonferroni's
    return KernelCheck(p_value, worst, acceptance_rate, float(threshold))


States = tuple[Array, Array]
"""Points (chains, dimension), and g there."""


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _chains(
    problem: TracedProblem,
    key: Array,
    spread: Array,
    kernel: Kernel,
    n_samples: int,
    n_chains: int,
    n_steps: int,
) -> tuple[Array, Array, States, States, States, Array]:
    """The threshold, which chains count, their states after 0, 1 and all steps, and their moves."""
    model = BatchedModel(problem)
    stream = stream_of(key)

    def g(points: Array) -> Array:
        return in_parts(model.evaluate, points, points_at_once(model.dimension)).values

    # Given the next order statistic, those below it are exact samples of the region below it.
    samples = standard_normal(stream, (n_samples, model.dimension), jnp.result_type(float))
    values = g(samples)
    order = jnp.argsort(values)
    starts = samples[order[:n_chains]], values[order[:n_chains]]
    threshold = jnp.nextafter(values[order[n_chains]], -jnp.inf)
    propose = kernel.proposal(model.differentiable_at, threshold)

    def step(index: Array, carry: tuple[States, States, Array]) -> tuple[States, States, Array]:
        first, (points, values), n_moves = carry
        candidates = propose(substream(stream, index + 1, 0), points, jnp.asarray(spread, float))
        found = g(candidates)
        moves = (found <= threshold) & jnp.any(candidates != points, axis=1)
        moves &= jnp.isfinite(candidates).all(axis=1)
        after = jnp.where(moves[:, None], candidates, points), jnp.where(moves, found, values)
        first = jax.tree.map(partial(jnp.where, index == 0), after, first)
        return first, after, n_moves + moves.astype(jnp.int32)

    carry = starts, starts, jnp.zeros(n_chains, jnp.int32)
    first, last, n_moves = lax.fori_loop(0, n_steps, step, carry)
    # On a plateau of g, the samples that tie with the order statistic lie outside.
    return threshold, starts[1] <= threshold, starts, first, last, n_moves


def _statistics(states: States, starts: States, is_inside: np.ndarray) -> dict[str, np.ndarray]:
    """By name, one number for each chain. Ranks are among the starts."""
    points, values = (np.asarray(table, np.float64)[is_inside] for table in states)
    ranks = np.searchsorted(np.sort(starts[1][is_inside]), values) / max(len(values), 1)
    statistics = {"the rank of g": ranks, "the distance from the origin": np.sum(points**2, axis=1)}
    for band in range(1, _N_RANK_BANDS):
        share = band / _N_RANK_BANDS
        statistics[f"the share of g below its {share:.0%} quantile"] = 1.0 * (ranks < share)
    for index, column in enumerate(points.T):
        statistics[f"the mean of u[{index}]"] = column
        statistics[f"the mean square of u[{index}]"] = column**2
    return statistics
