"""Which products of polynomials an expansion may use."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxrel import checks

MOST_INTERACTION = 4


class Terms(NamedTuple):
    """Each row is a term: the variables in it, and their degrees. Spare factors have degree 0."""

    variables: np.ndarray  # (terms, MOST_INTERACTION)
    degrees: np.ndarray

    def rows(self, which: np.ndarray | slice) -> "Terms":
        return Terms(self.variables[which], self.degrees[which])

    def dense(self, dimension: int) -> np.ndarray:
        """(terms, dimension): the degree of every variable."""
        table = np.zeros((len(self.degrees), dimension), np.int32)
        np.add.at(table, (np.arange(len(table))[:, None], self.variables), self.degrees)
        return table


class Truncation(NamedTuple):
    """Terms whose degrees have a q-norm of at most `degree`, in at most `interaction` variables.

    A `q_norm` of 1 bounds the total degree, and a lower one is hyperbolic: it favours low
    interaction.
    """

    degree: int
    q_norm: float = 1.0
    interaction: int = MOST_INTERACTION

    @classmethod
    def checked(
        cls, max_degree: int, q_norm: float, max_interaction: int = MOST_INTERACTION
    ) -> Self:
        """From a method's options."""
        return cls(
            checks.whole_number("max_degree", max_degree, 1, 12),
            checks.fraction("q_norm", q_norm, one_allowed=True),
            checks.whole_number("max_interaction", max_interaction, 1, MOST_INTERACTION),
        )

    def terms(self, dimension: int, interacting: Sequence[int] | None = None) -> Terms:
        """The constant first. Only the `interacting` variables, by default all, share a term."""
        blocks = [np.zeros((2, 1, MOST_INTERACTION), np.int32)]
        for pattern in self._patterns():
            pool = range(dimension) if len(pattern) == 1 or interacting is None else interacting
            choices = np.array(list(itertools.combinations(pool, len(pattern))), np.int32)
            block = np.zeros((2, len(choices), MOST_INTERACTION), np.int32)
            block[0, :, : len(pattern)] = choices.reshape(-1, len(pattern))
            block[1, :, : len(pattern)] = pattern
            blocks.append(block)
        return Terms(*np.concatenate(blocks, axis=1))

    def n_interactions(self, n_variables: int) -> int:
        """How many terms involve several of this many variables, without listing them."""
        return sum(math.comb(n_variables, len(p)) for p in self._patterns() if len(p) > 1)

    def _patterns(self) -> list[tuple[int, ...]]:
        """The nonzero degrees that a term may have."""
        limit = self.degree**self.q_norm + 1e-9
        return [
            pattern
            for size in range(1, self.interaction + 1)
            for pattern in itertools.product(range(1, self.degree - size + 2), repeat=size)
            if sum(k**self.q_norm for k in pattern) <= limit
        ]
