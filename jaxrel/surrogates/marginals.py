"""The inputs on their own scales, on which models tend to be sparser than in normal space."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Self

import numpy as np

from jaxrel.record import Fields, Record
from jaxrel.surrogates.boxes import Box
from jaxrel.surrogates.chaos import recurrence_for
from jaxrel_kernels.polynomials import Table

# The tables reach past pf = 1e-30, in steps over which a quantile function is nearly straight.
_REACH = 12.0
_STEP = 1 / 32
GRID = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
# Gauss–Legendre quadrature follows a normal density this far, beyond which 1e-12 of it lies.
_N_NODES = 48
_TAIL = 7.0


class Marginals(Record):
    """Tables, so that a stored surrogate needs no distributions."""

    members: np.ndarray  # the coordinates that a copula mixes
    factor: np.ndarray  # and its Cholesky factor
    curved: np.ndarray  # the coordinates whose marginal is not normal
    quantiles: np.ndarray  # (curved, GRID): theirs, with a median of 0 and a spread of about 1
    # (curved or none, GRID): the share of a cell at which a discrete input steps; else NaN
    cuts: np.ndarray

    @classmethod
    def of(
        cls,
        quantiles: np.ndarray,
        members: np.ndarray,
        factor: np.ndarray,
        also_curved: Sequence[int] = (),
        edges: Mapping[int, np.ndarray] | None = None,
    ) -> Self:
        """From each coordinate's `quantiles` (dimension, len(GRID)).

        A coordinate that has `edges`, the scores at which it steps, is not interpolated there.
        """
        edges = edges or {}
        middle = len(GRID) // 2
        unit = round(1 / _STEP)
        spread = (quantiles[:, [middle + unit]] - quantiles[:, [middle - unit]]) / 2
        for column in edges:
            if not spread[column]:  # It is nearly always the same, so its first step is the unit.
                widths = quantiles[column, middle:] - quantiles[column, middle::-1]
                spread[column] = widths[np.argmax(widths > 0)] / 2
        with np.errstate(all="ignore"):
            standard = (quantiles - quantiles[:, [middle]]) / spread
        is_usable = np.isfinite(standard).all(axis=1) & (np.abs(standard).max(axis=1) < 1e30)
        standard = np.where(is_usable[:, None], standard, GRID[None])
        curved = np.flatnonzero(np.abs(standard - GRID).max(axis=1) > 1e-4)
        curved = np.union1d(curved, also_curved)
        members = members.astype(np.int32)
        curved = curved.astype(np.int32)
        stepped = curved.tolist() if edges else []
        cuts = [_cuts_at(edges.get(column, GRID[:0])) for column in stepped]
        return cls(
            members=members,
            factor=factor,
            curved=curved,
            quantiles=standard[curved],
            cuts=np.reshape(cuts, (-1, len(GRID))),
        )

    @classmethod
    def none(cls) -> Self:
        """They leave every coordinate as it is."""
        return cls.of(np.zeros((0, len(GRID))), np.zeros(0), np.zeros((0, 0)))

    def variables(self, points: Table, xp: ModuleType = np) -> Table:
        """The inputs, shifted and scaled, at standard normal `points` (n, dimension).

        `xp` is NumPy, or `jax.numpy` in compiled code.
        """
        return self._from_scores(self._scores(points, xp), xp)

    def recurrence(self, box: Box, inside: np.ndarray, degree: int) -> np.ndarray:
        """Polynomials of each variable, orthonormal under its marginal cut to the box.

        Dependent inputs have no sides of their own. They get those of the box that envelops the
        points `inside`.
        """
        low, high = (side.copy() for side in box)
        members = np.asarray(self.members)
        scores = self._scores(inside, np)
        low[members] = scores.min(axis=0)[members]
        high[members] = scores.max(axis=0)[members]
        low, high = (
            np.maximum(low, np.minimum(high, 0) - _TAIL),
            np.minimum(high, low.clip(0) + _TAIL),
        )
        nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
        scores = low + (high - low) * (nodes[:, None] + 1) / 2
        logs = -(scores**2) / 2
        masses = weights[:, None] * np.exp(logs - logs.max(axis=0))
        return recurrence_for(self._from_scores(scores, np).T, masses.T, degree)

    @classmethod
    def _decoded(cls, fields: Fields) -> Fields:
        """Earlier files interpolate everywhere."""
        return {"cuts": fields["quantiles"][..., :0, :]} | fields

    def _scores(self, points: Table, xp: ModuleType) -> Table:
        members = xp.asarray(self.members)
        if not len(members):
            return points
        return _with_columns(points, members, points[:, members] @ xp.asarray(self.factor).T)

    def _from_scores(self, scores: Table, xp: ModuleType) -> Table:
        curved = xp.asarray(self.curved)
        if not len(curved):
            return scores
        places = (scores[:, curved] + _REACH) / _STEP
        cells = xp.floor(xp.clip(places, 0, len(GRID) - 2))
        rows = xp.arange(len(curved))[None]
        below, above = (xp.asarray(self.quantiles)[rows, cells.astype(int) + i] for i in (0, 1))
        shares = places - cells
        if len(self.cuts):
            cuts = xp.asarray(self.cuts)[rows, cells.astype(int)]
            shares = xp.where(xp.isnan(cuts), shares, (shares > cuts).astype(shares.dtype))
        return _with_columns(scores, curved, below + shares * (above - below))


def _cuts_at(edges: np.ndarray) -> np.ndarray:
    """A cell that holds several steps is as good as a slope."""
    places = (edges[np.abs(edges) < _REACH] + _REACH) / _STEP
    cuts = np.full(len(GRID), np.nan)
    # A fair coin's step lies on a node, and rounding decides in which cell the table has it.
    for nudge in (-1e-4, 1e-4):
        cells, firsts, counts = np.unique(
            (places + nudge).astype(int), return_index=True, return_counts=True
        )
        cuts[cells] = np.where(counts == 1, places[firsts] - cells, np.nan)
    return cuts


def _with_columns(table: Table, columns: Table, values: Table) -> Table:
    if not isinstance(table, np.ndarray):
        return table.at[:, columns].set(values)
    changed = table.copy()
    changed[:, columns] = values
    return changed
