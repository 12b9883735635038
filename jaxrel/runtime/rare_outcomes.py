"""Whether a discrete input or a mixture has an outcome that matters, and that a run could not draw.

A chain finds the tail of a continuous input because g falls a little with each step toward it.
Nothing leads to a load that is absent 99.999% of the time. So outcomes that are too rare to be
among the first samples, yet likely enough to matter, are tried on their own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.inputs.collection import Inputs
from jaxrel.model.batched import BatchedModel
from jaxrel_kernels import tails

# With fewer expected draws than this, one run in 150 has none.
_FEWEST_DRAWS = 5
# An outcome matters if it may hold this share of pf.
_LEAST_SHARE = 0.25
# Chains climb from one outcome to the next, as in a Poisson law, unless it is this much rarer.
STEEP = 0.05
_N_TRIED = 4
_N_PROBES = 64


class Drawn(NamedTuple):
    """What a run has seen."""

    failures: Array  # (n, dimension) in standard normal space
    n_samples: Array | int  # of the inputs' own distribution, that it began with
    model: BatchedModel | None = (
        None  # if its sign means failure, and it may be tried at other points
    )
    is_weighted: bool = False  # An outcome that was found at all has then been weighed rightly.


class _Tail(NamedTuple):
    """Of one discrete input, on one side. Arrays have an entry for each outcome, outward."""

    columns: np.ndarray
    side: int
    edges: Array  # the scores, times `side`, at which the outcomes begin

    @property
    def log_masses(self) -> Array:
        """Of each outcome and those beyond it."""
        return tails.log_cdf(-self.edges)

    @property
    def log_steps(self) -> Array:
        """The same, given the outcome before or one beyond it."""
        return jnp.diff(self.log_masses, prepend=0.0)


def has_discrete_input(inputs: Inputs) -> bool:
    """Whether there is anything to look for."""
    return next(inputs.with_outcomes(), None) is not None


def misses_an_outcome(inputs: Inputs, drawn: Drawn, log_pf: Array, cov: Array) -> Array:
    """False where there is no estimate."""
    coupling = inputs.coupling()
    scores = jax.vmap(coupling.couple)(drawn.failures) if coupling else drawn.failures
    log_fewest = jnp.log(_FEWEST_DRAWS / jnp.asarray(drawn.n_samples, float))
    verdicts = [jnp.bool_(False)]
    for tail in _tails_of(inputs):
        farthest = jnp.max(tail.side * scores[:, tail.columns], axis=0)
        is_rare = tail.log_masses < log_fewest
        is_rare &= tail.log_masses > log_pf + float(np.log(_LEAST_SHARE))
        # Drawn by luck, such an outcome makes the estimate far too high instead.
        is_isolated = (tail.log_steps < log_fewest) & ~np.bool_(drawn.is_weighted)
        is_doubtful = (tail.edges[None] > farthest[:, None]) | is_isolated[None]
        if drawn.model is not None and drawn.model.is_free_to_call:
            probes = _Probes(inputs, drawn.model, log_pf, cov)
            verdicts.append(probes.find_one_in(tail, is_rare, is_doubtful))
        else:
            is_steep = tail.log_steps < float(np.log(STEEP))
            verdicts.append(jnp.any(is_doubtful & (is_rare & is_steep)[None]))
    return jnp.stack(verdicts).any()


def _tails_of(inputs: Inputs) -> Iterator[_Tail]:
    for columns, edges_of in inputs.with_outcomes():
        if len(edges := edges_of(1)):
            yield _Tail(columns, 1, edges)
            yield _Tail(columns, -1, -edges_of(-1)[::-1])


class _Probes:
    """A few plain samples, to be given one outcome at a time."""

    def __init__(self, inputs: Inputs, model: BatchedModel, log_pf: Array, cov: Array) -> None:
        self._model = model
        self._log_pf = log_pf
        self._log_ceiling = log_pf + 3 * jnp.log1p(cov)
        self._coupling = inputs.coupling()
        half = np.random.default_rng(0).standard_normal((_N_PROBES // 2, model.dimension))
        self._points = jnp.asarray(np.concatenate([half, -half]), float)

    def find_one_in(self, tail: _Tail, is_rare: Array, is_doubtful: Array) -> Array:
        """Whether any of a few of the rare outcomes, for any element of the input, matters."""
        rare = jnp.flatnonzero(is_rare, size=len(is_rare))
        last = jnp.maximum(is_rare.sum(dtype=jnp.int32) - 1, 0)
        tried = rare[np.arange(_N_TRIED, dtype=np.int32) * last // (_N_TRIED - 1)]
        # A mixture's part varies within its outcome, so the probes are spread evenly over that.
        shares = jnp.asarray((np.arange(_N_PROBES) + 0.5) / _N_PROBES, float)
        falls = -jnp.expm1(jnp.diff(tail.log_masses, append=-jnp.inf))

        def matters(column: Array, outcome: Array, is_in_doubt: Array) -> Array:
            log_mass = tail.log_masses[outcome]
            scores = -tails.from_log_cdf(log_mass + jnp.log1p(-shares * falls[outcome]))
            least, likely = self._failure_given(column, tail.side * scores)
            is_proven = log_mass + jnp.log(least) > self._log_ceiling
            log_share = log_mass + jnp.log(likely) - self._log_pf
            return is_proven | (is_in_doubt & (log_share > float(np.log(_LEAST_SHARE))))

        cases = (
            np.repeat(tail.columns, _N_TRIED),
            jnp.tile(tried, len(tail.columns)),
            is_doubtful[:, tried].ravel(),
        )
        n_cases = jnp.where(is_rare.any(), len(cases[0]), 0)

        def with_case(number: Array, found: Array) -> Array:
            return found | matters(*(jnp.asarray(column)[number] for column in cases))

        return lax.fori_loop(0, n_cases, with_case, jnp.bool_(False))

    def _failure_given(self, column: Array, scores: Array) -> tuple[Array, Array]:
        """A lower bound on P(failure | those scores, one for each probe), and a guess."""
        plain = self._model.evaluate(self._points).values
        moved = jax.vmap(self._moved, (0, None, 0))(self._points, column, scores)
        given = self._model.evaluate(moved).values
        n_failures = jnp.sum(given <= 0, dtype=float)
        least = jnp.maximum(n_failures - 3 * jnp.sqrt(n_failures), 0) / _N_PROBES
        # β is taken to change in proportion to the mean of g over its standard deviation.
        beta = -tails.from_log_cdf(self._log_pf) * _index_of(given) / _index_of(plain)
        return least, jnp.fmax(n_failures / _N_PROBES, jnp.exp(tails.log_cdf(-beta)))

    def _moved(self, point: Array, column: Array, score: Array) -> Array:
        if self._coupling is None:
            return point.at[column].set(score)
        return self._coupling.decouple(self._coupling.couple(point).at[column].set(score))


def _index_of(values: Array) -> Array:
    scaled = values / jnp.max(jnp.abs(values))  # So that squares stay in range.
    return scaled.mean() / scaled.std()
