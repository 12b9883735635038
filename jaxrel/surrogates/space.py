"""The coordinates in which a model is stationary, or a polynomial."""

import dataclasses
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.record import Record
from jaxrel.surrogates.marginals import GRID, Marginals
from jaxrel.surrogates.scaling import squeezed
from jaxrel_kernels.polynomials import Table

SCALES = ("normal", "physical", "logarithmic", "given")
"""Stored surrogates hold positions in this list."""

# An input counts as positive if it is so this many standard deviations down.
_POSITIVE_DOWN_TO = -4.0
# Below this share of its median an input's logarithm goes over into a straight line, so that a
# normal one may still turn negative.
_SMALLEST_LOGARITHMIC = 0.1


class Space(Record):
    """Points are squeezed, mapped by the marginals, standardised, and projected, in that order."""

    scale: np.int32  # in `SCALES`
    squeezes: np.ndarray  # (dimension,), or none; see `scaling.features`
    marginals: Marginals
    centres: np.ndarray  # (dimension,)
    spreads: np.ndarray
    directions: np.ndarray  # (dimension, any); no columns if there is no subspace

    @classmethod
    def plain(cls, dimension: int) -> Self:
        """It changes nothing."""
        return cls(
            scale=np.int32(SCALES.index("normal")),
            squeezes=np.zeros(0),
            marginals=Marginals.none(),
            centres=np.zeros(dimension),
            spreads=np.ones(dimension),
            directions=np.zeros((dimension, 0)),
        )

    @classmethod
    def standardising(cls, points: np.ndarray) -> Self:
        """It gives each column of `points` a mean of 0 and a variance of 1."""
        sizes = np.abs(points).max(axis=0) + 1e-300  # so that no square overflows
        spreads = (points / sizes).std(axis=0) * sizes
        return dataclasses.replace(
            cls.plain(points.shape[1]),
            scale=np.int32(SCALES.index("given")),
            centres=points.mean(axis=0),
            spreads=np.where(spreads > 1e-12 * sizes, spreads, np.maximum(sizes, 1)),
        )

    def along(self, directions: np.ndarray) -> Self:
        """The same, projected."""
        return dataclasses.replace(self, directions=directions)

    def features(self, points: np.ndarray) -> np.ndarray:
        """(n, any) at `points` (n, dimension)."""
        return self.steps.features(points, np)

    @property
    def steps(self) -> "Steps":
        """For compiled code."""
        has_marginals = self.marginals.curved.size or self.marginals.members.size
        return Steps(
            self.squeezes if self.squeezes.size else None,
            self.marginals if has_marginals else None,
            self.centres,
            self.spreads,
            self.directions if self.directions.size else None,
        )

    def trimmed(self) -> Self:
        """Without the padding that pooling added."""
        is_used = ~np.isnan(self.directions[0])
        return self.along(self.directions[:, is_used])


class Steps(NamedTuple):
    """A `Space` with None for each step that it does not take."""

    squeezes: np.ndarray | None
    marginals: Marginals | None
    centres: np.ndarray
    spreads: np.ndarray
    directions: np.ndarray | None

    def features(self, points: Table, xp: ModuleType = jnp) -> Table:
        """`Space.features`, by NumPy or `jax.numpy` as `xp`."""
        from scipy.special import erf

        if self.squeezes is not None:
            own_erf: Any = erf if xp is np else jax.lax.erf
            points = squeezed(points, xp.asarray(self.squeezes), xp, own_erf)
        if self.marginals is not None:
            points = self.marginals.variables(points, xp)
        points = (points - self.centres[None]) / self.spreads[None]
        return points if self.directions is None else points @ self.directions


def spaces_for(
    quantiles: np.ndarray,
    members: np.ndarray,
    factor: np.ndarray,
    squeezes: np.ndarray,
    edges: Mapping[int, np.ndarray],
) -> list[Space]:
    """Those that differ of: standard normal space, the inputs' own, and their logarithms.

    A sum of loads is linear in the second, and a product of powers in the third. All have arrays
    of the same shapes, so that a change from one to another compiles nothing.

    Args:
        quantiles: (dimension, len(GRID)), each coordinate's.
        members, factor: the coordinates that a copula mixes, and its Cholesky factor.
        edges: where each discrete coordinate steps. All spaces take those by their values.
    """
    is_discrete = np.isin(np.arange(len(quantiles)), list(edges))
    straight = np.where(is_discrete[:, None], quantiles, GRID[None])
    squeezes = squeezes * ~is_discrete
    is_positive = quantiles[:, [np.searchsorted(GRID, _POSITIVE_DOWN_TO)]] > 0
    with np.errstate(all="ignore"):
        shares = quantiles / quantiles[:, [len(GRID) // 2]]
        # A variable that cannot turn negative needs no straight part.
        logs = np.where(
            quantiles[:, :1] > 0, np.log(shares), np.arcsinh(shares / _SMALLEST_LOGARITHMIC)
        )
    tables = [straight, quantiles, np.where(is_positive, logs, quantiles)]
    curved = [each for table in tables for each in Marginals.of(table, members, factor).curved]
    curved += edges

    spaces = list[Space]()
    for scale, table in enumerate(tables):
        is_normal = table is straight
        space = dataclasses.replace(
            Space.plain(len(quantiles)),
            scale=np.int32(scale),
            squeezes=squeezes * is_normal if squeezes.any() else np.zeros(0),
            marginals=Marginals.of(
                table, members, np.eye(len(members)) if is_normal else factor, curved, edges
            ),
        )
        if not any(_are_alike(space, other) for other in spaces):
            spaces.append(space)
    return spaces


def _are_alike(first: Space, second: Space) -> bool:
    dimension = len(first.centres)
    points = np.linspace(-3, 3, 7)[:, None] * (-1.0) ** np.arange(dimension)[None]
    return bool(np.abs(first.features(points) - second.features(points)).max() < 0.01)
