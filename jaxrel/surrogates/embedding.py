"""Stochastic spectral embedding: in each box, a sum of expansions of its ancestors' residuals."""

import functools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.compiling.executable import Effort
from jaxrel.compiling.program import kept
from jaxrel.surrogates.boxes import Box
from jaxrel.surrogates.chaos import Expansion
from jaxrel.surrogates.compiled import Predictor
from jaxrel.surrogates.marginals import Marginals
from jaxrel.surrogates.model import FittedModel, without_padding
from jaxrel.surrogates.scaling import size_of
from jaxrel_kernels.padding import bucket, in_blocks, padded

# Points at once. A table of polynomials holds several numbers for each of their coordinates.
_BLOCK = 512
# Compiled chains take expansions in parts of this many terms, which is their smallest padded size.
_TERMS_IN_PART = 32
# Few boxes have more parts, so one program serves most runs. Unused rows are never visited.
_USUAL_PARTS = 64
_USUAL_OWN_PARTS = 8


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
        by_expansion = [_parts_of(each) for each in jax.device_get(self.expansions)]
        parts = [part for own in by_expansion for part in own]
        n_rows = bucket(len(parts), _USUAL_PARTS)
        n_own = len(by_expansion[-1])
        n_terms = n_own * _TERMS_IN_PART
        deviations = np.asarray(self.deviations)[:n_terms]
        unit = size_of(deviations)  # so that g's units cannot overflow the squares
        by_part = padded(deviations, n_terms).reshape(n_own, _TERMS_IN_PART, -1) / unit
        return jax.device_put(
            StackedPiece(
                parts=jax.tree.map(lambda *leaves: padded(np.stack(leaves), n_rows), *parts),
                n_parts=np.int32(len(parts)),
                n_own=np.int32(n_own),
                deviations=padded(by_part, bucket(n_own, _USUAL_OWN_PARTS)),
                unit=np.float64(unit),
                scatter=np.float64(self.scatter),
            )
        )


class StackedPiece(NamedTuple):
    """A `Piece` whose shapes depend neither on its box's depth nor on its expansions' sizes."""

    parts: Expansion  # along a padded leading axis
    n_parts: np.int32
    n_own: np.int32  # This many, at the end, make up the last expansion.
    deviations: np.ndarray  # (own parts, terms, replications), in `unit`s
    unit: np.float64
    scatter: np.float64

    def mean(self, variables: Array) -> Array:
        """(n,) at `variables` (n, dimension)."""

        def add(index: Array, total: Array) -> Array:
            return total + self._part(index)(variables)

        return jax.lax.fori_loop(jnp.int32(0), self.n_parts, add, jnp.zeros(len(variables)))

    def std(self, variables: Array) -> Array:
        """The standard deviation of the mean's error."""

        def add(index: Array, total: Array) -> Array:
            part = self._part(index + self.n_parts - self.n_own)
            return total + _shifts(part, jnp.asarray(self.deviations)[index], variables)

        none = jnp.zeros((len(variables), self.deviations.shape[-1]))
        shifts = jax.lax.fori_loop(jnp.int32(0), self.n_own, add, none)
        return jnp.hypot(self.unit * jnp.sqrt(jnp.mean(shifts**2, axis=1)), self.scatter)

    def _part(self, index: Array) -> Expansion:
        return jax.tree.map(lambda leaf: leaf[index], self.parts)


def _parts_of(expansion: Expansion) -> list[Expansion]:
    """Expansions that add up to this one, less its padding."""
    n_used = np.flatnonzero(expansion.coefficients).max(initial=0) + 1
    parts = []
    for start in range(0, n_used, _TERMS_IN_PART):
        rows = slice(start, start + _TERMS_IN_PART)
        part = Expansion(
            recurrence=expansion.recurrence,
            variables=expansion.variables[rows],
            degrees=expansion.degrees[rows],
            coefficients=expansion.coefficients[rows],
        )
        parts.append(part.padded_to(_TERMS_IN_PART))
    return parts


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

    @property
    def label(self) -> str:
        return "spectral embedding"

    @property
    def predictor(self) -> Predictor:
        rows = np.flatnonzero(np.asarray(self.lineage).any(axis=1))
        by_box = self.low, self.high, self.lineage, self.deviations, self.scatters
        boxes = _Boxes(*(np.asarray(table)[rows] for table in by_box))
        expansions = jax.tree.map(np.nan_to_num, self.expansions)
        boxes = boxes._replace(deviations=np.nan_to_num(boxes.deviations))
        return Partial(_predictions, self.marginals, expansions, boxes)

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = np.full((2, len(points)), np.nan)
        for box, piece in self._pieces:
            if (inside := box.holds(points)).any():
                mean[inside], std[inside] = piece.predict(self.marginals.variables(points[inside]))
        return mean, std

    def mean(self, points: np.ndarray) -> np.ndarray:
        """`predict` without the standard deviation."""
        mean = np.full(len(points), np.nan)
        for box, piece in self._pieces:
            if (inside := box.holds(points)).any():
                mean[inside] = piece.mean(self.marginals.variables(points[inside]))
        return mean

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


class _Boxes(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    lineage: np.ndarray
    deviations: np.ndarray
    scatters: np.ndarray


def _predictions(
    marginals: Marginals, expansions: Expansion, boxes: _Boxes, points: Array
) -> tuple[Array, Array]:
    """`Embedding.predict`, for which each point evaluates every expansion."""

    def at(point: Array) -> tuple[Array, Array]:
        holds = jnp.all((boxes.low < point[None]) & (point[None] <= boxes.high), axis=1)
        # 64-bit indices could not be lowered within the user's float32 program.
        row = jax.lax.argmax(holds, 0, jnp.int32)
        box = jax.tree.map(lambda table: jnp.asarray(table)[row], boxes)
        variables = marginals.variables(point[None], jnp)
        bases = jax.vmap(lambda expansion: expansion.basis(variables)[:, 0])(expansions)
        values = jnp.sum(bases * expansions.coefficients, axis=1)
        own = len(box.lineage) - 1 - jax.lax.argmax(box.lineage[::-1], 0, jnp.int32)
        variance = jnp.mean((bases[own] @ box.deviations) ** 2) + box.scatters**2
        return jnp.sum(jnp.where(box.lineage > 0, values, 0)), jnp.sqrt(variance)

    return jax.vmap(at)(points)


_value = kept(Effort.FULL)(Expansion.__call__)


@kept(Effort.FULL)
def _shifts(expansion: Expansion, deviations: Array, variables: Array) -> Array:
    return jnp.matmul(expansion.basis(variables).T, deviations, precision="highest")


@kept(Effort.FULL)
def _spread(expansion: Expansion, deviations: Array, variables: Array) -> Array:
    # Relative to the largest, so that g's units cannot overflow the squares.
    unit = jnp.maximum(jnp.abs(deviations).max(), 1e-300)
    return unit * jnp.sqrt(jnp.mean(_shifts(expansion, deviations / unit, variables) ** 2, axis=1))
