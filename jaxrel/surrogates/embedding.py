"""Stochastic spectral embedding: in each box, a sum of expansions of its ancestors' residuals."""

import functools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.surrogates.boxes import Box
from jaxrel.surrogates.chaos import Expansion
from jaxrel.surrogates.marginals import Marginals
from jaxrel.surrogates.model import FittedModel, without_padding
from jaxrel_kernels.padding import bucket, in_blocks, padded

# Points at once. A table of polynomials holds several numbers for each of their coordinates.
_BLOCK = 512
# Few boxes have more ancestors, so one program serves most runs. Unused rows cost no time.
_USUAL_DEPTH = 32


class Piece(NamedTuple):
    """The embedding within one terminal box, as a function of the marginals' variables."""

    expansions: tuple[Expansion, ...]  # from the root down
    deviations: Array  # (terms, replications): the last one's bootstrap coefficients less its own
    scatter: float  # the error that no choice of those coefficients removes

    def mean(self, variables: np.ndarray) -> np.ndarray:
        """(n,) at `variables` (n, dimension)."""

        def total(block: np.ndarray) -> np.ndarray:
            on_device = jax.device_put(block)
            return np.sum([_value(expansion, on_device) for expansion in self.expansions], axis=0)

        return in_blocks(total, _BLOCK, variables)

    def shifts(self, variables: np.ndarray) -> np.ndarray:
        """(n, replications): each bootstrap replication less the mean."""
        return in_blocks(partial(_shifts, self.expansions[-1], self.deviations), _BLOCK, variables)

    def predict(self, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the standard deviation of its error."""
        spread = in_blocks(
            partial(_spread, self.expansions[-1], self.deviations), _BLOCK, variables
        )
        return self.mean(variables), np.hypot(spread, self.scatter)

    def stacked(self) -> "StackedPiece":
        """For compiled code."""
        n_terms = max(len(each.coefficients) for each in self.expansions)
        n_rows = bucket(len(self.expansions), _USUAL_DEPTH)
        expansions = [each.padded_to(n_terms) for each in jax.device_get(self.expansions)]
        stack = jax.tree.map(lambda *leaves: padded(np.stack(leaves), n_rows), *expansions)
        deviations = padded(np.asarray(self.deviations), n_terms)
        fields = stack, np.int32(len(expansions)), deviations, np.float64(self.scatter)
        return StackedPiece(*jax.device_put(fields))


class StackedPiece(NamedTuple):
    """A `Piece` whose shapes do not depend on how deep its box lies."""

    expansions: Expansion  # along a padded leading axis
    depth: Array  # how many of them there are
    deviations: Array
    scatter: Array

    def mean(self, variables: Array) -> Array:
        """(n,) at `variables` (n, dimension)."""

        def add(index: Array, total: Array) -> Array:
            return total + self._expansion(index)(variables)

        return jax.lax.fori_loop(jnp.int32(0), self.depth, add, jnp.zeros(len(variables)))

    def std(self, variables: Array) -> Array:
        """The standard deviation of the mean's error."""
        spread = _spread(self._expansion(self.depth - 1), self.deviations, variables)
        return jnp.hypot(spread, self.scatter)

    def _expansion(self, index: Array) -> Expansion:
        return jax.tree.map(lambda leaf: leaf[index], self.expansions)


class Embedding(FittedModel):
    """The terminal boxes, and all expansions along a leading axis."""

    marginals: Marginals
    low: np.ndarray  # (boxes, dimension)
    high: np.ndarray
    lineage: np.ndarray  # (boxes, expansions): 1 for those that add up in the box, its own last
    expansions: Expansion
    deviations: np.ndarray  # (boxes, terms, replications)
    scatters: np.ndarray
    errors: np.ndarray  # leave-one-out, within each point's box

    @classmethod
    def of(
        cls,
        boxes: Sequence[Box],
        pieces: Sequence[Piece],
        marginals: Marginals,
        points: np.ndarray,
        values: np.ndarray,
        errors: np.ndarray,
    ) -> Self:
        """Put together. An expansion that boxes share is kept once."""
        distinct = {id(each): each for piece in pieces for each in piece.expansions}
        size = max(len(each.coefficients) for each in distinct.values())
        expansions = [jax.tree.map(np.asarray, each).padded_to(size) for each in distinct.values()]
        lineage = [np.isin(list(distinct), [id(x) for x in piece.expansions]) for piece in pieces]
        return cls(
            low=np.stack([box.low for box in boxes]),
            high=np.stack([box.high for box in boxes]),
            lineage=np.array(lineage, np.int32),
            expansions=jax.tree.map(lambda *leaves: np.stack(leaves), *expansions),
            deviations=np.stack([padded(np.asarray(piece.deviations), size) for piece in pieces]),
            scatters=np.array([piece.scatter for piece in pieces]),
            marginals=marginals,
            points=points,
            values=values,
            errors=errors,
        )

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = np.full((2, len(points)), np.nan)
        for box, piece in self._pieces:
            if (inside := box.holds(points)).any():
                mean[inside], std[inside] = piece.predict(self.marginals.variables(points[inside]))
        return mean, std

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        points, _ = without_padding(self.points, self.values)
        return np.asarray(self.errors)[: len(points)], self.predict(points)[1]

    @functools.cached_property
    def _pieces(self) -> list[tuple[Box, Piece]]:
        stacked, deviations = jax.tree.map(np.nan_to_num, (self.expansions, self.deviations))

        def expansion(index: np.integer) -> Expansion:
            return jax.tree.map(lambda leaf: leaf[index], stacked)

        return [
            (
                Box(np.asarray(self.low[row]), np.asarray(self.high[row])),
                Piece(
                    tuple(map(expansion, np.flatnonzero(own))),
                    deviations[row],
                    float(self.scatters[row]),
                ),
            )
            for row, own in enumerate(np.asarray(self.lineage))
            if own.any()
        ]


_value = jax.jit(Expansion.__call__)


@jax.jit
def _shifts(expansion: Expansion, deviations: Array, variables: Array) -> Array:
    return jnp.matmul(expansion.basis(variables).T, deviations, precision="highest")


@jax.jit
def _spread(expansion: Expansion, deviations: Array, variables: Array) -> Array:
    # Relative to the largest, so that g's units cannot overflow the squares.
    unit = jnp.maximum(jnp.abs(deviations).max(), 1e-300)
    return unit * jnp.sqrt(jnp.mean(_shifts(expansion, deviations / unit, variables) ** 2, axis=1))
