"""Frozen `scipy.stats` distributions as inputs that work inside `jit`."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.frozen import FrozenLaw, hushed, parameters_in
from jaxrel.inputs.parameters import Shape, as_float, from_leaves, printed, repeated
from jaxrel.inputs.scipy_objects import as_frozen, is_other_scipy_law
from jaxrel.inputs.support import Gaps
from jaxrel.inputs.tabulation import (
    NODES_PER_UNIT,
    REACH,
    Stretch,
    tabulate_continuous,
    tabulate_discrete,
)
from jaxrel_kernels import tails


def from_scipy(frozen: Any, *, shape: Shape = None) -> Distribution:
    """Turn a `scipy.stats` distribution, continuous or discrete, into a jaxrel distribution.

    `Problem` and `Truncated` do this themselves. Call it to make an array of such inputs, or to get
    `from_normal` and `to_normal`.

    Args:
        frozen: A frozen distribution with scalar parameters, one of SciPy's newer objects such as
            `stats.Normal`, or a `gaussian_kde` of one variable.
        shape: The shape of an array of independent copies.
    """
    if not is_scipy(frozen):
        raise TypeError(
            f"from_scipy needs a frozen distribution, such as scipy.stats.t(5); got {frozen!r}."
        )
    if is_other_scipy_law(frozen):
        frozen = as_frozen(frozen)
    if not hasattr(frozen, "dist"):
        if frozen.numargs:
            raise TypeError(f"Freeze it by giving its parameters: {frozen.name}({frozen.shapes}).")
        frozen = frozen()
    name = f"scipy.stats.{frozen.dist.name}"
    support = np.asarray(frozen.support(), np.float64)
    if support.ndim > 1:
        raise ValueError(f"{name} has array parameters. Give one distribution for each input.")
    if np.isnan(support).any():
        raise ValueError(f"{name} has illegal parameters: {frozen.args}, {frozen.kwds}.")

    with hushed():
        try:
            family, table = _tabulate(frozen)
        except ValueError as error:
            raise ValueError(f"{name} cannot be used: {error}.") from error
        table |= {"mean": frozen.mean(), "std": frozen.std()}
    leaves = {name: np.asarray(leaf, np.float64) for name, leaf in table.items()}
    distribution = repeated(from_leaves(family, leaves, ()), shape)
    distribution._origin = frozen
    return distribution


def is_scipy(candidate: Any) -> bool:
    """Whether this is a univariate `scipy.stats` distribution, without importing SciPy."""
    stats = sys.modules.get("scipy.stats")
    try:
        family = candidate.dist
    except Exception:  # A dict that serves its keys as attributes raises KeyError.
        family = candidate
    if stats is None:
        return False
    is_classic = isinstance(family, stats.rv_continuous | stats.rv_discrete)
    return is_classic or is_other_scipy_law(candidate)


def _tabulate(frozen: FrozenLaw) -> tuple[type[Tabulated], dict[str, Any]]:
    if hasattr(frozen.dist, "pmf"):
        atoms, thresholds = tabulate_discrete(frozen)
        return Discrete, {"atoms": atoms, "thresholds": thresholds}
    stretch, lines, pieces = tabulate_continuous(frozen)
    names = [
        name if is_bound else f"{name}_anchor"
        for name, is_bound in zip(("low", "high"), stretch.bounded, strict=True)
    ]
    table = {"lines": lines, names[0]: stretch.low, names[1]: stretch.high}
    if pieces is not None:
        table |= {"starts": pieces[:, 0], "ends": pieces[:, 1]}
    return Continuous, table


def _described(frozen: FrozenLaw | None, moments: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A name to print and its parameters. Where SciPy names none, the `moments` stand in."""
    if frozen is None:
        return "from_scipy", moments
    from scipy import stats

    family = frozen.dist
    namesake: Any = getattr(stats, family.name, None)
    if type(namesake) is type(family):
        return f"scipy.stats.{family.name}", parameters_in(frozen)
    is_unnamed = family.name == "Distribution"  # SciPy's default
    return f"from_scipy[{type(family).__name__ if is_unnamed else family.name}]", moments


def interpolated(table: Array, u: Array) -> Array:
    """Linearly, in a table with one entry for each node of the scores' grid."""
    scaled = u * NODES_PER_UNIT
    cell = jnp.clip(jnp.floor(scaled), -REACH * NODES_PER_UNIT, REACH * NODES_PER_UNIT - 1)
    index = cell.astype(jnp.int32) + REACH * NODES_PER_UNIT
    return table[index] + (scaled - cell) * (table[index + 1] - table[index])


