"""What a level of subset simulation would cost on an H100, found on a machine that has no GPU.

XLA compiles the run for the card, and the figures are read from its schedule. They are counts and
an estimate of traffic, not times. With a real card a sort may become CUB's, and products are tuned.

It needs JAX's CUDA plugin of the same version V as JAX, and NVIDIA's assembler:
`pip install jax-cuda13-plugin==V jax-cuda13-pjrt==V nvidia-cuda-nvcc`. Its tests also need
`JAX_PLATFORMS=cpu`.
"""

import argparse
import math
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

import jaxrel as rel
from common import print_header, print_row

N_SAMPLES = 10**6
PROBLEMS = ("linear", "oscillator")
# What a run returns. XLA leaves out the error bar and the curve if only pf is wanted.
OUTPUTS = {"pf": lambda result: result.pf, "The whole result": jax.tree.leaves}
H100 = """
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
LAUNCHES = ("fusion", "fusion-start", "custom-call", "sort", "copy")
INSTRUCTION = re.compile(r"\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][a-z\-]*)\(([^)]*)\)(.*)")


class Cost(NamedTuple):
    launches: int = 0
    host_waits: int = 0
    bytes_moved: int = 0

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(*(own + times * more for own, more in zip(self, other, strict=True)))


def compiled_text(function: Callable[[jax.Array], Any]) -> str:
    """The scheduled program of a function of a random key."""
    key_type = jax.eval_shape(jax.random.key, 0).dtype
    card = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    on_card = jax.sharding.SingleDeviceSharding(card.devices[0])
    key = jax.ShapeDtypeStruct((), key_type, sharding=on_card)
    # Were an unused key dropped, nothing would say that the program is for the card.
    return jax.jit(function, keep_unused=True).lower(key).compile().as_text()


def cost_of_a_level(text: str) -> Cost:
    """One trip of the dearest open loop, by the branches that hold the chains."""
    bodies = {
        name: [match.groups() for match in map(INSTRUCTION.match, lines.splitlines()) if match]
        for name, lines in re.findall(
            r"^(?:ENTRY )?%([\w.\-]+) \([^\n]*\{$(.*?)^\}", text, re.S | re.M
        )
    }

    def cost(name: str) -> Cost:
        sizes = {own: _bytes_in(shape) for own, shape, *_ in bodies[name]}
        total = Cost()
        branchings = []
        for own, shape, operation, operands, rest in bodies[name]:
            if operation in LAUNCHES:
                read = [sizes.get(each, 0) for each in re.findall(r"%([\w.\-]+)", operands)]
                total = total.plus(Cost(1, 0, _traffic(own + rest, shape, operation, read)))
            elif operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                total = total.plus(cost(_body_of(rest)), int(trips[1]) if trips else 1)
                total = total.plus(Cost(host_waits=0 if trips else 1))
            elif operation == "conditional":
                names = " ".join(re.findall(r"_computations?=(\{[^}]*|\S+)", rest))
                branchings.append(max(map(cost, re.findall(r"%([\w.\-]+)", names))))
        # A level is either the first or a later one, so only one of its branchings does work.
        dearest = max(branchings, key=lambda each: each.bytes_moved, default=Cost())
        return total.plus(dearest).plus(Cost(host_waits=len(branchings)))

    open_loops = [
        cost(_body_of(rest)).plus(Cost(host_waits=1))
        for instructions in bodies.values()
        for *_, operation, _, rest in instructions
        if operation == "while" and "known_trip_count" not in rest
    ]
    return max(open_loops, key=lambda each: each.bytes_moved)


def _body_of(attributes: str) -> str:
    return re.findall(r"body=%([\w.\-]+)", attributes)[0]


def _bytes_in(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
        for bits, sizes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    )


def _traffic(description: str, shape: str, operation: str, read: list[int]) -> int:
    """Each operand is read once and the result is written once, but an update is made in place."""
    written = max(read, default=0) if operation == "fusion-start" else _bytes_in(shape)
    if re.search(r"dynamic.update.slice", description) and written in read:
        read.remove(written)
        written = max(read, default=0)
    return sum(read) + written


def subset_level(name: str, output: str) -> tuple[int, int, float]:
    """Kernel launches, waits for the host, and passes over the N × d samples."""
    problem = rel.problems.get(name).problem
    text = compiled_text(
        lambda key: OUTPUTS[output](rel.subset_simulation(key, problem, n_samples=N_SAMPLES))
    )
    launches, host_waits, bytes_moved = cost_of_a_level(text)
    return launches, host_waits, bytes_moved / (4 * N_SAMPLES * problem.dimension)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    os.environ["JAXREL_CACHE"] = "off"
    jax.config.update("jax_platforms", "cpu")
    jax.default_backend = lambda: "gpu"  # so that jaxrel chooses an accelerator's code and sizes
    print(f"JAX {jax.__version__}; N = {N_SAMPLES:,}")
    print_header("Problem", "Returns", "Kernel launches", "Waits for the host", "Passes")
    for name in PROBLEMS:
        for output in OUTPUTS:
            *counts, passes = subset_level(name, output)
            print_row([name, output, *counts, f"{passes:.2f}"])
