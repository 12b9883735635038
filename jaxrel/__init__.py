"""Tiny failure probabilities of engineering models, in JAX.

What is named in `__all__` is the public interface. Submodules other than `problems` are internal.
"""

from jaxrel import problems
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import Exponential, LogNormal, Normal, Uniform
from jaxrel.inputs.extreme_value import Frechet, Gumbel, GumbelMin, Weibull
from jaxrel.inputs.gamma_beta import Beta, Gamma
from jaxrel.inputs.truncated import Truncated
from jaxrel.methods.monte_carlo import MonteCarloSampler, monte_carlo
from jaxrel.methods.subset.method import SubsetSampler, subset_simulation
from jaxrel.model.problem import Problem
from jaxrel.results.monte_carlo import MonteCarloResult
from jaxrel.results.pooled import PooledResult
from jaxrel.results.result import Result
from jaxrel.results.status import ReliabilityWarning, Status
from jaxrel.results.subset import SubsetResult
from jaxrel.studies.replicate import replicate

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "Distribution",
    "Exponential",
    "Frechet",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "LogNormal",
    "MonteCarloResult",
    "MonteCarloSampler",
    "Normal",
    "PooledResult",
    "Problem",
    "ReliabilityWarning",
    "Result",
    "Status",
    "SubsetResult",
    "SubsetSampler",
    "Truncated",
    "Uniform",
    "Weibull",
    "monte_carlo",
    "problems",
    "replicate",
    "subset_simulation",
]
