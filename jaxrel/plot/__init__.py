"""Pictures of results, with matplotlib. Each function takes `ax=`, and returns the axes."""

from jaxrel.plot.bars import sensitivities
from jaxrel.plot.curves import conditional, convergence, exceedance
from jaxrel.plot.fits import history, parity, slices
from jaxrel.plot.governing import alphas, failure_samples
from jaxrel.plot.over_time import beta_over_time
from jaxrel.plot.paper import probability_paper
from jaxrel.plot.partitions import partition
from jaxrel.plot.samples import levels
from jaxrel.plot.states import heat_map, time_effects

__all__ = [
    "alphas",
    "beta_over_time",
    "conditional",
    "convergence",
    "exceedance",
    "failure_samples",
    "heat_map",
    "history",
    "levels",
    "parity",
    "partition",
    "probability_paper",
    "sensitivities",
    "slices",
    "time_effects",
]
