"""Subset simulation's options, checked and turned into the fixed shapes of a run."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import checks
from jaxrel.methods.memory import require_memory
from jaxrel.results.status import Status
from jaxrel.tracing.trace import Trace
from jaxrel_kernels import moves
from jaxrel_kernels.batching import on_cpu, part_size, points_at_once
from jaxrel_kernels.noise import key_of

Kernel = Literal["conditional", "metropolis"] | Callable[[Array, Array, Array], Array]
BiasCorrection = Literal["realised", "effective", "none"]

_KERNELS = {"conditional": moves.conditional_sampling, "metropolis": moves.componentwise_metropolis}
_DEFAULT_CHAIN_LENGTH = 10
_SMALLEST_BLOCK = 128
_SMALLEST_DEFAULT_PF = 1e-30
_SHRINK_REMEDY = "Lower n_samples and pool several runs with rel.replicate."


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that shapes the compiled program."""

    n_samples: int
    n_seeds: int
    n_chains: int
    n_chain_steps: int
    chains_at_once: int
    samples_at_once: int
    max_levels: int
    out_of_levels: Status
    propose: moves.Proposal
    spread: float
    adaptive: bool
    reuse_seeds: bool
    drop_threshold_seeds: bool
    bias_correction: str

    @property
    def n_kept(self) -> int:
        """How many seeds count among the next level's samples."""
        return self.n_seeds if self.reuse_seeds else 0

    @property
    def n_new(self) -> int:
        """The calls of g in each level after the first."""
        return self.n_chains * self.n_chain_steps

    @property
    def larger_size(self) -> int:
        """Room for any level. Later ones differ from `n_samples` where chains do not divide it."""
        return max(self.n_samples, self.n_kept + self.n_new)

    @property
    def smaller_size(self) -> int:
        """The size of the smaller kind of level."""
        return min(self.n_samples, self.n_kept + self.n_new)

    @property
    def n_shareable(self) -> int:
        """The blocks of chains that can run side by side. A user's kernel may not be safe there."""
        return 1 if isinstance(self.propose, _OwnKernel) else self.n_chains // self.chains_at_once

    @property
    def fall(self) -> float:
        """By how much a level lowers log P."""
        return math.log(self.n_samples / self.n_seeds)

    @property
    def levels_per_epoch(self) -> int:
        """How many levels lower the probability tenfold."""
        return max(round(math.log(10) / self.fall), 1)


