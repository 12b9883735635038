"""The mean over many lines of the probability along each, and when that is known well enough."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel import checks
from jaxrel.methods.lines import Integrals
from jaxrel.results.status import Status, first_that_applies
from jaxrel.runtime.memory import require_memory
from jaxrel.runtime.model import Model
from jaxrel_kernels.batching import part_size
from jaxrel_kernels.moments import Moments
from jaxrel_kernels.selection import resampled

FIRST_SPACING = 1.0
_FINEST_SPACING = 0.25
_MOST_MISSED = 0.01  # the share of pf in thin stretches at which the spacing is halved
_DEFAULT_COV = 0.05
# Lines that all agree prove little until rarer ones have had their chance.
_FEWEST_KEPT = 1000  # failure samples, which say what governs
_FEWEST_LINES = 200
_MOST_WITHOUT_FAILURE = 2000
# If pf rests on fewer lines than this, their scatter is no guide to its error.
_FEWEST_EFFECTIVE = 30
_ROOT_TOLERANCE = 2e-3  # of pf, for each root; a fifth of the target, if that is less
_TIGHTEST_SMALL_TARGET = 0.02
_MOST_SMALL_BATCHES = 200
_BYTES_A_LINE = 20_000  # its table of knots, and what is worked out from it


@dataclasses.dataclass(frozen=True)
class LineBudget:
    """How many lines to draw."""

    batch_size: int
    most_lines: int
    target_cov: float | None
    max_calls: float

    @classmethod
    def checked(
        cls,
        dimension: int,
        n_samples: int | None,
        target_cov: float | None,
        max_calls: int | None,
        batch_size: int,
        most_by_default: int,
    ) -> Self:
        """From the options that `line_sampling` and `directional_sampling` share."""
        if target_cov is not None:
            target_cov = checks.fraction("target_cov", target_cov)
        elif n_samples is None:
            target_cov = _DEFAULT_COV
        if n_samples is None:
            n_samples = math.ceil(most_by_default * max(_DEFAULT_COV / (target_cov or 1), 1) ** 2)
            n_samples = min(n_samples, 2**24)
        n_samples = checks.whole_number("n_samples", n_samples, 4, 2**24)
        batch_size = part_size(n_samples, checks.whole_number("batch_size", batch_size, 4))
        what = f"batch_size={batch_size:,} in {dimension:,} dimensions"
        require_memory(batch_size * (64 * dimension + _BYTES_A_LINE), what, "Lower batch_size.")
        if max_calls is not None:
            max_calls = checks.whole_number("max_calls", max_calls, 1)
        return cls(batch_size, n_samples, target_cov, float(max_calls or math.inf))

    @property
    def is_small(self) -> bool:
        """Whether a run is likely to take less time than compiling it as one loop would."""
        is_loose = self.target_cov is not None and self.target_cov >= _TIGHTEST_SMALL_TARGET
        return is_loose or self.most_lines <= _MOST_SMALL_BATCHES * self.batch_size

    @property
    def root_tolerance(self) -> float:
        """The share of pf that each root may leave in doubt."""
        return min(_ROOT_TOLERANCE, (self.target_cov or 1) / 5)

    def calls_for_roots(self, model: Model) -> float:
        """A system keeps one call a line in hand, to see which components fail."""
        return self.max_calls - self.batch_size * (model.n_components > 0)


class LineTally(NamedTuple):
    """Sums over the lines that count. A line's term may hold a known `offset`, as a control."""

    terms: Moments
    log_offset: Array
    log_sums: Integrals
    log_by_component: Array
    log_inspected: Array  # of the lines whose failure sample showed which components fail
    # Batches take turns at these blocks of rows. Each row stands for all the lines that have had
    # it, with their total weight.
    failures: Array
    log_masses: Array

    @classmethod
    def empty(cls, model: Model, batch_size: int) -> Self:
        nothing = jnp.full((), -jnp.inf)
        n_blocks = -(-_FEWEST_KEPT // batch_size)
        return cls(
            terms=Moments.zero(),
            log_offset=nothing,
            log_sums=Integrals(*[nothing] * len(Integrals._fields)),
            log_by_component=jnp.full(model.n_components, -jnp.inf),
            log_inspected=nothing,
            failures=jnp.zeros((n_blocks, batch_size, model.dimension)),
            log_masses=jnp.full((n_blocks, batch_size), -jnp.inf),
        )

    def plus(
        self, model: Model, key: Array, log_terms: Array, weighted: Integrals, failures: Array
    ) -> "LineTally":
        """With a batch: its lines' terms, their weighted integrals, and a failure on each."""
        log_sums = jax.tree.map(
            lambda old, new: jnp.logaddexp(old, jax.nn.logsumexp(new)), self.log_sums, weighted
        )
        by_component = self.log_by_component
        log_inspected = self.log_inspected
        if model.n_components:
            found = model.evaluate(failures, weighted.log_pf > -jnp.inf)
            # A call that crashed and is skipped says nothing of the components.
            log_weights = jnp.where(found.values <= 0, weighted.log_pf, -jnp.inf)
            gained = jnp.where(found.failed_components, log_weights[:, None], -jnp.inf)
            by_component = jnp.logaddexp(by_component, jax.nn.logsumexp(gained, axis=0))
            log_inspected = jnp.logaddexp(log_inspected, jax.nn.logsumexp(log_weights))
        block = jnp.round(self.n_lines / len(failures)).astype(jnp.int32) % len(self.failures)
        log_masses = jnp.logaddexp(self.log_masses[block], weighted.log_pf)
        chances = jax.random.uniform(key, log_masses.shape, log_masses.dtype)
        replaces = chances < jnp.exp(weighted.log_pf - log_masses)
        kept = jnp.where(replaces[:, None], failures, self.failures[block])
        return self._replace(
            terms=self.terms.plus(log_terms),
            log_sums=log_sums,
            log_by_component=by_component,
            log_inspected=log_inspected,
            failures=self.failures.at[block].set(kept),
            log_masses=self.log_masses.at[block].set(log_masses),
        )

    @property
    def n_lines(self) -> Array:
        return self.terms.n_terms

    @property
    def log_pf(self) -> Array:
        """−inf without an estimate."""
        log_mean = self.terms.log_mean
        log_pf = log_mean + jnp.log1p(-jnp.exp(self.log_offset - log_mean))
        has_estimate = (self.log_sums.log_pf > -jnp.inf) & ~jnp.isnan(log_pf)
        return jnp.where(has_estimate, jnp.minimum(log_pf, 0), -jnp.inf)

    def share_of_pf(self, log_sum: Array) -> Array:
        """Of one of the sums over lines."""
        return jnp.exp(log_sum - self.log_sums.log_pf)

    @property
    def missed_share(self) -> Array:
        """Of pf: what the walks' knots suggest is in thin stretches, less what was found there."""
        by_walk = self.share_of_pf(self.log_sums.log_thin_by_walk)
        return jnp.maximum(by_walk - self.share_of_pf(self.log_sums.log_thin), 0)

    @property
    def cov(self) -> Array:
        """From the lines' scatter, the errors of their roots, and rounding."""
        scatter = self.terms.cov * jnp.exp(self.terms.log_mean - self.log_pf)
        # The variance is lowest where pf is too low, so it is raised by its own standard error.
        variance = scatter**2 * (1 + jnp.sqrt(2 / self.terms.freedom))
        # These are bounds, which stand for two standard errors.
        bounds = self.share_of_pf(self.log_sums.log_doubt) + self.missed_share
        return jnp.sqrt(variance + (bounds / 2) ** 2 + jnp.finfo(scatter.dtype).eps)

    @property
    def is_heavy(self) -> Array:
        """Whether pf rests on a few of many lines."""
        n_effective = 1 / (1 / self.n_lines + self.cov**2)
        return ~(n_effective >= jnp.minimum(_FEWEST_EFFECTIVE, self.n_lines / 2))

    def finer_spacing(self, spacing: Array) -> Array:
        """Half of `spacing` if failure comes in stretches that a walk may step over."""
        is_coarse = self.missed_share > _MOST_MISSED
        return jnp.where(is_coarse, jnp.maximum(spacing / 2, _FINEST_SPACING), spacing)

    def is_enough(self, budget: LineBudget, is_heavy: Array) -> Array:
        """Whether to draw no more lines."""
        is_at_limit = self.n_lines + budget.batch_size > budget.most_lines
        if budget.target_cov is None:
            return is_at_limit
        has_arrived = (self.cov <= budget.target_cov) & ~is_heavy & (self.n_lines >= _FEWEST_LINES)
        is_hopeless = (self.log_sums.log_pf == -jnp.inf) & (self.n_lines >= _MOST_WITHOUT_FAILURE)
        return is_at_limit | has_arrived | is_hopeless

    def result_fields(
        self, model: Model, budget: LineBudget, is_heavy: Array, is_spent: Array
    ) -> dict[str, Any]:
        """Those of a `MethodResult`."""
        has_none = self.log_pf == -jnp.inf
        is_short = is_spent | ~(self.cov <= (budget.target_cov or jnp.inf))
        n_lines = jnp.maximum(self.n_lines, 1)
        weights = jnp.nan_to_num(jax.nn.softmax(self.log_masses.ravel()))
        failures = self.failures.reshape(len(weights), -1)[resampled(weights, len(weights), 0.5)]
        shares = jnp.exp(self.log_by_component - self.log_inspected)
        return {
            "log_pf": self.log_pf,
            "cov": self.cov,
            "status": first_that_applies(
                (self.n_lines == 0, Status.MAX_CALLS),
                (has_none, Status.NO_FAILURE),
                (is_heavy, Status.HEAVY_WEIGHTS),
                (is_short, Status.MAX_CALLS),
            ),
            "component_shares": model.by_component(shares),
            "degrees_of_freedom": self.terms.freedom,
            # A line holds a probability of at most 1, so this is the binomial bound for none in n.
            "log_upper_bound": jnp.log1p(-(0.025 ** (1 / self.n_lines))),
            "log_nan_probability": self.log_sums.log_nan - jnp.log(n_lines),
            "failure_samples": model.physical(failures),
            "_normal_failures": failures,
        }
