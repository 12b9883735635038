"""Tiny failure probabilities of engineering models, in JAX.

What is named in `__all__` is the public interface. Of the submodules, that is `problems`, `plot`,
`protocol` and `surrogates`; the others are internal.
"""

from jaxrel import plot, problems, protocol, surrogates
from jaxrel.inputs.conditional import Conditional
from jaxrel.inputs.copulas import GaussianCopula, StudentTCopula
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.elementary import Exponential, LogNormal, Normal, Triangular, Uniform
from jaxrel.inputs.extreme_value import (
    Frechet,
    GeneralisedExtremeValue,
    GeneralisedPareto,
    Gumbel,
    GumbelMin,
    Weibull,
)
from jaxrel.inputs.fit import Fit, fit
from jaxrel.inputs.from_scipy import from_scipy
from jaxrel.inputs.gamma_beta import Beta, Gamma, StudentT
from jaxrel.inputs.mixture import Mixture
from jaxrel.inputs.order_statistics import Maximum, Minimum
from jaxrel.inputs.random_field import RandomField
from jaxrel.inputs.sheets.reading import read_inputs
from jaxrel.inputs.truncated import Truncated
from jaxrel.inputs.vectors import Rosenblatt
from jaxrel.methods.active_kriging import active_kriging
from jaxrel.methods.active_learning import active_learning
from jaxrel.methods.assis import assis
from jaxrel.methods.directional_sampling import DirectionalSamplingResult, directional_sampling
from jaxrel.methods.estimate import estimate
from jaxrel.methods.form.form_and_sorm import form, sorm
from jaxrel.methods.gpss import gpss
from jaxrel.methods.importance.importance_sampling import importance_sampling
from jaxrel.methods.line_sampling import LineSamplingResult, line_sampling
from jaxrel.methods.local.local_subset_simulation import local_subset_simulation
from jaxrel.methods.monte_carlo import MonteCarloSampler, monte_carlo
from jaxrel.methods.sis.sequential import SisSampler, sis
from jaxrel.methods.sser.sser import sser
from jaxrel.methods.ssis import ssis
from jaxrel.methods.subset_simulation import SubsetSampler, subset_simulation
from jaxrel.methods.susi.interpolation import SusiSampler, susi
from jaxrel.methods.susi.parameter_state import parameter_state
from jaxrel.methods.susi.robust import robust_susi
from jaxrel.methods.time_variant.time_variant import time_variant
from jaxrel.methods.updating.update import update
from jaxrel.model.black_box import BlackBox
from jaxrel.model.external.offline import Offline, PointsPending
from jaxrel.model.external.program import Program
from jaxrel.model.journal import read_journal
from jaxrel.model.precision import PrecisionWarning
from jaxrel.model.problem import Problem
from jaxrel.model.systems import KOutOfN, Parallel, Series
from jaxrel.reports.report import report
from jaxrel.results.active_learning import ActiveLearningResult
from jaxrel.results.form import FormResult, SystemFormResult
from jaxrel.results.governing.answers import FailureRegion
from jaxrel.results.importance import EstimateResult, ImportanceResult
from jaxrel.results.monte_carlo import MonteCarloResult
from jaxrel.results.pooled import PooledResult
from jaxrel.results.result import Result
from jaxrel.results.sis import SisResult
from jaxrel.results.sser import SserResult
from jaxrel.results.status import ReliabilityWarning, Status
from jaxrel.results.storage import load
from jaxrel.results.subset import SubsetResult
from jaxrel.results.surrogate import SurrogateResult
from jaxrel.results.susi import PooledSusiResult, RobustSusiResult, SusiResult
from jaxrel.results.time_variant import TimeVariantResult
from jaxrel.results.updated import UpdateResult
from jaxrel.studies.design import Design, optimise_design
from jaxrel.studies.partial_factors import PartialFactors, partial_factors
from jaxrel.studies.replicate import replicate
from jaxrel.studies.sensitivities import Sensitivities, sensitivities
from jaxrel.studies.solving import Solution, solve_for
from jaxrel.studies.sweep import Sweep, sweep
from jaxrel.studies.time_dependence import Lifetime, change_period, lifetime

__version__ = "0.2.0"

__all__ = [
    "ActiveLearningResult",
    "Beta",
    "BlackBox",
    "Conditional",
    "Design",
    "DirectionalSamplingResult",
    "Distribution",
    "EstimateResult",
    "Exponential",
    "FailureRegion",
    "Fit",
    "FormResult",
    "Frechet",
    "Gamma",
    "GaussianCopula",
    "GeneralisedExtremeValue",
    "GeneralisedPareto",
    "Gumbel",
    "GumbelMin",
    "ImportanceResult",
    "KOutOfN",
    "Lifetime",
    "LineSamplingResult",
    "LogNormal",
    "Maximum",
    "Minimum",
    "Mixture",
    "MonteCarloResult",
    "MonteCarloSampler",
    "Normal",
    "Offline",
    "Parallel",
    "PartialFactors",
    "PointsPending",
    "PooledResult",
    "PooledSusiResult",
    "PrecisionWarning",
    "Problem",
    "Program",
    "RandomField",
    "ReliabilityWarning",
    "Result",
    "RobustSusiResult",
    "Rosenblatt",
    "Sensitivities",
    "Series",
    "SisResult",
    "SisSampler",
    "Solution",
    "SserResult",
    "Status",
    "StudentT",
    "StudentTCopula",
    "SubsetResult",
    "SubsetSampler",
    "SurrogateResult",
    "SusiResult",
    "SusiSampler",
    "Sweep",
    "SystemFormResult",
    "TimeVariantResult",
    "Triangular",
    "Truncated",
    "Uniform",
    "UpdateResult",
    "Weibull",
    "active_kriging",
    "active_learning",
    "assis",
    "change_period",
    "directional_sampling",
    "estimate",
    "fit",
    "form",
    "from_scipy",
    "gpss",
    "importance_sampling",
    "lifetime",
    "line_sampling",
    "load",
    "local_subset_simulation",
    "monte_carlo",
    "optimise_design",
    "parameter_state",
    "partial_factors",
    "plot",
    "problems",
    "protocol",
    "read_inputs",
    "read_journal",
    "replicate",
    "report",
    "robust_susi",
    "sensitivities",
    "sis",
    "solve_for",
    "sorm",
    "sser",
    "ssis",
    "subset_simulation",
    "surrogates",
    "susi",
    "sweep",
    "time_variant",
    "update",
]
