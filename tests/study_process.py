"""Studies in a process of their own: `python study_process.py JOB FOLDER [ARGUMENTS]`."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxrel as rel


def margin(x):
    return x["beta"] - x["u"]


def study(n_runs, seed=0, **options):
    problem = rel.Problem(margin, {"beta": 4, "u": rel.Normal(0.0, 1.0)})
    method, key = rel.subset_simulation, jax.random.key(seed)
    return rel.replicate(key, method, problem, n_runs=n_runs, n_samples=1000, **options)


def large_run():
    """Neither its blocks nor its samples divide evenly."""
    parts = {"sum": lambda u: 3.2 - u.sum() / 20, "one": lambda u: 3.4 - jnp.abs(u[0])}
    problem = rel.Problem(rel.Series(parts), rel.Normal(0.0, 1.0, shape=400))
    return rel.subset_simulation(jax.random.key(0), problem, n_samples=20_011, p0=0.2)


def on_devices(folder):
    jax.config.update("jax_num_cpu_devices", 3)
    meshes, shard_map = [], jax.shard_map
    jax.shard_map = lambda f, **given: meshes.append(given["mesh"].size) or shard_map(f, **given)
    study(41).save(folder / "study")
    large_run().save(folder / "large")
    print(*meshes)


def on_machines(folder, port, index):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    if index == "0":
        study(3)  # A plain call waits for nobody.
    shared = {"checkpoint": folder / f"checkpoint{index}", "distributed": True}
    study(20, **shared)
    study(41, **shared).save(folder / f"study{index}")
    study(3, seed=int(index), distributed=True).save(folder / f"own{index}")

    seen = []
    box = rel.BlackBox(lambda u: seen.append(u) or 1 - u)
    problem = rel.Problem(box, rel.Normal(0.0, 1.0))
    pooled = rel.replicate(
        jax.random.key(0), rel.monte_carlo, problem, n_runs=5, n_samples=100, distributed=True
    )
    print("calls", len(seen), pooled.n_calls)


def until_killed(folder):
    study(200_000, checkpoint=folder / "checkpoint", progress=True)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
