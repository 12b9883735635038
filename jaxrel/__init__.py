"""Tiny failure probabilities of engineering models, in JAX.

What is named in `__all__` is the public interface. Submodules other than `problems` are internal.
"""

from jaxrel import problems
from jaxrel.inputs.copulas import GaussianCopula, StudentTCopula
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import Exponential, LogNormal, Normal, Uniform
from jaxrel.inputs.extreme_value import Frechet, Gumbel, GumbelMin, Weibull
from jaxrel.inputs.from_scipy import from_scipy
from jaxrel.inputs.gamma_beta import Beta, Gamma
from jaxrel.inputs.random_field import RandomField
from jaxrel.inputs.truncated import Truncated
from jaxrel.inputs.vectors import Rosenblatt
from jaxrel.methods.monte_carlo import MonteCarloSampler, monte_carlo
from jaxrel.methods.subset.method import SubsetSampler, subset_simulation
from jaxrel.model.black_box import BlackBox
from jaxrel.model.journal import read_journal
from jaxrel.model.problem import Problem
from jaxrel.model.systems import KOutOfN, Parallel, Series
from jaxrel.results.monte_carlo import MonteCarloResult
from jaxrel.results.pooled import PooledResult
from jaxrel.results.result import Result
from jaxrel.results.status import ReliabilityWarning, Status
from jaxrel.results.storage import load
from jaxrel.results.subset import SubsetResult
from jaxrel.studies.replicate import replicate

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "BlackBox",
    "Distribution",
    "Exponential",
    "Frechet",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "GumbelMin",
    "KOutOfN",
    "LogNormal",
    "MonteCarloResult",
    "MonteCarloSampler",
    "Normal",
    "Parallel",
    "PooledResult",
    "Problem",
    "RandomField",
    "ReliabilityWarning",
    "Result",
    "Rosenblatt",
    "Series",
    "Status",
    "StudentTCopula",
    "SubsetResult",
    "SubsetSampler",
    "Truncated",
    "Uniform",
    "Weibull",
    "from_scipy",
    "load",
    "monte_carlo",
    "problems",
    "read_journal",
    "replicate",
    "subset_simulation",
]
