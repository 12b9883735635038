"""The result of stochastic spectral embedding-based reliability."""

from __future__ import annotations

import numpy as np

from jaxrel.record import Fields, Record
from jaxrel.results.surrogate import SurrogateResult


class Partition(Record):
    """The boxes that `sser` cut the input space into. Each array has an entry for each box.

    Attributes:
        low: The boxes' lower sides in standard normal space, of shape (boxes, dimension). Φ of them
            gives quantile space, and for independent inputs `problem.from_normal` gives physical
            space.
        high: Their upper sides, in the same form.
        probability: The probability that the inputs lie in the box.
        share: The box's share of pf. The shares sum to 1.
        replications: The probability of failure given the box, by each bootstrap replication of its
            expansion, of shape (boxes, replications).
    """

    low: np.ndarray
    high: np.ndarray
    probability: np.ndarray
    share: np.ndarray
    replications: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """The variance of each box's `replications`.

        Times `probability`², it is the box's part in the variance of pf.
        """
        return np.var(self.replications, axis=-1, ddof=1)

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """Formats 1 and 2 kept no replications."""
        return {"replications": np.full((*fields["share"].shape, 2), np.nan)} | fields


class SserResult(SurrogateResult):
    """The result of `sser`.

    Attributes:
        partition: The boxes that the input space was cut into, with each one's share of pf.
    """

    partition: Partition

    def _details(self) -> list[tuple[str, str]]:
        return [
            *super()._details(),
            ("domains", str(np.sum(~np.isnan(self.partition.probability)))),
        ]
