"""Other packages' subset simulation, each set up the fastest way its documentation offers."""

import importlib.util
from collections.abc import Callable

import numpy as np

Run = Callable[[int], float]
"""seed -> pf"""


def openturns(name: str, g: Callable, dimension: int, n_samples: int) -> Run:
    import openturns as ot

    names = [f"x{i}" for i in range(dimension)]
    formulas = {
        "linear": f"4 - ({' + '.join(names)}) / sqrt({dimension})",
        "four_branch": "min(3 + 0.1*(x0-x1)^2 - abs(x0+x1)/sqrt(2), 6/sqrt(2) - abs(x0-x1))",
    }
    function = ot.SymbolicFunction(names, [formulas[name]])
    response = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
    event = ot.ThresholdEvent(response, ot.LessOrEqual(), 0.0)

    def run(seed: int) -> float:
        ot.RandomGenerator.SetSeed(seed)
        algorithm = ot.SubsetSampling(event)
        algorithm.setConditionalProbability(0.1)
        # A block larger than p0·N would triple the CoV.
        algorithm.setBlockSize(n_samples // 10)
        algorithm.setMaximumOuterSampling(10)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate()

    return run


def pystra(name: str, g: Callable, dimension: int, n_samples: int) -> Run:
    from pystra.active_learning import SubsetSimulationEstimator

    # It insists on two runs a call, which `RUNS_IN_CALL` accounts for.
    estimator = SubsetSimulationEstimator(n_samples=n_samples, n_replications=2)

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return g(points), np.zeros(len(points))

    def run(seed: int) -> float:
        rng = np.random.default_rng(seed)
        return estimator.estimate(predict, dimension=dimension, rng=rng).failure_probability

    return run


RUNS_IN_CALL = {"openturns": 1, "pystra": 2}


def installed() -> dict[str, Callable[..., Run]]:
    """Pystra 2 needs Python 3.12, so it may be missing."""
    return {p.__name__: p for p in (openturns, pystra) if importlib.util.find_spec(p.__name__)}
