"""Subset simulation's options, checked and turned into the fixed shapes of a run."""

import dataclasses
import math
from typing import Literal

import jax
import jax.numpy as jnp

from jaxrel import checks
from jaxrel.mcmc.chains import ChainLayout
from jaxrel.mcmc.proposals import Kernel, KernelOption, checked_kernel
from jaxrel.results.status import Status
from jaxrel.runtime.memory import require_memory
from jaxrel_kernels.batching import on_cpu, part_size, points_at_once

BiasCorrection = Literal["realised", "effective", "none"]

FIRST_SPREAD = 0.65
_DEFAULT_CHAIN_LENGTH = 10
_SMALLEST_BLOCK = 128
_SMALLEST_DEFAULT_PF = 1e-30
_SHRINK_REMEDY = "Lower n_samples and pool several runs with rel.replicate."


@dataclasses.dataclass(frozen=True)
class LevelPlan:
    """Everything that shapes the compiled program."""

    n_samples: int
    n_seeds: int
    n_chains: int
    n_chain_steps: int
    chains_at_once: int
    samples_at_once: int
    max_levels: int
    out_of_levels: Status
    kernel: Kernel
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
        """The chains' steps in each level after the first."""
        return self.n_chains * self.n_chain_steps

    @property
    def layout(self) -> ChainLayout:
        """Kept seeds come first among a level's rows."""
        return ChainLayout(
            self.n_samples,
            self.samples_at_once,
            self.n_chain_steps,
            self.chains_at_once,
            self.n_kept,
        )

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
        """The blocks of chains that can run side by side."""
        return self.n_chains // self.chains_at_once if self.kernel.is_thread_safe else 1

    @property
    def fall(self) -> float:
        """By how much a level lowers log P."""
        return math.log(self.n_samples / self.n_seeds)

    @property
    def levels_per_epoch(self) -> int:
        """How many levels lower the probability tenfold."""
        return max(round(math.log(10) / self.fall), 1)


def level_plan(
    dimension: int,
    whole_batches: bool,
    *,
    n_samples: int,
    p0: float = 0.1,
    chain_length: int | None = None,
    max_levels: int | None = None,
    max_calls: int | None = None,
    kernel: KernelOption = "conditional",
    spread: float = FIRST_SPREAD,
    adaptive: bool = True,
    reuse_seeds: bool = True,
    drop_threshold_seeds: bool = True,
    bias_correction: BiasCorrection | None = None,
) -> LevelPlan:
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
    # An accelerator has room for all the chains at once, and for a small level whole. Several
    # need blocks to share out.
    sizes = points_at_once(dimension), max(n_samples // 10, _SMALLEST_BLOCK)
    at_once = min(sizes) if on_cpu() or jax.local_device_count() > 1 else max(sizes)
    if whole_batches:
        at_once = n_samples
    chains_at_once = part_size(n_chains, at_once)
    n_chains -= n_chains % chains_at_once

    if max_levels is None:
        max_levels = math.ceil(
            math.log(_SMALLEST_DEFAULT_PF) / math.log(n_seeds / n_samples) - 1e-9
        )
    max_levels = checks.whole_number("max_levels", max_levels, 1)
    require_memory(max_levels * 2e3, f"max_levels={max_levels:,}", "Lower max_levels or p0.")
    chosen_kernel = checked_kernel(kernel, dimension, is_black_box=whole_batches)
    calls_in_level = n_chains * n_chain_steps * (1 + chosen_kernel.calls_in_proposal)
    checks.whole_number("n_samples times the kernel's calls of g", calls_in_level, 1, 2**31 - 1)
    affordable = affordable_levels(max_calls, n_samples, calls_in_level)
    out_of_levels = Status.MAX_CALLS if affordable < max_levels else Status.MAX_LEVELS

    drop_threshold_seeds = checks.flag("drop_threshold_seeds", drop_threshold_seeds)
    return LevelPlan(
        n_samples=n_samples,
        n_seeds=n_seeds,
        n_chains=n_chains,
        n_chain_steps=n_chain_steps,
        chains_at_once=chains_at_once,
        samples_at_once=part_size(n_samples, at_once),
        max_levels=int(min(max_levels, affordable)),
        out_of_levels=out_of_levels,
        kernel=chosen_kernel,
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
