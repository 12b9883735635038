"""Families that may be given by any two statistics: mean, std, cov, median or quantiles.

Their variable is X = a + b·Y, and each statistic is one linear equation in a and b. Where Y has
no parameter to find, that settles both. Where it has one, a is known instead.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.inputs.distribution import Distribution, by_moments
from jaxrel.inputs.parameters import Parameter, Shape, from_leaves
from jaxrel.inputs.quantiles import QUANTILE_FORMS, Quantiles, score_of

# A spread is about a coefficient of variation. These reach a gamma law's shape parameter of 0.06.
_SPREADS = np.geomspace(1e-4, 4, 60)
_HALVINGS = 28  # A Newton step then doubles the digits.


def by_statistics(*native: str) -> list[tuple[str, ...]]:
    """The argument forms of a family that takes two statistics, or these native parameters."""
    return [*by_moments(*native), *QUANTILE_FORMS]


class _Equation(NamedTuple):
    """of_shift · a + of_scale · b = value."""

    of_shift: Array | float
    of_scale: Array
    value: Array | float


def _equations(given: dict[str, Array], standard: Distribution) -> list[_Equation]:
    """One for each statistic in `given`. Y has the `standard` law, in native parameters."""
    mean, std = standard._moments()
    scores = {name: score for name in given if (score := score_of(name)) is not None}
    equations = [
        _Equation(1, standard._from_normal(jnp.full_like(mean, score)), given[name])
        for name, score in scores.items()
    ]
    if "mean" in given:
        equations.append(_Equation(1, mean, given["mean"]))
    if "std" in given:
        equations.append(_Equation(0, std, given["std"]))
    if "cov" in given:  # The mean is taken to have the sign of the other statistic.
        cov = given["cov"] * jnp.sign(equations[0].value)
        equations.append(_Equation(-cov, std - cov * mean, 0))
    return equations


class LocationScale(Distribution):
    """X = a + b·Y, where any parameter of Y is given."""

    @abc.abstractmethod
    def _placed(self, shift: Array, scale: Array) -> tuple[Array, ...]:
        """The native parameters of shift + scale·Y."""

    def _match_moments(self, mean: Array, std: Array) -> tuple[Array, ...]:
        standard_mean, standard_std = self._standard()._moments()
        scale = std / standard_std
        return self._placed(mean - scale * standard_mean, scale)

    def _match_quantiles(self) -> tuple[Array, ...]:
        first, second = _equations(self._given, self._standard())
        determinant = first.of_shift * second.of_scale - second.of_shift * first.of_scale
        shift = (first.value * second.of_scale - second.value * first.of_scale) / determinant
        scale = (first.of_shift * second.value - second.of_shift * first.value) / determinant
        return self._placed(shift, scale)

    def _standard(self) -> Self:
        zero = jnp.zeros_like(sum(self._given.values()))
        return self._replaced(dict(zip(self._NATIVE, self._placed(zero, zero + 1), strict=True)))


class ScaleShape(Distribution):
    """X = loc + b·Y, where Y is positive and has one parameter, its spread."""

    def __init__(
        self,
        *,
        mean: Parameter | None = None,
        std: Parameter | None = None,
        cov: Parameter | None = None,
        median: Parameter | None = None,
        quantiles: Quantiles | None = None,
        concentration: Parameter | None = None,
        scale: Parameter | None = None,
        loc: Parameter | None = None,
        shape: Shape = None,
    ) -> None:
        statistics = {"mean": mean, "std": std, "cov": cov, "median": median}
        native = {"concentration": concentration, "scale": scale}
        self._set_positive(shape, quantiles=quantiles, loc=loc, **statistics, **native)

    @abc.abstractmethod
    def _scaled(self, spread: Array, scale: Array) -> tuple[Array, ...]:
        """The native parameters of scale·Y, where Y has this spread."""

    def _known_spread(self) -> Array | None:
        """If it need not be found."""
        return None

    def _forms(self) -> list[tuple[str, ...]]:
        return by_statistics(*self._NATIVE)

    def _set_positive(self, shape: Shape, **arguments: object) -> None:
        forms = self._forms()
        self._set(shape, [*forms, *((*form, "loc") for form in forms)], **arguments)
        for name in self._given:
            if name == "mean" or score_of(name) is not None:
                if "loc" in self._given:
                    self._require(f"{name} must be above loc", np.greater, name, "loc")
                else:
                    self._require(f"{name} must be positive", lambda value: value > 0, name)
        self._require_solution()

    def _moves_a_bound(self, name: str) -> bool:
        return name == "loc"

    def _native(self) -> Distribution:  # type: ignore[override]
        native = super()._native()
        if "loc" not in self._given:
            return native
        given = {"dist": native, "loc": self._aligned(self._given["loc"])}
        return from_leaves(_Shifted, given, self.shape)

    def _matched(self) -> tuple[Array, ...]:
        if "loc" not in self._given or any(score_of(name) is not None for name in self._given):
            return super()._matched()
        mean, std = self._given_moments()
        return self._match_moments(mean - self._given["loc"], std)

    def _match_quantiles(self) -> tuple[Array, ...]:
        loc = self._given.get("loc", 0)

        def sides(spread: Array) -> list[tuple[Array, Array]]:
            native = zip(self._NATIVE, self._scaled(spread, jnp.ones_like(spread)), strict=True)
            equations = _equations(self._given, self._replaced(dict(native)))
            return [(each.of_scale, each.value - each.of_shift * loc) for each in equations]

        def disagreement(spread: Array) -> Array:
            (first_factor, first), (second_factor, second) = sides(spread)
            return second_factor / first_factor - second / first

        ones = jnp.ones_like(sum(self._given.values()))
        known = self._known_spread()
        spread = _least_root(disagreement, ones) if known is None else known * ones
        factor, value = sides(spread)[0]
        return self._scaled(spread, value / factor)


def _least_root(function: Callable[[Array], Array], ones: Array) -> Array:
    """Among the spreads, elementwise; NaN where there is none.

    An upper quantile first rises above a fixed mean as the spread grows, and then falls again.
    """
    spreads = jnp.asarray(_SPREADS, ones.dtype)
    values = lax.stop_gradient(jax.vmap(lambda spread: function(spread * ones))(spreads))
    is_crossing = jnp.sign(values[1:]) * jnp.sign(values[:-1]) <= 0
    cell = jnp.argmax(is_crossing, axis=0)
    first_sign = jnp.sign(values[0])

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_before = jnp.sign(lax.stop_gradient(function(middle))) == first_sign
        return jnp.where(is_before, middle, bracket[0]), jnp.where(is_before, bracket[1], middle)

    root = lax.fori_loop(0, _HALVINGS, halve, (spreads[cell], spreads[cell + 1]))[0]
    # The Newton step also carries the derivative.
    value, slope = jax.jvp(function, (root,), (ones,))
    return jnp.where(is_crossing.any(axis=0), root - value / slope, jnp.nan)


class _Shifted(Distribution):
    """The native form of a positive family that was given a `loc`."""

    _NATIVE = ("dist", "loc")

    def _native(self) -> Self:
        return self

    def _moments(self) -> tuple[Array, Array]:
        mean, std = self._given["dist"]._moments()
        return self._given["loc"] + mean, std

    def _for_batches(self) -> Self:
        dist = self._given["dist"]._for_batches()
        return self._replaced({"dist": dist, "loc": self._given["loc"][..., None]})

    def _from_normal(self, u: Array) -> Array:
        return self._given["loc"] + self._given["dist"]._from_normal(u)

    def _to_normal(self, x: Array) -> Array:
        return self._given["dist"]._to_normal(x - self._given["loc"])

    def _log_pdf(self, x: Array) -> Array:
        return self._given["dist"]._log_pdf(x - self._given["loc"])
