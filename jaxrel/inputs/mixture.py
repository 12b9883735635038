"""A law that is one of several, each with its own probability."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.compiling.program import kept
from jaxrel.inputs.distribution import Distribution, has_legal_parameters, log_of_positive
from jaxrel.inputs.from_scipy import as_distribution, is_scipy
from jaxrel.inputs.mixed_scores import MixedQuantiles, log_sum, mixed_score
from jaxrel.inputs.parameters import Parameter, Shape, as_float, printed
from jaxrel_kernels import tails

_WEIGHTS_TOLERANCE = 2e-3  # allows for thirds that were typed as 0.333
_FAR = 1e4  # a score with no probability beyond it, whose derivatives are finite
# Parts are put in order by their quantiles this far into a tail.
_ORDERING_SCORE = 2.0


class Mixture(Distribution):
    """An input that follows one of several laws, such as a load that is usually absent.

    Args:
        parts: A list of two or more. Each is a continuous distribution of one number, or a
            constant.
        weights: The probability of each part. They sum to 1.
        shape: The shape of an array of independent copies.

    Examples:
        >>> import jaxrel as rel
        >>> impact = rel.Mixture([0.0, rel.LogNormal(mean=50.0, cov=0.3)], [0.99, 0.01])
        >>> print(f"{impact.cdf(0.0):.2f} {impact.mean:.2f}")
        0.99 0.50
    """

    def __init__(self, parts: Sequence[Any], weights: Parameter, *, shape: Shape = None) -> None:
        if not isinstance(parts, list | tuple) or len(parts) < 2:
            raise TypeError(f"Mixture: parts must be a list of two or more; got {parts!r}.")
        self._given = {f"parts[{i}]": self._as_part(i, part) for i, part in enumerate(parts)}
        self._given["weights"] = self._as_parameter("weights", weights)
        self._shape = self._checked_shape(shape, [])
        if self._given["weights"].shape != (len(parts),):
            raise ValueError(f"Mixture: give one weight for each of the {len(parts)} parts.")
        self._require("weights must be at least 0, and sum to 1", _are_probabilities, "weights")

    def _as_part(self, index: int, part: object) -> Any:
        name = f"parts[{index}]"
        if not (isinstance(part, Distribution) or is_scipy(part)):
            part = self._as_parameter(name, part)
            if isinstance(part, np.ndarray) and not np.isfinite(part).all():
                raise ValueError(f"Mixture: {name} must be finite; got {part}.")
        elif (part := as_distribution(f"Mixture: {name}", part))._has_atoms():
            raise TypeError(
                f"Mixture: {name} must be continuous. Give its values as constant parts."
            )
        if part.shape:
            raise ValueError(f"Mixture: {name} must be of one number. For copies, give shape=.")
        return part

    def __repr__(self) -> str:
        *parts, weights = self._given.values()
        shape = f", shape={self.shape}" if self.shape else ""
        return f"Mixture([{', '.join(map(printed, parts))}], {weights}{shape})"

    def _native(self) -> Self:
        return self._replaced(
            {
                name: value._native() if isinstance(value, Distribution) else as_float(value)
                for name, value in self._scalar()._given.items()
            }
        )

    def _scalar(self) -> Self:
        """Without the axes of length 1 that align other families with their arguments."""
        return jax.tree.map(lambda x: x.reshape(()) if x.size == 1 else x.ravel(), self)

    def _element(self, index: int) -> Self:
        return self._broadcast(())

    @kept()
    def _is_valid(self) -> Array:
        *parts, weights = self._given.values()
        are_legal = [
            has_legal_parameters(part) if isinstance(part, Distribution) else jnp.isfinite(part)
            for part in parts
        ]
        return jnp.stack([*are_legal, _are_probabilities(as_float(weights))]).all()

    def _has_outcomes(self) -> bool:
        return True

    def _has_atoms(self) -> bool:
        return len(self._parts()) < len(self._given) - 1

    def _has_pathwise_derivative(self, name: str) -> bool:
        """A weight moves probability across a gap, where no sample shows it."""
        return name != "weights"

    def _moves_a_bound(self, name: str) -> bool:
        return name != "weights"

    def _weighted_parts(self) -> tuple[list[Any], Array]:
        *parts, weights = self._scalar()._given.values()
        return parts, weights / weights.sum()

    def _moments(self) -> tuple[Array, Array]:
        parts, weights = self._weighted_parts()
        moments = [x._moments() if isinstance(x, Distribution) else (x, 0 * x) for x in parts]
        means, stds = (jnp.stack(each) for each in zip(*moments, strict=True))
        mean = jnp.sum(weights * means)
        return mean, jnp.sqrt(jnp.sum(weights * (stds**2 + (means - mean) ** 2)))

    def _edges(self, side: int) -> Array:
        parts, weights = self._weighted_parts()
        far = side * _ORDERING_SCORE
        reaches = [x.from_normal(far) if isinstance(x, Distribution) else x for x in parts]
        ordered = weights[jnp.argsort(jnp.stack(reaches))]
        below = jnp.cumsum(ordered)[:-1]
        above = lax.cumsum(ordered, reverse=True)[1:]
        return jnp.clip(tails.from_log_tails(jnp.log(below), jnp.log(above)), -_FAR, _FAR)

    def _to_normal(self, x: Array) -> Array:
        lower, upper = self._scores_around(x)
        return tails.middle_score(lower, upper) if self._has_atoms() else upper

    def _scores_around(self, x: Array) -> tuple[Array, Array]:
        parts, weights = self._weighted_parts()
        upper = mixed_score(parts, weights, x)
        if not self._has_atoms():
            return upper, upper
        return mixed_score(parts, weights, x, is_inclusive=False), upper

    def _log_pdf(self, x: Array) -> Array:
        parts, weights = self._weighted_parts()
        mass = jnp.zeros_like(x)
        densities = [jnp.full_like(x, -jnp.inf)]
        for part, weight in zip(parts, weights, strict=True):
            if isinstance(part, Distribution):
                densities.append(log_of_positive(weight) + part.logpdf(x))
            else:
                mass += jnp.where(x == part, weight, 0)
        return jnp.where(mass > 0, log_of_positive(mass), log_sum(densities))

    def _for_batches(self) -> Self:
        quantiles = MixedQuantiles.of(*self._weighted_parts(), is_for_batches=True)
        return self._replaced({"quantiles": quantiles})

    def _from_normal(self, u: Array) -> Array:
        if "quantiles" in self._given:
            return self._given["quantiles"](u)
        return MixedQuantiles.of(*self._weighted_parts(), is_for_batches=False)(u)


def _are_probabilities(weights: Array) -> Array:
    return (weights >= 0).all() & (abs(weights.sum() - 1) <= _WEIGHTS_TOLERANCE)
