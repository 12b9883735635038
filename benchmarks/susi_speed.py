"""The time of a SuSI run against subset simulation of as many calls, and of a heat map.

Both runs are under `jax.jit`, so that each is one fused loop.
"""

import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
from scipy.special import ndtri

import jaxrel as rel
from common import describe_machine, print_header, print_row


def seconds_of(*contenders: Callable[[int], object], n_turns: int = 31) -> np.ndarray:
    """(turns, contenders), taking turns, after a first turn that compiles."""
    seconds = np.zeros((n_turns + 1, len(contenders)))
    for turn, column in np.ndindex(seconds.shape):
        start = time.perf_counter()
        jax.block_until_ready(contenders[column](turn))
        seconds[turn, column] = time.perf_counter() - start
    return seconds[1:]


def compare(label: str, problem: rel.Problem, **options: object) -> None:
    def by_seed(method: Callable[..., rel.Result], **options: object) -> Callable:
        return jax.jit(lambda seed: method(jax.random.key(seed), problem, **options))

    susi = by_seed(rel.susi, **options)
    calls = np.mean([susi(seed).n_calls for seed in range(10)])
    trial = np.mean([rel.subset_simulation(jax.random.key(i), problem).n_calls for i in range(10)])
    n_samples = 10 * round(calls / trial * 1000)
    seconds = seconds_of(susi, by_seed(rel.subset_simulation, n_samples=n_samples))
    milliseconds = (f"{x * 1e3:.1f}" for x in np.median(seconds, axis=0))
    print_row([label, f"{calls:,.0f}", *milliseconds, f"{np.median(np.divide(*seconds.T)):.2f}"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", rel.ReliabilityWarning)  # Of the map's safest corner.
    print(describe_machine())
    print_header("Problem", "Calls", "SuSI, ms", "SuS, ms", "Ratio")
    plane = rel.problems.get("linear", d=2, beta=-ndtri(1e-6)).problem
    compare("g1", plane, variable=("x", 0), max_calls=12_000)
    compare("oscillator", rel.problems.get("oscillator").problem, variable="F_s")

    slab = rel.problems.get("slab").problem
    result = rel.susi(jax.random.key(0), slab, variable="Ms", bounds=(0, 0.08))
    means, covs = np.linspace(0.02, 0.04, 100)[None], np.linspace(0.02, 0.15, 100)[:, None]
    print_header("100 × 100 heat map", "Seconds")
    for family in (rel.Gumbel, rel.LogNormal):
        seconds = seconds_of(lambda _, f=family: result.pf_for(f(mean=means, cov=covs)), n_turns=5)
        print_row([family.__name__, f"{np.median(seconds):.2f}"])
