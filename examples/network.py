"""How many links can a network lose? SuSI with a black box and a whole-numbered variable.

The network is a ring with random shortcuts, and its links have uniform capacities. It fails if the
maximum flow between two opposite nodes falls short of the demand. Links are removed in one fixed
random order, which makes failure monotone in the number removed.
"""

import jax
import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import maximum_flow

import jaxrel as rel

N_NODES, N_SHORTCUTS, DEMAND = 12, 6, 1.0
UNITS = 1e7  # SciPy's maximum flow takes integers.


def build_links() -> np.ndarray:
    """Rows of (from, to, whether it also runs backward), in the order of their removal."""
    rng = np.random.default_rng(0)
    links = [(node, (node + 1) % N_NODES, 1) for node in range(N_NODES)]
    for node in range(N_NODES):
        steps = rng.choice(np.arange(2, N_NODES - 1), N_SHORTCUTS, replace=False)
        links += [(node, (node + step) % N_NODES, 0) for step in steps]
    return rng.permutation(links)


LINKS = build_links()


def flow_margin(x: dict) -> float:
    kept = slice(int(x["removed"]), None)
    (start, end, both_ways), capacity = (
        LINKS[kept].T,
        (UNITS * x["capacity"][kept]).astype(np.int32),
    )
    graph = np.zeros((N_NODES, N_NODES), np.int32)
    graph[start, end] = capacity
    graph[end, start] += capacity * both_ways.astype(np.int32)
    return maximum_flow(sparse.csr_array(graph), 0, N_NODES // 2).flow_value / UNITS - DEMAND


def main(n_samples: int = 1000) -> rel.SusiResult:
    inputs = {"capacity": rel.Uniform(0.0, 1.0, shape=len(LINKS)), "removed": 0}
    problem = rel.Problem(rel.BlackBox(flow_margin), inputs)
    options = {"variable": "removed", "bounds": (0, 75), "whole": True, "n_samples": n_samples}
    return rel.susi(jax.random.key(0), problem, **options)


if __name__ == "__main__":
    result = main()
    print(result)
    for removed in range(0, 80, 15):
        print(f"{removed} links removed: pf = {result.conditional(removed):.2e}")
    print(f"a Poisson number with mean 10: pf = {result.pf_for(stats.poisson(10)):.2e}")
