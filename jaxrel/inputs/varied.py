"""SciPy inputs that can be differentiated with respect to their shapes, `loc` and `scale`.

A table has no such parameters. So for `sensitivities` each becomes a leaf, beside a table of the
rate at which the law changes with it. Such an input is right at its own values and to first order
about them, which is all that a derivative needs.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.inputs.collection import Inputs
from jaxrel.inputs.distribution import Distribution
from jaxrel.inputs.from_scipy import (
    Continuous,
    Discrete,
    Tabulated,
    from_scipy,
    interpolated,
    scipy_law_of,
    stretch_of,
)
from jaxrel.inputs.frozen import FrozenLaw, hushed, parameters_in
from jaxrel.inputs.parameters import as_float, from_leaves
from jaxrel.inputs.random_field import RandomField, marginal_of, with_marginal
from jaxrel.inputs.support import Gaps
from jaxrel.inputs.tabulation import NODES_PER_UNIT, Stretch, score_grid
from jaxrel.inputs.truncated import Truncated

PREFIX = "varied_"
"""Of the leaves that are SciPy's parameters."""

# Relative steps of central differences. The shorter is for a value next to the end of its range.
_STEPS = (1e-3, 1e-6)
_LARGEST_RATE = 1e30  # Within float32's range.
# The score function holds only if no probability crosses a bound as the parameter changes. We ask
# that next to none crosses this score.
_FAR_SCORE = 8.0
_LARGEST_FLUX = 1e-6


class _Rate(NamedTuple):
    table: np.ndarray
    is_pathwise: bool  # A derivative through g is right for it.
    has_score: bool


class Varied(Tabulated):
    """What both kinds have."""

    def described(self) -> dict[str, tuple[bool, bool]]:
        """For each parameter's leaf, whether it has a pathwise derivative and a score."""
        flags = zip(self._given["is_pathwise"], self._given["has_score"], strict=True)
        return dict(zip(self._leaves(), flags, strict=True))

    def _leaves(self) -> list[str]:
        return [name for name in self._given if name.startswith(PREFIX)]

    def _change(self, leaf: str) -> Array:
        """0, with the parameter's derivative."""
        value = self._table(leaf)[0]
        return value - lax.stop_gradient(value)

    def _changes(self) -> Array:
        """Likewise, of what the rates are of."""
        rates = self._table("rates").reshape(len(self._leaves()), -1)
        return sum(self._change(leaf) * rates[row] for row, leaf in enumerate(self._leaves()))  # type: ignore[return-value]


class VariedContinuous(Varied, Continuous):
    """The rates are of the normal score of a fixed value, at each node of the table."""

    def _from_normal(self, u: Array) -> Array:
        return super()._from_normal(u - self._shift(u))

    def _to_normal(self, x: Array) -> Array:
        u = super()._to_normal(x)
        return u + self._shift(u)

    def _shift(self, u: Array) -> Array:
        return interpolated(self._changes(), jnp.where(jnp.isfinite(u), u, 0))


class VariedDiscrete(Varied, Discrete):
    """The rates are of the logarithm of each value's probability."""

    def _from_normal(self, u: Array) -> Array:
        return super()._from_normal(u) + self._change(PREFIX + "loc")

    def log_mass_change(self, x: Array) -> Array:
        """0, with the derivatives of log P(X = x)."""
        atoms = self._table("atoms")
        return self._changes()[jnp.searchsorted((atoms[1:] + atoms[:-1]) / 2, as_float(x))]


def with_laws_varied(inputs: Inputs) -> Inputs:
    """The same inputs, with every SciPy law whose origin is known made `Varied`."""
    return dataclasses.replace(inputs, entries=tuple(map(_varied, inputs.entries)))


def _varied(entry: Any) -> Any:
    if isinstance(entry, RandomField):
        return with_marginal(entry, _varied(marginal_of(entry)))
    if isinstance(entry, Truncated):
        inner = _varied(entry.parameters["dist"])
        return from_leaves(type(entry), entry.parameters | {"dist": inner}, entry.shape)
    if not isinstance(entry, Tabulated) or scipy_law_of(entry) is None:
        return entry
    values = {
        name: np.asarray(value, np.float64)
        for name, value in parameters_in(scipy_law_of(entry)).items()
        if np.isfinite(value)
    }
    is_discrete = isinstance(entry, Discrete)
    with hushed():
        rates = [(_of_masses if is_discrete else _of_scores)(entry, name) for name in values]
    tables, is_pathwise, has_score = map(np.array, zip(*rates, strict=True))
    given = entry.parameters | {PREFIX + name: value for name, value in values.items()}
    given["rates"] = np.clip(np.nan_to_num(tables), -_LARGEST_RATE, _LARGEST_RATE).ravel()
    given["is_pathwise"] = is_pathwise.astype(np.float64)
    given["has_score"] = has_score.astype(np.float64)
    family: type[Distribution] = VariedDiscrete if is_discrete else VariedContinuous
    return from_leaves(family, given, entry.shape)


