"""The result of stochastic spectral embedding-based reliability."""

import numpy as np

from jaxrel.record import Fields, Record
from jaxrel.results.surrogate import SurrogateResult


class Partition(Record):
    """The boxes that the input space was cut into, with one entry for each.

    Attributes:
        low, high: (boxes, dimension), the sides in standard normal space. Φ of them gives quantile
            space, and for independent inputs `problem.from_normal` gives physical space.
        probability: that the inputs lie in the box.
        share: of pf. The shares sum to 1.
        replications: (boxes, replications), the probability of failure given the box, by each
            bootstrap replication of its expansion.
    """

    low: np.ndarray
    high: np.ndarray
    probability: np.ndarray
    share: np.ndarray
    replications: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """Of each box's `replications`. Times `probability`², it is the box's part in pf's."""
        return np.var(self.replications, axis=-1, ddof=1)

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """Formats 1 and 2 kept no replications."""
        return {"replications": np.full((*fields["share"].shape, 2), np.nan)} | fields


class SserResult(SurrogateResult):
    """A `SurrogateResult` with its `partition`."""

    partition: Partition

    def _details(self) -> list[tuple[str, str]]:
        return [
            *super()._details(),
            ("domains", str(np.sum(~np.isnan(self.partition.probability)))),
        ]