def make_plan(
    dimension: int,
    whole_batches: bool,
    *,
    n_samples: int,
    p0: float,
    chain_length: int | None,
    max_levels: int | None,
    max_calls: int | None,
    kernel: Kernel,
    spread: float,
    adaptive: bool,
    reuse_seeds: bool,
    drop_threshold_seeds: bool,
    bias_correction: BiasCorrection | None,
) -> Plan:
    """See `subset_simulation` for the options. Black boxes want `whole_batches`."""
    n_samples = checks.whole_number("n_samples", n_samples, 4)
    # Accelerators share out the points, and each holds a few copies of the seeds.
    copies = 3 if on_cpu() else min(3, 3 / jax.local_device_count() + 4 * checks.fraction("p0", p0))
    n_bytes = n_samples * (copies * dimension + 8) * jnp.result_type(float).itemsize
    require_memory(n_bytes, f"n_samples={n_samples:,} in {dimension:,} dimensions", _SHRINK_REMEDY)
    checks.whole_number("n_samples", n_samples, 4, 2**28)

    # One seed sets the threshold and may be dropped, so it takes two to go on.
    n_seeds = min(max(round(checks.fraction("p0", p0) * n_samples), 2), n_samples - 1)
    n_kept = n_seeds if checks.flag("reuse_seeds", reuse_seeds) else 0
    n_chains, n_chain_steps = _chains(n_samples - n_kept, n_seeds, chain_length, reuse_seeds)
    # The first level too is evaluated in parts, so that g's temporaries stay well below N·d.
    at_once = min(points_at_once(dimension), max(n_samples // 10, _SMALLEST_BLOCK))
    if whole_batches:
        at_once = n_samples
    chains_at_once = part_size(n_chains, at_once)
    n_chains -= n_chains % chains_at_once

    if max_levels is None:
        max_levels = math.ceil(
            math.log(_SMALLEST_DEFAULT_PF) / math.log(n_seeds / n_samples) - 1e-9
        )
    max_levels, out_of_levels = checks.whole_number("max_levels", max_levels, 1), Status.MAX_LEVELS
    require_memory(max_levels * 2e3, f"max_levels={max_levels:,}", "Lower max_levels or p0.")
    affordable = affordable_levels(max_calls, n_samples, n_chains * n_chain_steps)
    if affordable < max_levels:
        max_levels, out_of_levels = int(affordable), Status.MAX_CALLS

    drop_threshold_seeds = checks.flag("drop_threshold_seeds", drop_threshold_seeds)
    return Plan(
        n_samples=n_samples,
        n_seeds=n_seeds,
        n_chains=n_chains,
        n_chain_steps=n_chain_steps,
        chains_at_once=chains_at_once,
        samples_at_once=part_size(n_samples, at_once),
        max_levels=max_levels,
        out_of_levels=out_of_levels,
        propose=_proposal(kernel, dimension),
        spread=checks.fraction("spread", spread, one_allowed=True),
        adaptive=checks.flag("adaptive", adaptive),
        reuse_seeds=bool(reuse_seeds),
        drop_threshold_seeds=drop_threshold_seeds,
        bias_correction=_correction(bias_correction, drop_threshold_seeds),
    )


def affordable_levels(max_calls: int | None, n_first: int, n_later: int) -> float:
    """How many levels of these sizes the checked `max_calls` pays for."""
    if max_calls is None:
        return math.inf
    if checks.whole_number("max_calls", max_calls, 1) < n_first:
        raise ValueError(
            f"max_calls={max_calls} does not cover the first level of n_samples={n_first}. "
            "Lower n_samples to about max_calls over the number of levels expected."
        )
    return 1 + (int(max_calls) - n_first) // n_later


def _chains(n_new: int, n_seeds: int, chain_length: int | None, reuse: bool) -> tuple[int, int]:
    """(chains, steps of each) whose product is as near `n_new` as the length allows."""
    length = _DEFAULT_CHAIN_LENGTH if chain_length is None else chain_length
    wanted_steps = checks.whole_number("chain_length", length, 1 + reuse) - reuse
    n_chains = max(round(n_new / wanted_steps), 1)
    if chain_length is None:
        n_chains = min(n_chains, n_seeds)
    return n_chains, max(round(n_new / n_chains), 1)


def _correction(choice: str | None, drop_threshold_seeds: bool) -> str:
    if choice is None:
        return "realised" if drop_threshold_seeds else "none"
    checks.one_of("bias_correction", choice, ("realised", "effective", "none"))
    if choice != "none" and not drop_threshold_seeds:
        raise ValueError(f"bias_correction={choice!r} holds only with drop_threshold_seeds=True.")
    return choice


@dataclasses.dataclass(frozen=True)
class _OwnKernel:
    """A user's kernel for one point, as a proposal for all chains."""

    key: Hashable
    by_precision: dict[Any, Trace] = dataclasses.field(compare=False)

    def __call__(self, stream: Array, points: Array, spread: Array) -> Array:
        keys = jax.random.split(key_of(stream), len(points))
        kernel = self.by_precision.get(points.dtype) or self.by_precision[np.dtype("float32")]
        return jax.vmap(kernel, in_axes=(0, 0, None))(keys, points, spread).astype(points.dtype)


def _proposal(kernel: Any, dimension: int) -> moves.Proposal:
    if not callable(kernel):
        return _KERNELS[checks.one_of("kernel", kernel, _KERNELS)]

    def traced() -> dict[Any, Trace]:
        dtype = jnp.result_type(float)
        key = jax.eval_shape(key_of, jax.ShapeDtypeStruct((2,), jnp.uint32))
        point = jax.ShapeDtypeStruct((dimension,), dtype)
        return {dtype: Trace.of(kernel, key, point, jax.ShapeDtypeStruct((), dtype))}

    shape = (dimension,)
    rule = f"kernel(key, point, spread) must return a candidate of the point's shape, {shape}"
    try:
        by_precision = traced()
    except TypeError as error:
        raise TypeError(f"{rule}; it raised: {error}") from error
    (own,) = by_precision.values()
    if getattr(own.operations.output, "shape", None) != shape:
        raise ValueError(f"{rule}; it returned {own.operations.output}.")
    # The model may turn out to need float64. A kernel that is for float32 alone stays in it.
    with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
        by_precision = traced() | by_precision
    return _OwnKernel(tuple(trace.as_key() for trace in by_precision.values()), by_precision)
