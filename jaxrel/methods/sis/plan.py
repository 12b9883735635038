"""The options of sequential importance sampling, checked and turned into fixed shapes."""

import dataclasses

import jax.numpy as jnp

from jaxrel import checks
from jaxrel.mcmc.chains import ChainLayout
from jaxrel.mcmc.plan import affordable_levels
from jaxrel.results.status import Status
from jaxrel.runtime.memory import require_memory
from jaxrel_kernels.batching import part_size, points_at_once

# An independent proposal is accepted ever more rarely as the dimension grows.
_LARGEST_MIXTURE_DIMENSION = 30


@dataclasses.dataclass(frozen=True)
class SisPlan:
    """Everything that shapes the compiled program."""

    n_chains: int
    chain_length: int
    burn_in: int
    chains_at_once: int
    samples_at_once: int
    weight_cov: float
    shift: bool
    n_components: int  # of the mixture proposal; 0 for conditional sampling
    max_levels: int
    out_of_levels: Status

    @property
    def n_samples(self) -> int:
        return self.n_chains * self.chain_length

    @property
    def layout(self) -> ChainLayout:
        n_steps = self.burn_in + self.chain_length
        return ChainLayout(
            self.n_samples, self.samples_at_once, n_steps, self.chains_at_once, backward=True
        )

    @property
    def n_rows(self) -> int:
        """The calls of g in each level after the first."""
        return self.n_chains * (self.chain_length + self.burn_in)


def sis_plan(
    dimension: int,
    whole_batches: bool,
    *,
    n_samples: int,
    weight_cov: float,
    shift: bool,
    chain_length: int,
    burn_in: int,
    proposal: str,
    n_components: int,
    max_levels: int,
    max_calls: int | None,
) -> SisPlan:
    """See `sis` for the options. Black boxes want `whole_batches`."""
    n_samples = checks.whole_number("n_samples", n_samples, 4)
    chain_length = min(checks.whole_number("chain_length", chain_length, 1), n_samples // 2)
    burn_in = checks.whole_number("burn_in", burn_in, 0)
    n_rows = n_samples * (1 + burn_in / chain_length)
    require_memory(
        n_rows * (3 * dimension + 12) * jnp.result_type(float).itemsize,
        f"n_samples={n_samples:,} with burn_in={burn_in:,} in {dimension:,} dimensions",
        "Lower n_samples and pool several runs with rel.replicate.",
    )
    checks.whole_number("n_samples", n_samples, 4, 2**24)

    n_components = checks.whole_number("n_components", n_components, 1, 100)
    if checks.one_of("proposal", proposal, ("conditional", "mixture")) == "conditional":
        n_components = 0
    elif dimension > _LARGEST_MIXTURE_DIMENSION:
        raise ValueError(
            f'proposal="mixture" is for at most {_LARGEST_MIXTURE_DIMENSION} dimensions; got '
            f'{dimension}. Use proposal="conditional".'
        )
    at_once = n_samples if whole_batches else points_at_once(dimension)
    chains_at_once = part_size(n_samples // chain_length, at_once)
    n_chains = n_samples // chain_length // chains_at_once * chains_at_once
    plan = SisPlan(
        n_chains=n_chains,
        chain_length=chain_length,
        burn_in=burn_in,
        chains_at_once=chains_at_once,
        samples_at_once=part_size(n_chains * chain_length, at_once),
        weight_cov=checks.positive("weight_cov", weight_cov),
        shift=checks.flag("shift", shift),
        n_components=n_components,
        max_levels=checks.whole_number("max_levels", max_levels, 1, 100_000),
        out_of_levels=Status.MAX_LEVELS,
    )
    affordable = affordable_levels(max_calls, plan.n_samples, plan.n_rows)
    if affordable < plan.max_levels:
        return dataclasses.replace(plan, max_levels=int(affordable), out_of_levels=Status.MAX_CALLS)
    return plan
