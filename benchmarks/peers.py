"""Other packages' subset simulation, each set up the fastest way its documentation offers."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

import numpy_models

Run = Callable[[int], float]
"""seed -> pf"""


def openturns_model(name: str, dimension: int) -> tuple[Any, Any]:
    """The inputs' distribution, and g as a formula."""
    import openturns as ot

    def lognormals(means: list[float], covs: list[float]) -> list[Any]:
        pairs = zip(means, covs, strict=True)
        return [ot.LogNormalMuSigmaOverMu(mean, cov).getDistribution() for mean, cov in pairs]

    names = [f"x{i}" for i in range(dimension)]
    inputs = ot.Normal(dimension)
    if name == "linear":
        formula = f"4 - ({' + '.join(names)}) / sqrt({dimension})"
    elif name == "four_branch":
        formula = "min(3 + 0.1*(x0-x1)^2 - abs(x0+x1)/sqrt(2), 6/sqrt(2) - abs(x0-x1))"
    elif name == "truss":
        loads = [ot.GumbelMuSigma(5e4, 7.5e3).getDistribution()] * 6
        inputs = ot.JointDistribution(lognormals([2.1e11, 2.1e11, 2e-3, 1e-3], [0.1] * 4) + loads)
        formula = (
            "0.12 - (36*(x4+x9) + 100*(x5+x8) + 140*(x6+x7)) / (x0*x2)"
            " - sqrt(2) * (2*(x4+x9) + 6*(x5+x8) + 10*(x6+x7)) / (x1*x3)"
        )
    elif name == "oscillator":
        inputs = ot.JointDistribution(lognormals(*numpy_models.OSCILLATOR_MOMENTS))
        formula = (
            "var p := sqrt(x2/x0); var s := sqrt(x3/x1); var w := (p+s)/2; var z := (x4+x5)/2; "
            "var coupling := x4*x5*(4*z^2 + ((p-s)/w)^2) + x1/x0*z^2; "
            "x6 - 3*x3*sqrt(pi_*x7/(4*s^3)/coupling*(x4*p^3 + x5*s^3)*p/(4*w^4))"
        )
    else:
        marginals = [
            ot.Normal(250, 75),
            ot.Normal(125, 37.5),
            ot.GumbelMuSigma(2500, 500).getDistribution(),
            ot.WeibullMinMuSigma(4e4, 4e3).getDistribution(),
        ]
        matrix = ot.CorrelationMatrix(numpy_models.column_correlation())
        inputs = ot.JointDistribution(marginals, ot.NormalCopula(matrix))
        formula = "1 - (x0/0.030 + x1/0.015)/x3 - (x2/(0.190*x3))^2"
    return inputs, ot.SymbolicFunction(names, [formula])


def openturns(name: str, g: Callable, dimension: int, n_samples: int) -> Run:
    import openturns as ot

    inputs, function = openturns_model(name, dimension)
    response = ot.CompositeRandomVector(function, ot.RandomVector(inputs))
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
