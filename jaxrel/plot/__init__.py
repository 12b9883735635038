"""Pictures of results, with matplotlib. Each function takes `ax=`, and returns the axes."""

from jaxrel.plot.bars import sensitivities
from jaxrel.plot.curves import conditional, convergence, exceedance
from jaxrel.plot.fits import history, parity, slices
from jaxrel.plot.partitions import partition
from jaxrel.plot.probability import probability
from jaxrel.plot.samples import levels
from jaxrel.plot.states import heat_map, time_effects

__all__ = [
    "conditional",
    "convergence",
    "exceedance",
    "heat_map",
    "history",
    "levels",
    "parity",
    "partition",
    "probability",
    "sensitivities",
    "slices",
    "time_effects",
]
