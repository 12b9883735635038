"""The result of stochastic spectral embedding-based reliability."""

import numpy as np

from jaxrel.record import Record
from jaxrel.results.surrogate import SurrogateResult


class Partition(Record):
    """The boxes that the input space was cut into, with one entry for each.

    Attributes:
        low, high: (boxes, dimension), the sides in standard normal space. Φ of them gives quantile
            space, and for independent inputs `problem.from_normal` gives physical space.
        probability: that the inputs lie in the box.
        share: of pf. The shares sum to 1.
    """

    low: np.ndarray
    high: np.ndarray
    probability: np.ndarray
    share: np.ndarray


class SserResult(SurrogateResult):
    """A `SurrogateResult` with its `partition`."""

    partition: Partition

    def _details(self) -> list[tuple[str, str]]:
        return [
            *super()._details(),
            ("domains", str(np.sum(~np.isnan(self.partition.probability)))),
        ]