class Tabulated(Distribution):
    """Its leaves are tables, so other SciPy parameters need no new compilation."""

    _origin: Any = None  # SciPy's object. It is no leaf, so a copy that JAX made has none.

    def __getstate__(self) -> dict[str, Any]:
        # A family of the user's own may not be one that pickle can find.
        family = type(getattr(self._origin, "dist", None))
        return self.__dict__ | ({} if family.__module__.startswith("scipy.") else {"_origin": None})

    def __repr__(self) -> str:
        moments = {name: self._given[name] for name in ("mean", "std")}
        name, given = _described(self._origin, moments)
        parts = [f"{key}={printed(value)}" for key, value in given.items()]
        shape = [f"shape={self.shape}"] if self.shape else []
        return f"{name}({', '.join(parts + shape)})"

    def _native(self) -> Self:
        return self

    def _for_batches(self) -> Self:
        return jax.tree.map(lambda leaf: leaf.reshape(()) if leaf.size == 1 else leaf, self)

    @jax.jit
    def _is_valid(self) -> Array:
        return jnp.bool_(True)

    def _moments(self) -> tuple[Array, Array]:
        return as_float(self._given["mean"]), as_float(self._given["std"])

    def _element(self, index: int) -> Self:
        return self._broadcast(())

    def _table(self, name: str) -> Array:
        return as_float(self._given[name]).ravel()


class Continuous(Tabulated):
    """Linear interpolation in a fine table of stretched quantiles, with any gaps closed."""

    def _stretch(self, xp: ModuleType = jnp) -> Stretch:
        given = self._given
        low, high = (given.get(name, given.get(f"{name}_anchor")) for name in ("low", "high"))
        return Stretch(("low" in given, "high" in given), low, high, xp)

    def _gaps(self) -> Gaps | None:
        if "starts" not in self._given:
            return None
        return Gaps(self._table("starts"), self._table("ends"), jnp)

    def _supported(self, x: Array, upward: Array | bool) -> Array:
        return gaps.nearest(x, upward) if (gaps := self._gaps()) else x

    def _from_normal(self, u: Array) -> Array:
        y = interpolated(self._table("lines"), u)
        x = self._stretch().to_support(jnp.where(jnp.isinf(u), u, y))
        return gaps.opened(x) if (gaps := self._gaps()) else x

    def _to_normal(self, x: Array) -> Array:
        lines = self._table("lines")
        y = self._stretch().to_line(gaps.closed(x) if (gaps := self._gaps()) else x)
        index = jnp.clip(jnp.searchsorted(lines, y, side="right") - 1, 0, len(lines) - 2)
        within = (y - lines[index]) / (lines[index + 1] - lines[index])
        return ((index - REACH * NODES_PER_UNIT).astype(y.dtype) + within) / NODES_PER_UNIT


class Discrete(Tabulated):
    """A staircase in u. `to_normal` gives the score of the middle of a value's probability."""

    def steps(self) -> tuple[Array, Array]:
        """The scores at which the value jumps, and by how much."""
        return self._table("thresholds"), jnp.diff(self._table("atoms"))

    def atoms(self) -> Array:
        """The values that it takes, in ascending order."""
        return self._table("atoms")

    def edges(self) -> Array:
        """The scores between which each atom is taken, from −inf to inf."""
        return jnp.pad(self._table("thresholds"), 1, constant_values=(-jnp.inf, jnp.inf))

    def _from_normal(self, u: Array) -> Array:
        return self._table("atoms")[jnp.searchsorted(self.edges()[1:], u)]

    def _to_normal(self, x: Array) -> Array:
        return tails.middle_score(*self._scores_around(x))

    def _scores_around(self, x: Array) -> tuple[Array, Array]:
        atoms = self._table("atoms")
        edges = self.edges()
        lower, upper = (edges[jnp.searchsorted(atoms, x, side=side)] for side in ("left", "right"))
        return lower, jnp.where(jnp.isnan(x), x, upper)

    def _edges(self, side: int) -> Array:
        return self._table("thresholds")

    def _has_outcomes(self) -> bool:
        return True

    def _has_atoms(self) -> bool:
        return True


def scipy_law_of(distribution: Tabulated) -> Any:
    """The frozen SciPy distribution that it was made from; None for a copy that JAX made."""
    return distribution._origin


def stretch_of(distribution: Continuous) -> Stretch:
    """The map between its support and the real line, in NumPy."""
    return distribution._stretch(np)


def as_distribution(owner: str, candidate: object) -> Distribution:
    """A jaxrel distribution from one of ours or SciPy's."""
    if is_scipy(candidate):
        return from_scipy(candidate)
    if not isinstance(candidate, Distribution):
        raise TypeError(f"{owner} must be a jaxrel or scipy.stats distribution; got {candidate!r}.")
    return candidate