def _neighbours(
    frozen: FrozenLaw, name: str, steps: tuple[float, ...]
) -> tuple[FrozenLaw, FrozenLaw, float] | None:
    """The law with a little less and more of this parameter, and the difference; if it may vary."""
    given = parameters_in(frozen)
    for relative in steps:
        step = relative * (abs(given[name]) or 1)
        lower, upper = (frozen.dist(**given | {name: given[name] + x}) for x in (-step, step))
        if not np.isnan([lower.support(), upper.support()]).any():
            return lower, upper, 2 * step
    return None


def _of_masses(law: Tabulated, name: str) -> _Rate:
    atoms = law.parameters["atoms"]
    if name == "loc" or (neighbours := _neighbours(scipy_law_of(law), name, _STEPS[1:])) is None:
        return _Rate(np.zeros(len(atoms)), is_pathwise=name == "loc", has_score=False)
    lower, upper, span = neighbours
    rates = (upper.logpmf(atoms) - lower.logpmf(atoms)) / span
    has_score = lower.support() == upper.support() and bool(np.isfinite(rates).all())
    return _Rate(rates, is_pathwise=False, has_score=has_score)


def _of_scores(law: Any, name: str) -> _Rate:
    """du/dθ at a fixed x, which is −(dx/dθ at a fixed u)/(dx/du)."""
    scores = score_grid()
    stretch = stretch_of(law)
    lines = law.parameters["lines"]
    gap_widths = _gap_widths(law)
    given = parameters_in(scipy_law_of(law))
    is_pathwise = True
    if name == "loc":
        moves = np.ones_like(scores)
    elif name == "scale":
        x = stretch.to_support(lines)
        if len(gap_widths):
            x = Gaps(law.parameters["starts"], law.parameters["ends"], np).opened(x)
        moves = (x - given["loc"]) / given["scale"]
    elif (of_shape := _moves_with_shape(law, name)) is None:
        return _Rate(np.zeros_like(scores), is_pathwise=False, has_score=False)
    else:
        moves = of_shape
        is_pathwise = not len(gap_widths)  # Else probability jumps across a gap.
    rates = -moves / np.exp(stretch.log_slope(lines)) / np.gradient(lines, 1 / NODES_PER_UNIT)
    flux = np.abs(np.nan_to_num(rates)) * np.exp(-(scores**2) / 2)
    far_flux = flux[np.abs(scores) == _FAR_SCORE].max()
    has_score = far_flux <= _LARGEST_FLUX * flux[np.abs(scores) < _FAR_SCORE].max()
    return _Rate(rates, is_pathwise, bool(has_score))


def _gap_widths(law: Distribution) -> np.ndarray:
    given = law.parameters
    return given["starts"][1:] - given["ends"][:-1] if "starts" in given else np.zeros(0)


def _moves_with_shape(law: Continuous, name: str) -> np.ndarray | None:
    """dx/dθ at each node, with the gaps closed. None if θ cannot vary, or changes the gaps."""
    if (neighbours := _neighbours(scipy_law_of(law), name, _STEPS)) is None:
        return None
    lower, upper = (from_scipy(frozen) for frozen in neighbours[:2])
    before = _gap_widths(lower)
    after = _gap_widths(upper)
    if before.shape != after.shape or not np.allclose(before, after, rtol=1e-9, atol=0):
        return None
    own = stretch_of(law)
    # Values are taken from the nearer bound, so that they keep their digits next to it.
    low = own.low if own.bounded[0] else 0
    high = own.high if own.bounded[1] else 0
    origins = np.where(score_grid() < 0, low, high)

    def values(other: Any) -> np.ndarray:
        stretch = stretch_of(other)
        shifted = Stretch(stretch.bounded, stretch.low - origins, stretch.high - origins, np)
        return shifted.to_support(other.parameters["lines"])

    return (values(upper) - values(lower)) / neighbours[2]
