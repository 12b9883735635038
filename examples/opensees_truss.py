"""A two-bar truss by OpenSeesPy (pip install openseespy). A process holds one model at a time."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
from opensees_truss_model import sag

import jaxrel as rel

inputs = {
    "E": rel.LogNormal(mean=210e3, cov=0.05),
    "area": rel.LogNormal(mean=400.0, cov=0.04),
    "load": rel.LogNormal(mean=50e3, cov=0.25),
}


def main() -> rel.Result:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        model = rel.BlackBox(sag, responses=["sag"], executor=pool)
        problem = rel.Problem(lambda x: 10.0 - x["sag"], inputs, model=model)
        return rel.estimate(jax.random.key(0), problem, max_calls=100, batch_size=2)


if __name__ == "__main__":
    print(main())
