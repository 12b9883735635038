"""Speed of subset simulation against the NumPy baseline, and the time of a first call.

The contenders take turns, and each figure is the median over the turns, so that a machine whose
speed drifts slows all alike. `--peers` adds OpenTURNS and Pystra (the `benchmark` extra).

The floor is the time that one core takes to draw as much noise and evaluate g as often, in float32,
with no chains and no selection.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
import numpy_baseline
import numpy_models
from common import describe_machine, print_header, print_row
from jaxrel.model.batched import BatchedModel
from jaxrel.model.problem import traced
from jaxrel.runtime.tuning import tuned
from jaxrel_kernels.batching import points_at_once
from jaxrel_kernels.noise import standard_normal, substream

PROBLEMS = {
    "linear": (numpy_baseline.linear, 100),
    "four_branch": (numpy_baseline.four_branch, 2),
    "truss": (numpy_models.truss, 10),
    "oscillator": (numpy_models.oscillator, 8),
    "short_column": (numpy_models.short_column, 4),
}
CASES = [(name, *size) for name in PROBLEMS for size in ((1000, 200), (100_000, 1))]
PRECISIONS = ("float32", "float64")

Contender = Callable[[int], tuple[float, float]]
"""seed -> (mean pf, runs done)"""


def ours(name: str, n_samples: int, n_runs: int, precision: str) -> Contender:
    problem = rel.problems.get(name).problem

    def run(seed: int) -> tuple[float, int]:
        with jax.enable_x64(precision == "float64"):
            key = jax.random.key(seed)
            if n_runs == 1:
                result = rel.subset_simulation(key, problem, n_samples=n_samples)
            else:
                method = rel.subset_simulation
                result = rel.replicate(key, method, problem, n_runs=n_runs, n_samples=n_samples)
            return float(np.exp(np.asarray(jax.block_until_ready(result).log_pf))), n_runs

    return run


def under_jit(name: str, n_samples: int) -> Contender:
    """One run in float32, for which g is not traced again."""
    problem = rel.problems.get(name).problem
    simulate = jax.jit(lambda key: rel.subset_simulation(key, problem, n_samples=n_samples))

    def run(seed: int) -> tuple[float, int]:
        result = jax.block_until_ready(simulate(jax.random.key(seed)))
        return float(np.exp(np.asarray(result.log_pf))), 1

    run(0)
    return run


def floor(name: str, n_samples: int, n_runs: int) -> Contender:
    problem = rel.problems.get(name).problem
    n_calls = rel.subset_simulation(jax.random.key(0), problem, n_samples=n_samples).n_calls
    return floor_of(problem, n_runs * int(n_calls), n_runs)


def floor_of(problem: rel.Problem, n_calls: int, n_runs: int = 1) -> Contender:
    """On the default device, for `n_runs` that make `n_calls` in all."""
    size = min(points_at_once(problem.dimension), n_calls)
    n_blocks = round(n_calls / size)

    def least_value(problem: rel.Problem, stream: jax.Array) -> jax.Array:
        def block(index: jax.Array, least: jax.Array) -> jax.Array:
            points = standard_normal(substream(stream, index, 0), (size, problem.dimension), "f4")
            return jnp.minimum(least, BatchedModel(problem).evaluate(points).values)

        return jax.lax.fori_loop(0, n_blocks, block, jnp.full(size, jnp.inf))

    compiled = tuned(least_value, one_core=True)
    problem = traced(problem)  # once, and not on each call

    def run(seed: int) -> tuple[float, float]:
        compiled(problem, np.full(2, seed, np.uint32)).block_until_ready()
        return np.nan, n_runs * n_blocks * size / n_calls

    return run


def in_turn(call: Callable[[int], float], n_calls: int, runs_in_call: int = 1) -> Contender:
    def run(seed: int) -> tuple[float, int]:
        return np.mean([call(seed * n_calls + i) for i in range(n_calls)]), n_calls * runs_in_call

    return run


def contenders(name: str, n_samples: int, n_runs: int, with_peers: bool) -> dict[str, Contender]:
    g, dimension = PROBLEMS[name]

    def baseline(seed: int) -> float:
        return numpy_baseline.subset_simulation(
            g, dimension, n_samples, np.random.default_rng(seed)
        )

    field = {"baseline": in_turn(baseline, n_runs)}
    field |= {precision: ours(name, n_samples, n_runs, precision) for precision in PRECISIONS}
    if n_runs == 1:
        field["float32 under jit"] = under_jit(name, n_samples)
    field["floor"] = floor(name, n_samples, n_runs)
    if with_peers:
        import peers

        for peer, build in peers.installed().items():
            call = build(name, g, dimension, n_samples)
            field[peer] = in_turn(call, min(n_runs, 20), peers.RUNS_IN_CALL[peer])
    return field


def compare(n_turns: int, with_peers: bool) -> None:
    columns = "ms a run", "× baseline", "Cores busy", "pf / reference"
    print_header("Problem", "N", "Runs", "Contender", *columns)
    for name, n_samples, n_runs in CASES:
        field = contenders(name, n_samples, n_runs, with_peers)
        for label in (*PRECISIONS, "floor"):
            field[label](0)
        seconds, busy, estimates = ({label: [] for label in field} for _ in range(3))
        # The small cases are the noisiest, and can afford more turns.
        for seed in range(1, 1 + n_turns * (5 if name == "four_branch" else 1)):
            for label, run in field.items():
                start, used = time.perf_counter(), time.process_time()
                pf, runs_done = run(seed)
                elapsed = time.perf_counter() - start
                busy[label].append((time.process_time() - used) / elapsed)
                seconds[label].append(elapsed / runs_done)
                estimates[label].append(pf)
        for label in field:
            ratio = np.median(np.divide(seconds["baseline"], seconds[label]))
            accuracy = np.mean(estimates[label]) / rel.problems.get(name).reference_pf
            figures = f"{np.median(seconds[label]) * 1e3:.4g}", f"{ratio:.2f}"
            checks = f"{np.median(busy[label]):.1f}", "" if label == "floor" else f"{accuracy:.2f}"
            print_row([name, f"{n_samples:,}", n_runs, label, *figures, *checks])


def time_first_call(case: int, precision: str) -> None:
    jax.random.key(0).block_until_ready()  # JAX's own start-up is not ours.
    run = ours(*CASES[case], precision)
    start = time.perf_counter()
    run(0)
    print(time.perf_counter() - start)


def first_calls(n_turns: int) -> None:
    print_header("Problem", "N", "Runs", *(f"First call in {p}, s" for p in PRECISIONS))
    for case, (name, n_samples, n_runs) in enumerate(CASES[:4]):
        cells = []
        for precision in PRECISIONS:
            command = [sys.executable, __file__, "--one-first-call", str(case), precision]
            seconds = [float(subprocess.check_output(command)) for _ in range(n_turns)]
            cells.append(f"{np.median(seconds):.1f} ({min(seconds):.1f} to {max(seconds):.1f})")
        print_row([name, f"{n_samples:,}", n_runs, *cells])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--first-call", action="store_true", help="time first calls instead")
    parser.add_argument("--one-first-call", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one_first_call:
        time_first_call(int(arguments.one_first_call[0]), arguments.one_first_call[1])
    else:
        print(describe_machine())
        if arguments.first_call:
            first_calls(arguments.turns)
        else:
            compare(arguments.turns, arguments.peers)
